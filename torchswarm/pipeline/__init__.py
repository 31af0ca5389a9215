"""From a market and a strategy to problems and back. Shared by one portfolio and by sweeps."""

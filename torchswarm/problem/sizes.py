"""The largest problem and swarm that the solvers take."""

MAX_ASSETS = 4096
MAX_PARTICLES = 16_384
MAX_ITERATIONS = 1_000_000
MAX_SEEDS = 10_000_000

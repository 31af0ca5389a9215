"""The particle swarm: its settings, its search space, its engines and its finish."""

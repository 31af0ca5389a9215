"""Large books on a CPU, solved in the space of their factors."""

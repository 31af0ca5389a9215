"""The swarm as one compiled loop per swarm, with particles in SIMD lanes."""

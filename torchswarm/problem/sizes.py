"""The largest problem and swarm that the solvers take."""

MAX_ASSETS = 4096
MAX_FACTOR_ASSETS = 50_000  # under a factor model, as long as nothing asks for its whole matrix
SMALL_BOOK = 512  # coordinates, up to which a method that is quick on a whole matrix may have one
MAX_PARTICLES = 16_384
MAX_ITERATIONS = 1_000_000
MAX_SEEDS = 10_000_000

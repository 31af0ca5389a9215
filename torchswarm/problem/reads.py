"""What an objective, a limit or a solver declares that it reads."""

from enum import Flag, auto


class Reads(Flag):
    """The inputs that can sway the weights. A setting that reaches none of them gets a warning."""

    NOTHING = 0
    MEAN = auto()
    COV = auto()
    RETURNS = auto()
    COSTS = auto()
    CLOCK = auto()  # the periods in a year
    HOLDINGS = auto()
    CLUSTERS = auto()
    GUESSES = auto()

"""Reads the published instances: minimum buy-in, and the OR-Library's index tracking."""

from pathlib import Path

import numpy as np

BUY_IN = [*(f"pard200_{letter}" for letter in "abcdefghij"), "pard400_a"]


def buy_in(shared: Path, name: str) -> tuple[np.ndarray, np.ndarray, dict, float]:
    """Frangioni and Gentile's mean, covariance and limits, and the least variance they publish."""
    folder = shared / "data" / "buy_in"

    def words(file: str) -> list[str]:
        return (folder / file).read_text().split()

    mean = np.array(words(f"{name}.txt")[1::2], float)
    cov = np.array(words(f"{name}.mat")[1:], float).reshape(len(mean), -1)
    floors, caps = np.array(words(f"{name}.bds"), float).reshape(-1, 2).T
    limits = {"min_held": floors, "max_weight": caps, "min_return": float(words(f"{name}.rho")[0])}
    optima = words("BestUBLB.txt")
    return mean, cov, limits, float(optima[optima.index(name) + 1])


def index_tracking(shared: Path, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Beasley's weekly returns of the stocks [T, N], and of their index [T]."""
    file = shared / "data" / "indtrack" / f"indtrack{number}.txt"
    stocks, _, *prices = file.read_text().split()
    table = np.array(prices, float).reshape(int(stocks) + 1, -1).T
    returns = table[1:] / table[:-1] - 1
    return returns[:, 1:], returns[:, 0]

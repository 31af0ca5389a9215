"""Windows whose rows have gaps, as the splits of a cross-validation do."""

from typing import NamedTuple

import numpy as np


class Stretches(NamedTuple):
    """Of each of G groups of rows, window w has `starts[w, g]:stops[w, g]`, which may be none."""

    starts: np.ndarray
    stops: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """[W]"""
        return (self.stops - self.starts).sum(1)

    @property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """[W] each: a window's first row, and the row after its last."""
        has_rows = self.starts < self.stops
        stops = (self.stops * has_rows).max(1)
        return np.where(has_rows, self.starts, stops[:, None]).min(1), stops

    def of(self, window: int) -> list[tuple[int, int]]:
        """The start and the stop of each that has rows."""
        ends = zip(self.starts[window].tolist(), self.stops[window].tolist(), strict=True)
        return [(start, stop) for start, stop in ends if start < stop]

    def rows(self, window: int) -> np.ndarray:
        lengths = self.stops[window] - self.starts[window]
        ends = lengths.cumsum()
        return np.arange(ends[-1]) + (self.stops[window] - ends).repeat(lengths)

    def totals(self, values: np.ndarray, skipped: int = 0) -> np.ndarray:
        """[W, ...]: the sums of `values` [T, ...], less the `skipped` rows of each stretch."""
        running = np.zeros((len(values) + 1, *values.shape[1:]), np.result_type(values, np.int32))
        np.cumsum(values, 0, out=running[1:])
        starts = np.minimum(self.starts + skipped, self.stops)
        ends = zip(starts.T, self.stops.T, strict=True)
        return np.asarray(sum(running[stop] - running[start] for start, stop in ends))

    def take(self, windows: slice) -> "Stretches":
        return Stretches(self.starts[windows], self.stops[windows])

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

    def of(self, window: int) -> list[tuple[int, int]]:
        """The start and the stop of each that has rows."""
        ends = zip(self.starts[window].tolist(), self.stops[window].tolist(), strict=True)
        return [(start, stop) for start, stop in ends if start < stop]

    def slices(self, window: int) -> list[slice]:
        """The same rows, in as few as will do."""
        found: list[slice] = []
        for start, stop in self.of(window):
            if found and found[-1].stop == start:
                found[-1] = slice(found[-1].start, stop)
            else:
                found.append(slice(start, stop))
        return found

    def rows(self, window: int) -> np.ndarray:
        return np.concatenate([np.arange(each.start, each.stop) for each in self.slices(window)])

    def totals(self, values: np.ndarray, skipped: int = 0) -> np.ndarray:
        """[W, ...]: the sums of `values` [T, ...], less the `skipped` rows of each stretch."""
        running = np.zeros((len(values) + 1, *values.shape[1:]), np.result_type(values, np.int32))
        np.cumsum(values, 0, out=running[1:])
        starts = np.minimum(self.starts + skipped, self.stops)
        ends = zip(starts.T, self.stops.T, strict=True)
        return np.asarray(sum(running[stop] - running[start] for start, stop in ends))

    def take(self, windows: slice) -> "Stretches":
        return Stretches(self.starts[windows], self.stops[windows])

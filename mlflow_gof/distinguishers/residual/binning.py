"""Every column cut into bins, without a look at the labels, and the ways to group those bins."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...stats.binning import even_shares
from ..scaling import column_quantiles, one_hot
from .design import Inputs
from .effects import bin_codes

# Quantile bins for each number, and how many of them share a shift in a profile. Finer bins locate
# a step better, and leave fewer rows in each.
_BINS = 32
_BINS_PER_RANGE = 3


def bin_flags(inputs: Inputs, edges: list[np.ndarray]) -> Any:
    """Return sparse (rows, bins) indicators. ``edges`` holds each number's cut points."""
    sizes = _sizes(inputs, edges)
    return one_hot(np.column_stack([bin_codes(inputs, edges, j) for j in range(len(sizes))]), sizes)


def _sizes(inputs: Inputs, edges: list[np.ndarray]) -> np.ndarray:
    """Return each column's number of bins. A number has one more for missing values."""
    return np.r_[[len(cuts) + 2 for cuts in edges], inputs.category_sizes].astype(int)


class Binning:
    """The bins of every column on some rows.

    Bins are numbered through all columns: the numbers' first, and then the categories', which are
    the slice ``levels``. ``matrix`` holds the sparse (bins, rows) indicators, and ``column`` each
    bin's column. ``sizes`` and ``starts`` hold each column's number of bins and its first bin.
    """

    def __init__(self, inputs: Inputs) -> None:
        quantiles = column_quantiles(inputs.numbers, even_shares(_BINS))
        self.edges = [np.unique(column) for column in quantiles.T]
        self.sizes = _sizes(inputs, self.edges)
        self.matrix = bin_flags(inputs, self.edges).T
        n_rows = len(inputs.logits)
        self.shares = self.matrix @ np.full(n_rows, 1 / n_rows)  # of the rows, in each bin
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.column = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.levels = slice(int(self.sizes[: len(self.edges)].sum()), None)
        self.begin, self.end = self._runs()
        self.opens_range = self._ranges()

    def over_runs(self, sums: np.ndarray) -> np.ndarray:
        """Add up (bins, width) sums over each run of ``_runs``, to give (runs, width)."""
        total = np.pad(sums.cumsum(axis=0), ((1, 0), (0, 0)))
        return total[self.end] - total[self.begin]

    def over_ranges(self, sums: np.ndarray) -> np.ndarray:
        """Add up (bins, width) sums over each range of ``_ranges``, to give (ranges, width)."""
        return np.add.reduceat(sums, np.flatnonzero(self.opens_range))

    def bins_of(self, column: int) -> slice:
        return slice(self.starts[column], self.starts[column] + self.sizes[column])

    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each run's first bin, and the bin after its last.

        A run is a number's bins below a cut, its bins above a cut, or its bin of missing values.
        """
        column = self.column[: self.levels.start]
        cut = np.arange(len(column))
        first, missing = self.starts[column], (self.starts + self.sizes - 1)[column]
        is_cut = cut < missing - 1
        begin = np.r_[first[is_cut], cut[is_cut] + 1, cut[cut == missing]]
        end = np.r_[cut[is_cut] + 1, missing[is_cut], cut[cut == missing] + 1]
        return begin, end

    def _ranges(self) -> np.ndarray:
        """Return a (bins,) mask of where ranges start.

        A range is a few neighbouring bins, or a level.
        """
        position = np.arange(len(self.column)) - self.starts[self.column]
        size = self.sizes[self.column]
        opens = (position % _BINS_PER_RANGE == 0) | (position == size - 1)
        return opens | (self.column >= len(self.edges)) | (size <= _BINS // 2)

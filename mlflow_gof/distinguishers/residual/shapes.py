"""Corners of two columns and smooth curves in one: the errors of a linear or shallow model.

Both the exact test and the learner try them. They are built from the columns' bins, and nothing
here looks at a label.
"""

from __future__ import annotations

import numpy as np

from ...stats.binning import mid_ranks_of_bins
from .binning import Binning

# Six cosines draw up to three waves, which 32 bins still resolve.
_COSINES = 6
# A category gives sides for this many of its commonest levels. With the least share of the rows
# that a side must have, it keeps nearly empty corners from diluting the prior.
_LEVELS = 6
_LEAST_SHARE = 0.04
# With fewer vectors of values than this, one product for each is faster than one for each side.
_FEW_VECTORS = 8


class Corners:
    """Sets of rows that lie on one side of a column and on one side of another.

    A number's sides are its bottom third and its top third, and a category's are its commonest
    levels. The complement of a side is a side too, so each pair of ``flags`` gives four corners.
    """

    def __init__(self, bins: Binning) -> None:
        self.bins = bins
        sides = [(j, side) for j in range(len(bins.sizes)) for side in _sides(bins, j)]
        self.columns = np.array([j for j, _ in sides], int)
        self.sides = [side for _, side in sides]  # masks over their columns' bins
        self.first, self.second = np.nonzero(self.columns[:, None] < self.columns)
        self._flags: np.ndarray | None = None

    @property
    def work(self) -> int:
        """The number of multiplications that ``sums`` takes for one vector of values."""
        return self.bins.matrix.shape[1] * len(self.first)

    @property
    def flags(self) -> np.ndarray:
        """The (rows, sides) indicators, which are made on first use since a cost cap may apply.

        Before Python 3.12, ``cached_property`` would make the fits' threads wait for each other.
        """
        if self._flags is None:
            masks = np.zeros((len(self.bins.column), len(self.sides)), np.float32)
            for k, (column, side) in enumerate(zip(self.columns, self.sides, strict=True)):
                masks[self.bins.bins_of(column), k] = side
            self._flags = self.bins.matrix.T @ masks
        return self._flags

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the (4 x pairs, width) sums of (rows, width) ``values`` over the corners."""
        flags, values = self.flags, values.astype(np.float32, copy=False)
        if values.shape[1] < _FEW_VECTORS:
            inside = np.column_stack(
                [((flags.T * vector) @ flags)[self.first, self.second] for vector in values.T]
            )
        else:
            inside = np.vstack(
                [
                    flags[rows, np.searchsorted(self.columns, column, "right") :].T @ values[rows]
                    for column, rows in zip(self.columns, flags.T > 0, strict=True)
                ]
            )
        on_side = flags.T @ values
        first, second = on_side[self.first] - inside, on_side[self.second] - inside
        return np.vstack([inside, first, second, values.sum(axis=0) - inside - first - second])

    def table(self, corner: int) -> tuple[int, int, np.ndarray]:
        """Return a corner's two columns, and its mask over the pairs of their bins."""
        kind, pair = divmod(corner, len(self.first))
        first, second = self.first[pair], self.second[pair]
        mask = np.outer(self.sides[first] ^ (kind >= 2), self.sides[second] ^ (kind % 2 == 1))
        return int(self.columns[first]), int(self.columns[second]), mask


def _sides(bins: Binning, column: int) -> list[np.ndarray]:
    """Return a column's sides, as masks over its bins.

    A side with too few rows in it or outside it is dropped. So is the second of just two sides that
    are nearly complements.
    """
    shares = bins.shares[bins.bins_of(column)]
    position = np.arange(len(shares))
    if column >= len(bins.edges):
        sides = [position == level for level in np.argsort(-shares, kind="stable")[:_LEVELS]]
    else:
        below = np.cumsum(shares[:-1])  # the last bin holds the missing values
        low, high = (np.abs(below - below[-1] * third).argmin() for third in (1 / 3, 2 / 3))
        sides = [position <= low, (position > high) & (position < len(shares) - 1)]
    sides = [side for side in sides if _LEAST_SHARE < shares[side].sum() < 1 - _LEAST_SHARE]
    are_complements = len(sides) == 2 and shares[sides[0] | sides[1]].sum() > 1 - _LEAST_SHARE
    return sides[:1] if are_complements else sides


class Curves:
    """A basis of curves in each number's rank ``u``: ``1.4 cos(pi k u) / sqrt(k)``, k = 1 to 6.

    The factor 1.4 gives a cosine a variance near 1, and ``sqrt(k)`` favours smooth curves. A
    missing value has no shift. Columns with too few values for a curve are left to other families.
    """

    def __init__(self, bins: Binning) -> None:
        self.columns = np.flatnonzero(bins.sizes[: len(bins.edges)] > _COSINES + 2)
        known = bins.sizes[self.columns, None] - 1
        position = np.arange(known.max(initial=0))
        self.is_bin = position < known  # (columns, most bins), since the columns are padded
        self.bins = bins.starts[self.columns, None] + position * self.is_bin
        shares = bins.shares[self.bins] * self.is_bin
        ranks = mid_ranks_of_bins(shares) / shares.sum(axis=1, keepdims=True)
        k = np.arange(1, _COSINES + 1)[:, None]
        self.basis = 1.4 * np.cos(np.pi * k * ranks[:, None]) / np.sqrt(k) * self.is_bin[:, None]

    def axes(self, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find uncorrelated curves, given each bin's information (bins,).

        Returns their information (columns, 6, 1) and their values (columns, 6, most bins). Their
        scores are ``values @ sums[self.bins]``, for (bins, width) sums of residuals.
        """
        weighted = self.basis * information[self.bins][:, None]
        strengths, axes = np.linalg.eigh(weighted @ self.basis.transpose(0, 2, 1))
        return strengths[:, :, None], axes.transpose(0, 2, 1) @ self.basis

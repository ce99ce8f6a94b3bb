"""Whether periods differ from each other by more than their rows' chance would make them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...stats.units import Units

_INFORMATION = 3.0  # summed variance at which a period's sum is about normal: 15 balanced rows
_MOST_PERIODS = 400
_SMOOTH_PERIODS = 30  # a cycle that takes longer is a smooth effect
_BAND = 5  # times that frequency: where luck that lingers shows most
_SMALLEST_RATIO = 1.2  # of the variance to chance's; less would not matter


@dataclass(frozen=True)
class SumsByPeriod:
    """One value's sums in each period, in order."""

    sizes: np.ndarray
    totals: np.ndarray
    squares: np.ndarray  # of each row's value, or of each group's sum in the period

    @classmethod
    def of(cls, values: np.ndarray, units: Units) -> SumsByPeriod:
        assert units.periods is not None
        periods, cells = units.periods, values
        sizes = np.bincount(periods, minlength=units.n_periods).astype(float)
        if units.groups is not None:
            pairs = np.unique(units.groups, return_inverse=True)[1] * units.n_periods + periods
            distinct, index = np.unique(pairs, return_inverse=True)
            periods, cells = distinct % units.n_periods, np.bincount(index, cells)
        return cls(sizes, *(np.bincount(periods, v, units.n_periods) for v in (cells, cells**2)))

    @property
    def means(self) -> np.ndarray:
        return self.totals / self.sizes

    @property
    def noise(self) -> np.ndarray:
        """Each mean's variance, were its rows independent. A thin period leans on the others."""
        within = np.maximum(self.squares - self.totals**2 / self.sizes, 0)
        pooled = max(within.sum() / max((self.sizes - 1).sum(), 1), 1e-12)
        return (within + _INFORMATION) / (self.sizes - 1 + _INFORMATION / pooled) / self.sizes

    def starts(self, fewest_rows: float = 1) -> np.ndarray:
        """Where runs of neighbours begin that each have rows enough for a normal mean."""
        per_row = max(self.squares.sum() / self.sizes.sum(), 1e-12)
        return starts_of_runs(self.sizes, max(_INFORMATION / per_row, fewest_rows))

    def merged(self, starts: np.ndarray) -> SumsByPeriod:
        return SumsByPeriod(
            *(np.add.reduceat(v, starts) for v in (self.sizes, self.totals, self.squares))
        )


def starts_of_runs(sizes: np.ndarray, fewest: float) -> np.ndarray:
    """Neighbours are joined until each run has that size. What is left joins the last.

    >>> starts_of_runs(np.array([1, 1, 5, 3, 1]), 2).tolist()
    [0, 2, 3]
    """
    ends, starts = np.cumsum(sizes), [0]
    while (start := starts[-1]) < len(sizes):
        last = int(np.searchsorted(ends, ends[start] - sizes[start] + fewest))
        starts.append(max(last, start) + 1)
    return np.array(starts[: max(1, len(starts) - 1 - (starts[-1] > len(sizes)))])


def overdispersion_p_value(
    sums: SumsByPeriod, *, smooth: bool = True, most: int = _MOST_PERIODS
) -> float:
    """That the means are steady but for one step, and with ``smooth`` a slow change."""
    sums = sums.merged(sums.starts(sums.sizes.sum() / most * (len(sums.sizes) > most)))
    n, scale = len(sums.sizes), sums.noise**-0.5
    if n < 3:
        return 1.0
    n_slow = 2 * n // _SMOOTH_PERIODS * smooth
    time = (np.arange(n) + 0.5) / n
    cosines = np.cos(np.pi * np.outer(time, np.arange(1, 1 + int(_BAND * n_slow))))
    degree = smooth * min(2, n // 6)  # a few periods have none to spare for a trend
    allowed = np.c_[np.vander(time, degree + 1), cosines[:, :n_slow]] * scale[:, None]
    z = sums.means * scale
    allowed = np.c_[allowed, _best_step(z, allowed, scale)]
    axes = np.linalg.qr(np.c_[allowed, cosines[:, n_slow:] * scale[:, None]])[0]
    explained, lingering = np.split((z @ axes) ** 2, [allowed.shape[1]])
    tests = [(z @ z - explained.sum(), n - len(explained)), (lingering.sum(), len(lingering))]
    p_values = [
        special.chdtrc(count, squares) if squares > _SMALLEST_RATIO * count else 1.0
        for squares, count in tests
        if count
    ]
    return float(min(1.0, len(p_values) * min(p_values)))


def _best_step(z: np.ndarray, allowed: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The step that explains most of what ``allowed`` leaves."""
    axes = np.linalg.qr(allowed)[0]
    left = z - axes @ (z @ axes)
    # Each row holds the products with one step, which covers all later periods.
    later = np.cumsum((np.c_[left, scale, axes] * scale[:, None])[::-1], axis=0)[-2::-1]
    lengths = later[:, 1] - (later[:, 2:] ** 2).sum(axis=1)
    first = 1 + np.argmax(later[:, 0] ** 2 / np.maximum(lengths, 1e-9 * later[:, 1]))
    return scale * (np.arange(len(z)) >= first)

"""A test that periods' means vary more than independent rows would make them.

Let period t have the mean ``y_t`` with sampling variance ``v_t``. A weighted regression removes
what counts as lasting change: a constant, the best single step and, optionally, a smooth trend.
With ``p`` terms and n periods,

    Q = sum_t (y_t - fitted_t)^2 / v_t

is referred to chi-squared on ``n - p`` degrees of freedom. This is the homogeneity test of Cochran
(1954), "The combination of estimates from different experiments", Biometrics 10(1), with
covariates. A second test takes the part of ``Q`` that lies in the next slowest cosines, where
autocorrelated period effects show most. The two are combined by Bonferroni. The step and the second
test are this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...stats.units import Units

# The summed variance at which a period's sum is taken as normal: about 15 balanced rows. It is a
# rule of thumb, like that for the expected counts of a chi-squared test.
_INFORMATION = 3.0
# A small period's own variance is low just when its mean is far out, which inflates Q. So the test
# shrinks it by this much summed variance. More would ignore real differences in the variance.
_SHRINKAGE = 6.0
# A cost cap. Beyond it, neighbours are merged.
_MOST_PERIODS = 400
# A cycle of at least this many periods counts as a trend. With fewer, more period effects would
# pass for trends.
_SMOOTH_PERIODS = 30
# The second test covers frequencies up to this multiple of the trend's highest.
_BAND = 5
# A smaller ratio of Q to its degrees of freedom is too slight to matter, even if significant.
_SMALLEST_RATIO = 1.2


@dataclass(frozen=True)
class SumsByPeriod:
    """One value's sums in each period, in order. Each field has shape (periods,)."""

    sizes: np.ndarray
    totals: np.ndarray
    squares: np.ndarray  # of each row's value, or of each group's sum in the period

    @classmethod
    def of(cls, values: np.ndarray, units: Units) -> SumsByPeriod:
        """Sum ``values``, of shape (rows,), over the periods of ``units``."""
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
        """Return each mean's variance, with less shrinkage than the overdispersion test uses."""
        return self.variances(_INFORMATION)

    def variances(self, shrinkage: float) -> np.ndarray:
        """Return each mean's variance if its rows are independent, of shape (periods,).

        The variance within a period of n rows is shrunk to the pooled one, by
        ``k = shrinkage / pooled`` extra rows:

            v = (within-period sum of squares + k * pooled) / (n - 1 + k) / n
        """
        within = np.maximum(self.squares - self.totals**2 / self.sizes, 0)
        pooled = max(within.sum() / max((self.sizes - 1).sum(), 1), 1e-12)
        return (within + shrinkage) / (self.sizes - 1 + shrinkage / pooled) / self.sizes

    def starts(self, fewest_rows: float = 1) -> np.ndarray:
        """Return where runs of neighbours begin that each have enough rows for a normal mean."""
        per_row = max(self.squares.sum() / self.sizes.sum(), 1e-12)
        return starts_of_runs(self.sizes, max(_INFORMATION / per_row, fewest_rows))

    def merged(self, starts: np.ndarray) -> SumsByPeriod:
        """Return the sums over runs of periods, which begin at the positions ``starts``."""
        return SumsByPeriod(
            *(np.add.reduceat(v, starts) for v in (self.sizes, self.totals, self.squares))
        )


def starts_of_runs(sizes: np.ndarray, fewest: float) -> np.ndarray:
    """Return where runs begin, if ``sizes`` (periods,) are joined until each sums to ``fewest``.

    What is left over joins the last run.

    >>> starts_of_runs(np.array([1, 1, 5, 3, 1]), 2).tolist()
    [0, 2, 3]
    """
    if len(sizes) and sizes.min() >= fewest:
        return np.arange(len(sizes))
    ends, starts = np.cumsum(sizes), [0]
    while (start := starts[-1]) < len(sizes):
        last = int(np.searchsorted(ends, ends[start] - sizes[start] + fewest))
        starts.append(max(last, start) + 1)
    return np.array(starts[: max(1, len(starts) - 1 - (starts[-1] > len(sizes)))])


def overdispersion_p_value(
    sums: SumsByPeriod, *, smooth: bool = True, most: int = _MOST_PERIODS
) -> float:
    """Return the p-value that the means are constant but for a step and, if ``smooth``, a trend.

    More periods than ``most`` are merged into about that many.
    """
    sums = sums.merged(sums.starts(sums.sizes.sum() / most if len(sums.sizes) > most else 0))
    n, scale = len(sums.sizes), sums.variances(_SHRINKAGE) ** -0.5
    if n < 3:
        return 1.0
    n_slow = 2 * n // _SMOOTH_PERIODS if smooth else 0
    time = (np.arange(n) + 0.5) / n
    cosines = np.cos(np.pi * np.outer(time, np.arange(1, 1 + int(_BAND * n_slow))))
    degree = min(2, n // 6) if smooth else 0  # each term of the trend needs six periods
    allowed = np.c_[np.vander(time, degree + 1), cosines[:, :n_slow]] * scale[:, None]
    z = sums.means * scale
    allowed = np.c_[allowed, _best_step(z, allowed, scale)]
    axes = np.linalg.qr(np.c_[allowed, cosines[:, n_slow:] * scale[:, None]])[0]
    explained, in_band = np.split((z @ axes) ** 2, [allowed.shape[1]])
    tests = [(z @ z - explained.sum(), n - len(explained)), (in_band.sum(), len(in_band))]
    p_values = [
        special.chdtrc(count, squares) if squares > _SMALLEST_RATIO * count else 1.0
        for squares, count in tests
        if count
    ]
    return float(min(1.0, len(p_values) * min(p_values)))


def _best_step(z: np.ndarray, allowed: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return the step, times ``scale``, that explains most of what ``allowed`` leaves of ``z``.

    ``z``, ``scale`` and the result have shape (periods,), and ``allowed`` (periods, terms). With
    ``P`` the projection off ``allowed``, the step ``x`` maximises ``(x' P z)^2 / (x' P x)``.
    """
    axes = np.linalg.qr(allowed)[0]
    left = z - axes @ (z @ axes)
    # Each row holds the products with one step, which covers all later periods.
    later = np.cumsum((np.c_[left, scale, axes] * scale[:, None])[::-1], axis=0)[-2::-1]
    lengths = later[:, 1] - (later[:, 2:] ** 2).sum(axis=1)
    first = 1 + np.argmax(later[:, 0] ** 2 / np.maximum(lengths, 1e-9 * later[:, 1]))
    return scale * (np.arange(len(z)) >= first)

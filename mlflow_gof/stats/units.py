"""Which rows are not independent, and what that means for folds and for a variance.

Rows of one group or one period are held out together, and are summed before a variance is taken.
``long_run_variance`` also allows for correlation between neighbouring periods.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
from scipy import fft

# A table needs a week of periods, so that daily data has every weekday. A part of it, such as a
# segment or a half, needs fewer. Lower numbers would estimate a variance from fewer totals, and
# higher ones would leave more tables and parts with no bound.
FEWEST_PERIODS = 7
_FEWEST_IN_PART = 4
# The correction for correlation grows without bound near 1. A higher cap would hold the level for
# more persistent series, and cost power on others.
_LARGEST_CORRELATION = 0.85


@dataclass(frozen=True)
class Split:
    """The rows that a fit trains on and those that it is tested on, as two (rows,) masks.

    With both groups and periods, some rows are in neither.
    """

    is_training: np.ndarray
    is_held_out: np.ndarray


@dataclass(frozen=True)
class Units:
    """Each row's group and period, as (rows,) integer codes.

    Groups are independent of each other. Periods are in order, and neighbours may be correlated.
    """

    groups: np.ndarray | None = None
    periods: np.ndarray | None = None
    n_periods: int = 0

    @property
    def are_rows(self) -> bool:
        """Whether each row is independent, since there are neither groups nor periods."""
        return self.groups is None and self.periods is None

    @property
    def are_in_time(self) -> bool:
        """Whether there are periods enough to hold some out."""
        return self.n_periods >= FEWEST_PERIODS

    def take(self, rows: Any) -> Units:
        groups, periods = (v if v is None else v[rows] for v in (self.groups, self.periods))
        return replace(self, groups=groups, periods=periods)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Return the (groups,) sums of (rows,) ``values``. Without groups, each row is one."""
        if self.groups is None:
            return values
        return np.bincount(np.unique(self.groups, return_inverse=True)[1], values)

    def by_period(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
        """Return the (2, periods) sums of values and of weights, or ``None`` without periods.

        They add up over parts of a table.
        """
        if self.periods is None:
            return None
        return np.array([np.bincount(self.periods, v, self.n_periods) for v in (values, weights)])

    def splits(self, count: int, deal: Callable[[int], np.ndarray]) -> list[Split]:
        """Return splits that hold each row out once, from a fit without its group or period.

        Periods that are too few to hold out are ignored.

        ``deal(k)`` gives each row one of ``k`` random folds, and keeps a group together.
        """
        if self.periods is None or not self.are_in_time:
            folds = deal(count)
            return [Split(folds != k, folds == k) for k in range(count)]
        count = min(count, self.n_periods)
        runs = self.periods * count // self.n_periods
        if self.groups is None:
            return [Split(runs != k, runs == k) for k in range(count)]
        halves = deal(2)
        return [
            Split((runs != k) & (halves != half), (runs == k) & (halves == half))
            for k in range(count)
            for half in range(2)
        ]


ROWS = Units()


def long_run_variance(by_period: np.ndarray | None) -> tuple[float, float]:
    """Return the variance of the periods' total, and its degrees of freedom (0 if too few).

    ``by_period`` is (2, periods), as ``Units.by_period`` returns it. Take the ``n`` centred totals
    of the periods that have rows. Let ``c[j]`` be their orthonormal cosine transform, and ``r``
    their lag-1 autocorrelation. With means over ``j = 1, ..., round(n^(2/3))``::

        kept = mean((1 - r)^2 / (1 + r^2 - 2 r cos(pi j / n)))
        variance = n * mean(c[j]^2) / kept

    The numerator is the equal-weighted cosine estimator; see Lazarus, Lewis, Stock and Watson
    (2018), "HAR Inference: Recommendations for Practice". The number of cosines and the division by
    ``kept`` are this project's own. ``kept`` is the spectrum of an AR(1) series at those
    frequencies, relative to its value at frequency 0.
    """
    if by_period is None:
        return 0.0, inf
    totals, weights = by_period[:, by_period[1] > 0]
    n = len(totals)
    errors = totals - weights * totals.sum() / max(weights.sum(), 1e-300)
    if n < _FEWEST_IN_PART or by_period.shape[1] < FEWEST_PERIODS:
        return float(errors @ errors), 0.0
    count = round(n ** (2 / 3))
    slowest = fft.dct(errors, norm="ortho")[1 : count + 1]
    observed = errors[1:] @ errors[:-1] / max(errors @ errors, 1e-300)
    # A short series understates its correlation by about (1 + 4 r) / n.
    correlation = np.clip(observed + (1 + 4 * observed) / n, 0, _LARGEST_CORRELATION)
    cosines = np.cos(np.pi * np.arange(1, count + 1) / n)
    kept = np.mean((1 - correlation) ** 2 / (1 + correlation**2 - 2 * correlation * cosines))
    effective_periods = weights.sum() ** 2 / (weights @ weights)
    return float(n * np.mean(slowest**2) / kept), float(np.clip(effective_periods - 1, 0.5, count))

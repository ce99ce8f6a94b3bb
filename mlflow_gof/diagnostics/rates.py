"""How often an event happened on some rows, against how often the model said that it would."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy import optimize, special

from ..stats.tails import critical_value, upper_tail
from ..stats.units import Units, long_run_variance

_Z_95 = 1.959964


@dataclass(frozen=True)
class Rate:
    n_rows: int
    predicted: float
    observed: float
    low: float
    high: float

    @classmethod
    def of(
        cls,
        events: np.ndarray,
        chances: np.ndarray,
        units: Units,
        weights: np.ndarray | None = None,
    ) -> Rate:
        """With Wilson's 95% interval, on the effective number of rows."""
        own = np.ones(len(events)) if weights is None else weights / weights.mean()
        observed, n = float(np.average(events, weights=own)), float(len(events))
        if units.groups is not None or weights is not None:
            sums = units.by_group(own * (events - observed))
            spread, fewest = n * observed * (1 - observed), 1.0 if weights is None else 1e-9
            sizes = units.by_group(own)
            n = n / max(fewest, sums @ sums / spread) if spread > 1e-9 else n * n / (sizes @ sizes)
        long_run, freedom = long_run_variance(units.by_period(own * (events - chances), own))
        if long_run > 0:
            widening = (critical_value(0.025, max(freedom, 1)) / _Z_95) ** 2
            spread = max(observed * (1 - observed), 1 / len(events))
            n = min(n, len(events) ** 2 * spread / (long_run * widening))
        centre = (n * observed + _Z_95**2 / 2) / (n + _Z_95**2)
        half = _Z_95 * sqrt(n * observed * (1 - observed) + _Z_95**2 / 4) / (n + _Z_95**2)
        low, high = max(0.0, centre - half), min(1.0, centre + half)
        return cls(
            len(events), float(np.average(chances, weights=own)), observed, float(low), float(high)
        )


def excess_z(events: np.ndarray, chances: np.ndarray) -> float:
    return float((events - chances).sum() / sqrt((chances * (1 - chances)).sum() + 1))


def excess_p_value(events: np.ndarray, chances: np.ndarray, units: Units) -> float:
    """A bound on the chance of so many events, if each row had its stated chance.

    A normal tail would be far too small for rare events. Hoeffding's binomial bound is tight when
    the chances are alike, and Chernoff's when they differ; both hold, so the smaller does.
    """
    count, n = int(events.sum()), len(events)
    if count < chances.sum() + 1:
        return 1.0

    def log_chernoff(tilt: float) -> float:
        return float(np.log1p(chances * np.expm1(tilt)).sum() - tilt * count)

    chernoff = optimize.minimize_scalar(log_chernoff, bounds=(0, 30), method="bounded").fun
    p_value = float(min(special.bdtrc(count - 1, n, chances.mean()), np.exp(min(chernoff, 0))))
    return p_value if units.are_rows else max(p_value, robust_p_value(events - chances, units))


def robust_p_value(excesses: np.ndarray, units: Units) -> float:
    """That the sum is above 0. Uncentred squares make it conservative when few units matter."""
    sums = units.by_group(excesses)
    long_run, freedom = long_run_variance(units.by_period(excesses, None))
    error = sqrt(max(sums @ sums, long_run))
    return upper_tail(float(sums.sum()), error, min(max(len(sums) - 1, 1), freedom))

"""How often an event happened on some rows, against how often the model said that it would."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy import optimize, special

from .readouts import sum_by_group, upper_tail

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
        groups: np.ndarray | None,
        weights: np.ndarray | None = None,
    ) -> Rate:
        """With Wilson's 95% interval, on the effective number of rows."""
        own = np.ones(len(events)) if weights is None else weights / weights.mean()
        observed, n = float(np.average(events, weights=own)), float(len(events))
        if groups is not None or weights is not None:
            units = sum_by_group(own * (events - observed), groups)
            spread, fewest = n * observed * (1 - observed), 1.0 if weights is None else 1e-9
            sizes = sum_by_group(own, groups)
            n = (
                n / max(fewest, units @ units / spread)
                if spread > 1e-9
                else n * n / (sizes @ sizes)
            )
        centre = (n * observed + _Z_95**2 / 2) / (n + _Z_95**2)
        half = _Z_95 * sqrt(n * observed * (1 - observed) + _Z_95**2 / 4) / (n + _Z_95**2)
        low, high = max(0.0, centre - half), min(1.0, centre + half)
        return cls(
            len(events), float(np.average(chances, weights=own)), observed, float(low), float(high)
        )


def excess_z(events: np.ndarray, chances: np.ndarray) -> float:
    return float((events - chances).sum() / sqrt((chances * (1 - chances)).sum() + 1))


def excess_p_value(events: np.ndarray, chances: np.ndarray, groups: np.ndarray | None) -> float:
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
    return p_value if groups is None else max(p_value, robust_p_value(events - chances, groups))


def robust_p_value(excesses: np.ndarray, groups: np.ndarray | None) -> float:
    """That the sum is above 0. Uncentred squares make it conservative when few units matter."""
    units = sum_by_group(excesses, groups)
    return upper_tail(float(units.sum()), sqrt(units @ units), max(len(units) - 1, 1))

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
    def of(cls, events: np.ndarray, chances: np.ndarray, groups: np.ndarray | None) -> Rate:
        """With Wilson's 95% interval, on fewer effective rows if a group's rows move together."""
        observed, n = float(events.mean()), float(len(events))
        if groups is not None:
            units = sum_by_group(events - observed, groups)
            spread = n * observed * (1 - observed)
            n = n / max(1.0, float(units @ units) / spread) if spread else len(units)
        centre = (n * observed + _Z_95**2 / 2) / (n + _Z_95**2)
        half = _Z_95 * sqrt(n * observed * (1 - observed) + _Z_95**2 / 4) / (n + _Z_95**2)
        low, high = max(0.0, centre - half), min(1.0, centre + half)
        return cls(len(events), float(chances.mean()), observed, low, high)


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
    if groups is None:
        return p_value
    # Uncentred sums make this conservative when groups are few.
    units = sum_by_group(events - chances, groups)
    clustered = upper_tail(float(units.sum()), sqrt(units @ units), max(len(units) - 1, 1))
    return max(p_value, clustered)

"""How often an event happened on some rows, against how often the model said that it would.

An observed rate ``r`` on ``n`` effective rows gets the score interval of Wilson (1927)::

    (n r + z^2 / 2 +- z * sqrt(n r (1 - r) + z^2 / 4)) / (n + z^2)

A count of ``k`` events on ``m`` rows with chances ``p`` gets the smaller of two tail bounds::

    P(Binomial(m, mean(p)) >= k)                          if k >= sum(p) + 1
    min over t > 0 of exp(-t k) * prod(1 + p (e^t - 1))

The first is from Hoeffding (1956), "On the distribution of the number of successes in independent
trials". The second is Chernoff's bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy import optimize, special

from ..stats.tails import critical_value, upper_tail
from ..stats.units import Units, long_run_variance

# This is the 97.5% quantile of the normal distribution.
_Z_95 = 1.959964


@dataclass(frozen=True)
class Rate:
    """An event's predicted and observed rates on some rows.

    Attributes
    ----------
    n_rows : int
        The number of rows.
    predicted, observed : float
        The model's mean probability of the event, and the share of rows on which it happened.
    low, high : float
        A 95% interval for the observed rate.
    """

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
        """Return the rates and Wilson's 95% interval, from (rows,) events, chances and weights.

        With groups or weights, the effective number of rows is ``r (1 - r)`` over the sandwich
        variance of ``r``. With periods it is at most the same ratio for the long-run variance,
        which is first widened by the squared ratio of Student's quantile to the normal one.
        """
        relative = np.ones(len(events)) if weights is None else weights / weights.mean()
        observed, n = float(np.average(events, weights=relative)), float(len(events))
        if units.groups is not None or weights is not None:
            sums = units.by_group(relative * (events - observed))
            spread, fewest = n * observed * (1 - observed), 1.0 if weights is None else 1e-9
            if spread > 1e-9:
                n = n / max(fewest, sums @ sums / spread)
            else:  # a rate of 0 or 1 has no variance, so the units' sizes decide
                sizes = units.by_group(relative)
                n = n * n / (sizes @ sizes)
        by_period = units.by_period(relative * (events - chances), relative)
        long_run, freedom = long_run_variance(by_period)
        if long_run > 0:
            widening = (critical_value(0.025, max(freedom, 1)) / _Z_95) ** 2
            spread = max(observed * (1 - observed), 1 / len(events))
            n = min(n, len(events) ** 2 * spread / (long_run * widening))
        centre = (n * observed + _Z_95**2 / 2) / (n + _Z_95**2)
        half = _Z_95 * sqrt(n * observed * (1 - observed) + _Z_95**2 / 4) / (n + _Z_95**2)
        low, high = max(0.0, centre - half), min(1.0, centre + half)
        predicted = float(np.average(chances, weights=relative))
        return cls(len(events), predicted, observed, float(low), float(high))


def excess_z(events: np.ndarray, chances: np.ndarray) -> float:
    """Return ``sum(y - p) / sqrt(sum(p (1 - p)) + 1)`` for (rows,) arrays.

    The 1 keeps it finite.
    """
    return float((events - chances).sum() / sqrt((chances * (1 - chances)).sum() + 1))


def excess_p_value(events: np.ndarray, chances: np.ndarray, units: Units) -> float:
    """Return a bound on the chance of so many (rows,) ``events``, if ``chances`` are true.

    A normal tail would be far too small for rare events. Hoeffding's binomial bound is tight when
    the chances are alike, and Chernoff's when they differ; both hold, so the smaller does. Both
    need independent rows, so with groups or periods the result is at least ``robust_p_value``.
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
    """Return the p-value of a one-sided t test that the (rows,) ``excesses`` have a mean over 0.

    The units' sums are squared without centring, which is conservative when few units matter.
    """
    sums = units.by_group(excesses)
    long_run, freedom = long_run_variance(units.by_period(excesses, None))
    error = sqrt(max(sums @ sums, long_run))
    return upper_tail(float(sums.sum()), error, min(max(len(sums) - 1, 1), freedom))

"""Evidence that the periods' mean has left the tolerance and stayed out, however they swing.

The periods are taken as normal, with an unknown spread and an unknown correlation between
neighbours. The evidence is a Bayes factor, averaged over the period in which the change began.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..holdout.time.overdispersion import SumsByPeriod

_CORRELATIONS = np.array([0.0, 0.3, 0.55, 0.8])
_CORRELATION_PRIORS = np.array([0.4, 0.3, 0.2, 0.1])
_SIZES = np.array([0.5, 1.5, 4.0])  # of a change, in standard deviations of a period
_WILDEST = 3.0  # standard deviations beyond the tolerance, so that no one day can decide
_FEWEST_AFTER = 4  # periods since the change
_START = 20  # the first so many periods get half of the prior on when it began
_FLOOR = 2.0  # squares that are added, so that a few periods which agree by chance do not decide
# At the edge of the tolerance, the factor alone spends under a third of alpha (by simulation).
_ALLOWANCE = 3.0


def log_evidence_by_start(
    sums: SumsByPeriod, delta: float, n_forgotten: int, *, two_sided: bool
) -> np.ndarray:
    """For each period, the evidence of a change there times its prior. These add up."""
    starts, found = sums.starts(), np.full(len(sums.sizes), -np.inf)
    joined = sums.merged(starts)
    if len(starts) >= _FEWEST_AFTER:
        begin = n_forgotten + np.r_[starts, len(sums.sizes)]
        priors = -np.diff(_START / (_START + begin))
        factors = _log_factors(joined.means, joined.noise, delta, two_sided)
        found[starts[: len(factors)]] = factors + np.log(_ALLOWANCE * priors[: len(factors)])
    return found


def _log_factors(means: np.ndarray, noise: np.ndarray, delta: float, two_sided: bool) -> np.ndarray:
    n = len(means)
    period_variance = max(np.mean(np.diff(means) ** 2) / 2 - noise.mean(), 0)
    spread = np.sqrt(period_variance + noise)
    limit = delta + _WILDEST * spread
    values, unit = means.clip(-limit, limit) / spread, 1 / spread

    # By start and period. Before a change, the mean is whatever fits within the tolerance.
    is_after = np.tri(n, n - _FEWEST_AFTER + 1, dtype=bool).T
    before, after = unit * ~is_after, unit * is_after
    healthy = (before @ values / np.maximum(before @ unit, 1e-300)).clip(-delta, delta)
    errors, change = _whitened(values - healthy[:, None] * before), _whitened(after)

    # By correlation and start.
    information = (change**2).sum(axis=-1)
    estimate = (change * errors).sum(axis=-1) / information
    excess = estimate - estimate.clip(-delta, delta)
    unexplained = (errors**2).sum(axis=-1) - estimate**2 * information + _FLOOR
    beyond = excess**2 * information
    prior = np.log(_CORRELATION_PRIORS * np.sqrt(1 - _CORRELATIONS**2))[:, None]
    within = prior - n / 2 * np.log(unexplained + beyond)

    # By size too. The change is normal about the edge of the tolerance.
    widening = 1 + (_SIZES[:, None, None] * np.median(spread)) ** 2 * information
    changed = prior - np.log(widening) / 2 - n / 2 * np.log(unexplained + beyond / widening)
    if not two_sided:
        changed = np.where(excess > 0, changed + np.log(2), within - np.log(widening) / 2)
    mixed = special.logsumexp(changed, axis=(0, 1)) - np.log(len(_SIZES))
    return mixed - special.logsumexp(within, axis=0)


def _whitened(series: np.ndarray) -> np.ndarray:
    """For each correlation: what is left of each period once its neighbour's share is out."""
    correlation = _CORRELATIONS[:, None, None]
    first = series[:, :1] * np.sqrt(1 - correlation**2)
    return np.concatenate([first, series[:, 1:] - correlation * series[:, :-1]], axis=-1)

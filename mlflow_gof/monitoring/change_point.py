"""Evidence that the mean over periods has left the tolerance and stayed outside it.

The periods' means are modelled as normal, with an unknown variance and first-order autocorrelation.
With ``BF_k`` the Bayes factor for a change at period k (see ``_log_factors``), counted from 0,

    evidence = _CALIBRATION_FACTOR * sum_k (P(k) - P(k + 1)) * BF_k
    P(k) = _MEDIAN_ONSET / (_MEDIAN_ONSET + k)

``P(k)`` is the prior probability that the change comes no sooner than k, and k = 0 gets
``_WRONG_AT_ONCE`` besides. The method is this project's own. Some parameters are estimated and not
integrated out, so the result is not a proven e-process. Its false-alarm rate is measured by
``benchmarks.time_order``.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..holdout.time.overdispersion import SumsByPeriod

# The possible autocorrelations, and their prior. More weight on high ones gives fewer false alarms
# when period effects persist, and later true alarms.
_CORRELATIONS = np.array([0.0, 0.3, 0.55, 0.8])
_CORRELATION_PRIORS = np.array([0.4, 0.3, 0.2, 0.1])
# Prior standard deviations of a change, in standard deviations of a period.
_CHANGE_SIZES = np.array([0.5, 1.5, 4.0, 12.0])
_SIZE_PRIORS = np.array([0.3, 0.3, 0.25, 0.15])
# Means are clipped this many standard deviations beyond the tolerance, or beyond the level that
# every period since the change has reached, so that no single period can raise the alarm.
_CLIP = 3.0
# A change must have lasted this many periods. Fewer would alarm on a short outage.
FEWEST_AFTER = 4
# The prior median of the period of change. A larger one favours late changes over early ones.
_MEDIAN_ONSET = 20
# The further weight of a model that is wrong from the start. By simulation, this much catches a
# gross error in 4 to 9 periods, and adds under 0.01 to the false alarms.
_WRONG_AT_ONCE = 0.2
# This is added to the residual sum of squares, so that a few periods that agree by chance do not
# imply a tiny variance.
_ADDED_SQUARES = 2.0
# This is set by simulation: at the edge of the tolerance, the Bayes factor alone alarms at under a
# third of alpha.
_CALIBRATION_FACTOR = 3.0


def log_evidence_by_start(
    sums: SumsByPeriod, delta: float, n_forgotten: int, *, two_sided: bool
) -> np.ndarray:
    """Return the log of each period's term in the evidence, of shape (periods,).

    ``n_forgotten`` periods came before those in ``sums``. Thin periods are merged first. The term
    is ``-inf`` for a period inside a merged run, or too recent for a change to have lasted.
    """
    starts, log_terms = sums.starts(), np.full(len(sums.sizes), -np.inf)
    merged = sums.merged(starts)
    if len(starts) >= FEWEST_AFTER:
        begin = n_forgotten + np.r_[starts, len(sums.sizes)]
        priors = -np.diff(_MEDIAN_ONSET / (_MEDIAN_ONSET + begin))
        priors[0] += 0 if n_forgotten else _WRONG_AT_ONCE
        factors = _log_factors(merged.means, merged.noise, delta, two_sided)
        count = len(factors)
        log_terms[starts[:count]] = factors + np.log(_CALIBRATION_FACTOR * priors[:count])
    return log_terms


def _log_factors(means: np.ndarray, noise: np.ndarray, delta: float, two_sided: bool) -> np.ndarray:
    """Return the log Bayes factor for a change at each period k, of shape (n - FEWEST_AFTER + 1,).

    ``means`` (n,) are the periods' means ``y_t``, and ``noise`` (n,) their sampling variances. Let
    ``s_t^2 = noise_t + tau^2``, where ``tau^2`` is the variance of the period effects, estimated
    from successive differences so that a step barely inflates it. After clipping ``y``, the model
    is

        y_t / s_t = (a if t < k else b) / s_t + u_t
        u_t = r * u_{t-1} + N(0, sigma^2)

    The earlier mean ``a`` is fixed at its weighted estimate, clipped to [-delta, delta]. For each
    ``r``, generalised least squares gives the estimate ``b_hat``, its information ``I`` and the
    residual sum of squares, which plus ``_ADDED_SQUARES`` is ``R``. Let ``b_0`` be the point of
    [-delta, delta] nearest to ``b_hat``, and ``B = I * (b_hat - b_0)^2``.

    The null sets ``b = b_0``. The alternative draws ``b`` from
    ``N(b_0, (sigma * c * median(s))^2)``, for ``c`` in ``_CHANGE_SIZES``. Integrating ``sigma``
    out, under the prior ``exp(-_ADDED_SQUARES / (2 sigma^2)) / sigma``, gives

        w = 1 + (c * median(s))^2 * I
        L0(r) = prior(r) * sqrt(1 - r^2) * (R + B)^(-n/2)
        L1(r, c) = prior(r) * sqrt(1 - r^2) * (R + B / w)^(-n/2) / sqrt(w)
        BF_k = sum_c prior(c) sum_r L1(r, c) / sum_r L0(r)

    In the one-sided test, ``L1`` is doubled where ``b_hat > delta``, which is an upper bound for a
    half-normal prior. Elsewhere it is ``L0 / sqrt(w)``.
    """
    n = len(means)
    period_variance = max(np.mean(np.diff(means) ** 2) / 2 - noise.mean(), 0)
    spread = np.sqrt(period_variance + noise)

    # These have shape (starts, n), and (correlations, starts, n) once whitened.
    is_after = np.tri(n, n - FEWEST_AFTER + 1, dtype=bool).T
    lasting = np.maximum(*(np.minimum.accumulate(sign * means[::-1]) for sign in (1, -1)))[::-1]
    limit = np.maximum(delta, lasting[: len(is_after), None] * is_after) + _CLIP * spread
    values, unit = means.clip(-limit, limit) / spread, 1 / spread
    before, after = unit * ~is_after, unit * is_after
    mean_before = (before * values).sum(axis=1) / np.maximum(before @ unit, 1e-300)
    mean_before = mean_before.clip(-delta, delta)
    errors, change = _whitened(values - mean_before[:, None] * before), _whitened(after)

    # These have shape (correlations, starts).
    information = (change**2).sum(axis=-1)
    estimate = (change * errors).sum(axis=-1) / information
    excess = estimate - estimate.clip(-delta, delta)
    unexplained = (errors**2).sum(axis=-1) - estimate**2 * information + _ADDED_SQUARES
    beyond = excess**2 * information
    prior = np.log(_CORRELATION_PRIORS * np.sqrt(1 - _CORRELATIONS**2))[:, None]
    log_null = prior - n / 2 * np.log(unexplained + beyond)

    # These have shape (sizes, correlations, starts).
    widening = 1 + (_CHANGE_SIZES[:, None, None] * np.median(spread)) ** 2 * information
    log_change = prior - np.log(widening) / 2 - n / 2 * np.log(unexplained + beyond / widening)
    if not two_sided:
        log_change = np.where(excess > 0, log_change + np.log(2), log_null - np.log(widening) / 2)
    mixed = special.logsumexp(log_change, axis=(0, 1), b=_SIZE_PRIORS[:, None, None])
    return mixed - special.logsumexp(log_null, axis=0)


def _whitened(series: np.ndarray) -> np.ndarray:
    """Apply the Prais-Winsten transform, from shape (starts, n) to (correlations, starts, n).

    It turns first-order autoregressive errors into independent ones.
    """
    correlation = _CORRELATIONS[:, None, None]
    first = series[:, :1] * np.sqrt(1 - correlation**2)
    return np.concatenate([first, series[:, 1:] - correlation * series[:, :-1]], axis=-1)

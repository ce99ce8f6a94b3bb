"""Quantiles and tails of the normal distribution and of Student's t."""

from __future__ import annotations

from math import inf

from scipy import special


def critical_value(alpha: float, freedom: float = inf) -> float:
    """Return the ``1 - alpha`` quantile of Student's t, or of the normal by default."""
    return -float(special.ndtri(alpha) if freedom == inf else special.stdtrit(freedom, alpha))


def margin(standard_error: float, alpha: float, freedom: float) -> float:
    """Return the margin of a one-sided bound, which is infinite with no degrees of freedom."""
    return critical_value(alpha, freedom) * standard_error if freedom else inf


def upper_tail(excess: float, standard_error: float, freedom: float = inf) -> float:
    """Return the one-sided p-value of ``excess / standard_error``.

    It is 1 with no degrees of freedom.
    """
    if freedom == 0:
        return 1.0
    if standard_error == 0:
        return 0.0 if excess > 0 else 1.0
    z = excess / standard_error
    return float(special.ndtr(-z) if freedom == inf else special.stdtr(freedom, -z))

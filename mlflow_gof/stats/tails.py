"""Quantiles and tails of the normal distribution and of Student's t."""

from __future__ import annotations

from math import inf

from scipy import special


def critical_value(alpha: float, freedom: float = inf) -> float:
    return -float(special.ndtri(alpha) if freedom == inf else special.stdtrit(freedom, alpha))


def margin(standard_error: float, alpha: float, freedom: float) -> float:
    """With no degrees of freedom, the error is not known."""
    return critical_value(alpha, freedom) * standard_error if freedom else inf


def upper_tail(excess: float, standard_error: float, freedom: float = inf) -> float:
    if freedom == 0:
        return 1.0
    if standard_error == 0:
        return 0.0 if excess > 0 else 1.0
    z = excess / standard_error
    return float(special.ndtr(-z) if freedom == inf else special.stdtr(freedom, -z))

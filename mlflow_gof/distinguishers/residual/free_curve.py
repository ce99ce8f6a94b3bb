"""A calibration curve with knots at the scores' own quantiles, for what the simple effects miss.

Those have fixed knots and modest priors, so they fall short on very timid scores and on steps. What
they left would be credited to the features. This curve is fitted by maximum likelihood, and only if
the residuals differ between its ranges far beyond chance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from . import link

_N_RANGES, _FEWEST_ROWS = 20, 50  # in a range
_Z = 3.5  # standard deviations of the chi-squared statistic, from which the curve is fitted
_RIDGE = 0.1  # keeps the shift finite in a range with only one label


@dataclass(frozen=True)
class FreeCurve:
    """A piecewise linear shift in each class's own logit."""

    knots: np.ndarray
    shifts: np.ndarray

    def __call__(self, logits: np.ndarray) -> np.ndarray:
        return np.interp(logits, self.knots, self.shifts)


def fit_free_curve(
    logits: np.ndarray, offset: np.ndarray, targets: link.Targets
) -> FreeCurve | None:
    """Fit a curve in the (rows, width) ``logits``, on top of the corrected logits ``offset``."""
    shares = np.linspace(0, 1, min(_N_RANGES, len(logits) // _FEWEST_ROWS) + 1)
    if len(knots := np.unique(np.quantile(logits, shares))) < 2:
        return None
    below, part = np.divmod(np.interp(logits, knots, np.arange(len(knots))).ravel(), 1)
    below = below.astype(np.intp)

    def by_knot(values: np.ndarray) -> np.ndarray:
        lower = np.bincount(below, values.ravel() * (1 - part), len(knots))
        return lower + np.bincount(below + 1, values.ravel() * part, len(knots) + 1)[:-1]

    expected = link.expected_targets(offset)
    variances = targets.weighted(expected * (1 - expected))
    sums, information = (
        np.bincount(below, v.ravel()) for v in (targets.residuals(offset), variances)
    )
    if (sums**2 / (information + 1)).sum() < len(knots) + _Z * np.sqrt(2 * len(knots)):
        return None

    def loss(shifts: np.ndarray) -> tuple[float, np.ndarray]:
        fitted = offset + np.interp(logits, knots, shifts)
        penalty = _RIDGE * shifts @ shifts / 2
        gradient = _RIDGE * shifts - by_knot(targets.residuals(fitted))
        return link.total_loss(fitted, targets) + penalty, gradient

    return FreeCurve(knots, optimize.minimize(loss, 0 * knots, jac=True, method="L-BFGS-B").x)

"""A recalibration that is short enough to write down, for probabilities that `repair` cannot wrap.

For two classes it is Platt's scaling of the event's logit, and for more a temperature with a
factor for each class (Guo et al., 2017, "On Calibration of Modern Neural Networks")::

    logit q = intercept + slope * logit p            q[c] is proportional to w[c] * p[c]^slope

Probabilities are first kept away from 0 and 1, so that a few missed certainties can be corrected.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import floor, log10

import numpy as np
from scipy import optimize

from ..distinguishers.residual import link
from ..holdout.holdout import Holdout
from ..stats.arrays import pick
from ..stats.weights import of_rows
from .events import Event

# More classes get a temperature alone, since nobody would copy out more factors.
_MOST_FACTORS = 8
# A cost cap on rows x classes. A few coefficients need no more.
_MOST_CELLS = 200_000
_DECIMALS = 2  # that the coefficients are rounded to, before the saving is measured


@dataclass(frozen=True)
class Formula:
    """A recalibration that is short enough to write down.

    Attributes
    ----------
    slope : float
        The factor on the logits.
    shifts : tuple of float
        For two classes, the event's intercept. For up to eight, the logarithm of each class's
        factor. Otherwise it is empty.
    least : float or None
        The probability to which smaller ones are first raised; ``None`` if none is 0.
    saving : float
        The log loss saved on the average row, less the number of coefficients over the number of
        rows, as in Akaike's criterion.
    """

    slope: float
    shifts: tuple[float, ...]
    least: float | None
    saving: float


def fit_formula(holdout: Holdout, event: Event) -> Formula:
    """Fit the formula by maximum likelihood."""
    step = max(1, holdout.distribution().size // _MOST_CELLS)
    proba, labels = holdout.distribution()[::step], holdout.labels[::step]
    weights = of_rows(holdout.weights, slice(None, None, step))
    if event.label == 0:
        proba, labels = proba[:, ::-1], 1 - labels
    least = None
    if not proba.all():
        # About a tenth of the smallest positive chance keeps the order, and is a round number.
        exponent = max(floor(log10(proba[proba > 0].min())) - 1, -6)
        least = min(10.0**exponent, 0.01)
    logits = link.to_logits(proba if least is None else proba.clip(least, 1 - least)).astype(float)
    shares = np.ones(len(labels)) if weights is None else weights
    targets = link.Targets(
        link.to_targets(labels, logits.shape[1]), (shares / shares.sum())[:, None]
    )
    n_shifts = logits.shape[1] if logits.shape[1] <= _MOST_FACTORS else 0

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        fitted = coefficients[0] * logits + (coefficients[1:] if n_shifts else 0)
        residuals = targets.residuals(fitted)
        gradient = np.r_[np.vdot(residuals, logits), residuals.sum(axis=0)[:n_shifts]]
        return link.total_loss(fitted, targets), -gradient

    bounds = [(-20, 20)] * (1 + n_shifts)
    best = optimize.minimize(loss, np.r_[1.0, np.zeros(n_shifts)], jac=True, bounds=bounds).x
    best = best.round(_DECIMALS) + 0.0
    log_chances = np.log(np.maximum(pick(proba, labels), link.SMALLEST_PROBABILITY))
    saving = -np.average(log_chances, weights=shares) - loss(best)[0] - len(best) / len(labels)
    return Formula(float(best[0]), tuple(best[1:].tolist()), least, float(saving))

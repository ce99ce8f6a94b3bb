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
    """``shifts`` holds the event's intercept, the logarithm of each class's factor, or nothing."""

    slope: float
    shifts: tuple[float, ...]
    least: float | None  # the probability to which smaller ones are raised, if any are 0
    saving: float  # in log loss, less the coefficients over the rows, as in Akaike's criterion


def fit_formula(holdout: Holdout, event: Event) -> Formula:
    """Fit the formula by maximum likelihood."""
    step = max(1, holdout.distribution().size // _MOST_CELLS)
    proba, labels = holdout.distribution()[::step], holdout.labels[::step]
    weights = of_rows(holdout.weights, slice(None, None, step))
    if event.label == 0:
        proba, labels = proba[:, ::-1], 1 - labels
    # A tenth of the smallest stated chance keeps the order, and is a round number.
    least = None if proba.all() else 10.0 ** max(floor(log10(proba[proba > 0].min())) - 1, -6)
    least = least and min(least, 0.01)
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
    stated = np.log(np.maximum(pick(proba, labels), link.SMALLEST_PROBABILITY))
    saving = -np.average(stated, weights=shares) - loss(best)[0] - len(best) / len(labels)
    return Formula(float(best[0]), tuple(best[1:].tolist()), least, float(saving))

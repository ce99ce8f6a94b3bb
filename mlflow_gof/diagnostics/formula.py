"""A recalibration that is short enough to write down, for probabilities that `repair` cannot wrap.

For two classes it is Platt's scaling of the event's logit, and for more a temperature with a
factor for each class (Guo et al., 2017, "On Calibration of Modern Neural Networks")::

    logit q = intercept + slope * logit p            q[c] is proportional to w[c] * p[c]^slope

Probabilities are first kept away from 0 and 1, so that a few missed certainties can be corrected.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import floor, log10

import numpy as np
from scipy import optimize

from ..distinguishers.residual import link
from ..holdout.holdout import Holdout
from ..stats.arrays import pick
from ..stats.formatting import significant
from ..stats.scoring import brier_losses, log_losses
from ..stats.weights import of_rows
from .events import Event

# More classes get a temperature alone, since nobody would copy out more factors.
_MOST_FACTORS = 8
# A cost cap on rows x classes. A few coefficients need no more.
_MOST_CELLS = 200_000
_FEWEST_ROWS, _CLEAR = 20, 10.0  # for a score to get its own rate, and the log likelihood to gain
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
    fallback : tuple or None
        A score that many rows share and that does not follow the others, as after a time-out, and
        the rate to put in its place. The formula is then for the other rows.
    """

    slope: float
    shifts: tuple[float, ...]
    least: float | None
    saving: float
    fallback: tuple[float, float] | None = None


def fit_formula(holdout: Holdout, event: Event) -> Formula:
    """Fit the formula by maximum likelihood, with no fallback."""
    return _fit(*_rows(holdout, event))[0]


def formula_to_advise(holdout: Holdout, event: Event) -> Formula | None:
    """Return a formula with any fallback, or ``None`` if it would raise the Brier score."""
    proba, labels, shares = _rows(holdout, event)
    formula, fitted = _fit(proba, labels, shares)
    if proba.shape[1] == 2 and (fallback := _with_fallback(proba, labels, shares, formula.saving)):
        return fallback
    before, after = (shares @ pick(brier_losses(chances), labels) for chances in (proba, fitted))
    return formula if after < before else None


def _rows(holdout: Holdout, event: Event) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some rows' probabilities, labels and weights. Of two classes, the event is last."""
    step = max(1, holdout.distribution().size // _MOST_CELLS)
    proba, labels = holdout.distribution()[::step], holdout.labels[::step]
    weights = of_rows(holdout.weights, slice(None, None, step))
    shares = np.ones(len(labels)) if weights is None else weights
    return (proba[:, ::-1], 1 - labels, shares) if event.label == 0 else (proba, labels, shares)


def _with_fallback(
    proba: np.ndarray, labels: np.ndarray, shares: np.ndarray, saving: float
) -> Formula | None:
    """Return a formula that gives the commonest score its own rate, if that saves clearly more."""
    values, counts = np.unique(proba[:, 1], return_counts=True)
    is_it = proba[:, 1] == values[counts.argmax()]
    if min(is_it.sum(), (~is_it).sum()) < _FEWEST_ROWS or counts.max() < 3 * np.sort(counts)[-2]:
        return None
    rate = float(significant(np.average(labels[is_it], weights=shares[is_it]).clip(1e-3, 0.99)))
    # Scores that were rounded to 0 or 1 follow their neighbours. A fallback is nearer the average.
    distances = np.where(is_it, np.inf, np.abs(proba[:, 1] - values[counts.argmax()]))
    beside = labels[np.argsort(distances)[: max((~is_it).sum() // 10, _FEWEST_ROWS)]].mean()
    if 2 * abs(labels[is_it].mean() - labels.mean()) > abs(beside - labels.mean()):
        return None
    own = log_losses(pick(proba, labels)) - log_losses(np.where(labels, rate, 1 - rate))
    others, _ = _fit(proba[~is_it], labels[~is_it], shares[~is_it])
    if others.saving * (~is_it).sum() < _CLEAR:
        others = Formula(1.0, (0.0,), None, 0.0)
    total = np.average(np.where(is_it, own, others.saving), weights=shares)
    if (total - saving) * len(labels) < _CLEAR:
        return None
    return replace(others, saving=float(total), fallback=(float(values[counts.argmax()]), rate))


def _fit(proba: np.ndarray, labels: np.ndarray, shares: np.ndarray) -> tuple[Formula, np.ndarray]:
    """Return the formula for rows with these weights, and the probabilities that it gives."""
    least = None
    if not proba.all():
        # About a tenth of the smallest positive chance keeps the order, and is a round number.
        exponent = max(floor(log10(proba[proba > 0].min())) - 1, -6)
        least = min(10.0**exponent, 0.01)
    logits = link.to_logits(proba if least is None else proba.clip(least, 1 - least)).astype(float)
    targets = link.Targets(
        link.to_targets(labels, logits.shape[1]), (shares / shares.sum())[:, None]
    )
    n_shifts = logits.shape[1] if logits.shape[1] <= _MOST_FACTORS else 0

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        fitted = coefficients[0] * logits + (coefficients[1:] if n_shifts else 0)
        residuals = targets.residuals(fitted)
        gradient = np.r_[np.vdot(residuals, logits), residuals.sum(axis=0)[:n_shifts]]
        return link.total_loss(fitted, targets), -gradient

    bounds = [(-200, 200)] * (1 + n_shifts)
    best = optimize.minimize(loss, np.r_[1.0, np.zeros(n_shifts)], jac=True, bounds=bounds).x
    best = best.round(_DECIMALS) + 0.0
    log_chances = np.log(np.maximum(pick(proba, labels), link.SMALLEST_PROBABILITY))
    saving = -np.average(log_chances, weights=shares) - loss(best)[0] - len(best) / len(labels)
    fitted = np.exp(link.log_proba(best[0] * logits + (best[1:] if n_shifts else 0)))
    return Formula(float(best[0]), tuple(best[1:].tolist()), least, float(saving)), fitted

"""Recalibrate a model as far as its rows allow, so that only its discrimination is left.

Platt scaling comes first, by maximum likelihood, and then the distinguisher's calibration curve.
The curve alone is shrunk towards the model, so it would leave part of a gross error, which would
pass for worse discrimination.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...config import Options
from ...core.model_rows import ModelRows
from ...distinguishers.residual import link
from ...distinguishers.residual.learner import fit_recalibration
from ...holdout.holdout import Holdout
from ...stats.sampling import stream
from ..events import Event
from ..formula import Formula, fit_formula

# From this many rows on, the curve's coefficients fit no noise to speak of, so one fit serves all
# rows.
_MANY_ROWS = 20_000

Recalibrate = Callable[[Holdout], np.ndarray]


def recalibration_of(rows: ModelRows, options: Options) -> Recalibrate:
    """Return a function from rows to their recalibrated probabilities.

    On a short table, each row's curve comes from a fit that never saw it.
    """
    is_long = rows.totals.n_rows >= _MANY_ROWS or rows.totals.n_rows > rows.sample.n_rows
    sample = rows.enriched(rows.sample) if is_long else rows.sample
    formula = fit_formula(sample, Event(1, "the second class"))
    scaled = replace(sample, proba=_scaled(formula, sample.distribution()), references=())
    if is_long:
        log_ratio = fit_recalibration(scaled).log_ratio
        return lambda part: _curved(log_ratio, _scaled(formula, part.distribution()))
    proba = scaled.distribution().copy()
    for split in scaled.splits(options.n_folds, stream(options.seed, "folds")):
        log_ratio = fit_recalibration(scaled.take(split.is_training)).log_ratio
        proba[split.is_held_out] = _curved(log_ratio, proba[split.is_held_out])
    return lambda all_rows: proba


def _scaled(formula: Formula, proba: np.ndarray) -> np.ndarray:
    """Return the (rows, classes) probabilities after the formula's scaling."""
    least = formula.least or 0.0
    logits = link.to_logits(proba.clip(least, 1 - least)).astype(float)
    return np.exp(link.log_proba(formula.slope * logits + np.array(formula.shifts or 0.0)))


def _curved(log_ratio: Callable[[np.ndarray], np.ndarray], proba: np.ndarray) -> np.ndarray:
    """Return the (rows, classes) probabilities Q of a curve that gives ``log P - log Q``."""
    return np.maximum(proba, link.SMALLEST_PROBABILITY) * np.exp(-log_ratio(proba))

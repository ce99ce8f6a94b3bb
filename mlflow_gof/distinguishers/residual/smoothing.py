"""The model, smoothed: the additive model that is nearest to its own logits.

Most of a tree ensemble's or a network's misfit is the noise of its training, spread thinly over all
rows. An additive fit to its logits keeps the signal and loses most of that noise. With ``z`` the
logits, ``B`` the additive basis and ``w = (1 - sum over c of P[c]^2) / 2 + 0.02``, it minimises::

    sum over rows of w (z - B b)^2 + penalty * sum(b^2)

No label takes part, so one fit serves every fold. The method is this project's own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...features.encoding import Features
from ...holdout.holdout import Holdout
from ...holdout.references import SMOOTHED, Reference
from ...stats.sampling import stream, subsample
from ...stats.uncertainty import uncertainties
from . import link
from .additive import AdditiveBasis, ridge
from .correction import Correction

# A cost cap. The logits hold no label noise, so a few thousand rows fix the curves well.
_MOST_ROWS = 4000
# Nearly certain rows keep this weight, or the fit could be far off on them.
_LEAST_WEIGHT = 0.02
# The penalty only makes the fit unique. A larger one leaves real effects in the disagreement with
# the model, which lowered the power on the design tables.
_PENALTY = 0.03
# A forest's probabilities of 0 would otherwise dominate the fit.
_LARGEST_LOGIT = 10.0


def fit_smoothed(features: Features, proba: np.ndarray, rng: np.random.Generator) -> Correction:
    """Return the smoothed model, as a correction to equal probabilities."""
    rows = subsample(np.arange(len(proba)), _MOST_ROWS, rng)
    logits = np.clip(link.to_logits(proba[rows]), -_LARGEST_LOGIT, _LARGEST_LOGIT)
    if logits.shape[1] > 1:
        logits -= logits.mean(axis=1, keepdims=True)
    basis = AdditiveBasis.fit(features.take(rows), logits, rng)
    weights = uncertainties(proba[rows]) / 2 + _LEAST_WEIGHT
    effects = basis.effects(ridge(basis.matrix(), weights, logits, _PENALTY))
    return Correction(basis.design, basis.bins.edges, effects, [])


def smoothed_model_of(holdout: Holdout, seed: int) -> Correction | None:
    """Return the smoothed model, or None if there is nothing to smooth, or it may not be."""
    if holdout.proba is None or not (holdout.features.n_columns and holdout.may_smooth):
        return None
    return fit_smoothed(holdout.features, holdout.proba, stream(seed, "smoothing"))


def with_smoothed(holdout: Holdout, model: Correction | None) -> Holdout:
    """Return the holdout with that model as its first reference, in place of any earlier one."""
    references = [reference for reference in holdout.references if reference.name != SMOOTHED]
    if model is not None:
        log_proba = model.from_features(holdout.features, len(holdout.classes))
        references.insert(0, Reference(SMOOTHED, log_proba, model=model))
    return replace(holdout, references=tuple(references))


def smoothed(holdout: Holdout, seed: int) -> Holdout:
    """Return the holdout with its smoothed model as a reference: with ``cv``, each fold's own."""
    if holdout.folds is None or holdout.proba is None or not holdout.may_smooth:
        return with_smoothed(holdout, smoothed_model_of(holdout, seed))
    holdout = with_smoothed(holdout, None)
    if not holdout.features.n_columns:
        return holdout
    assert holdout.folds is not None
    log_proba = np.empty(holdout.distribution().shape, np.float32)
    for k in np.unique(holdout.folds):
        rows = holdout.take(is_in_fold := holdout.folds == k)
        model = fit_smoothed(rows.features, rows.distribution(), stream(seed, "smoothing", int(k)))
        log_proba[is_in_fold] = model.from_features(rows.features, len(rows.classes))
    return replace(holdout, references=(Reference(SMOOTHED, log_proba), *holdout.references))

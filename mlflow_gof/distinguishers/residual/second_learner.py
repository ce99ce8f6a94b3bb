"""A second learner on the model's training rows, to serve as a reference.

It is a penalised logistic regression on an additive basis, followed by early-stopped trees. On a
short table the trees are averaged over four choices of the validation rows.
"""

from __future__ import annotations

import numpy as np

from ...holdout.holdout import Holdout
from ...stats.sampling import assign_folds, subsample
from . import link
from .additive import AdditiveBasis, ridge
from .correction import Correction
from .effects import Effects
from .trees import fit_trees

# Cost caps: the rows times functions of the regression, and its Newton steps.
_MOST_CELLS = 4_000_000
_MOST_STEPS = 12
# The prior precision of a slope, and of a curve's coefficient or a level's effect. Larger values
# lower the learner's own noise, and leave more to the trees.
_SLOPE_PENALTY, _CURVE_PENALTY = 20.0, 80.0
_N_FOLDS = 4
# From this many rows on, one set of trees is about as good as the mean of four.
_MANY_ROWS = 20_000
# Fewer rows leave too few to stop the trees on.
_FEWEST_FOR_TREES = 200


def fit_second_learner(rows: Holdout, rng: np.random.Generator) -> Correction:
    """Fit the learner, as a correction to equal probabilities. It ignores ``rows.proba``."""
    width = 1 if len(rows.classes) == 2 else len(rows.classes)
    weights = None if rows.weights is None else rows.weights.rows.astype(np.float32)[:, None]
    targets = link.Targets(link.to_targets(rows.labels, width), weights)
    limit = max(_MOST_CELLS // (8 * min(rows.features.n_columns, 100) * min(width, 10)), 2000)
    sample = subsample(np.arange(rows.n_rows), limit, rng)
    basis = AdditiveBasis.fit(rows.features.take(sample), targets.values[sample], rng)
    effects = _logistic_regression(basis, targets.take(sample))

    stages = []
    if rows.n_rows >= _FEWEST_FOR_TREES:
        inputs = basis.design(rows.features, np.zeros_like(targets.values))
        offset = effects.shift(inputs, basis.bins.edges)
        folds = assign_folds(rows.n_rows, _N_FOLDS, None, rng)
        validation_folds = range(_N_FOLDS if rows.n_rows < _MANY_ROWS else 1)
        fits = [fit_trees(inputs, offset, targets, folds == k) for k in validation_folds]
        stages = [(1 / len(validation_folds), trees) for trees in fits if trees is not None]
    return Correction(basis.design, basis.bins.edges, effects, list(stages))


def _logistic_regression(basis: AdditiveBasis, targets: link.Targets) -> Effects:
    """Minimise the penalised log loss by damped Newton steps, with one Hessian for all classes."""
    matrix, width = basis.matrix(), targets.values.shape[1]
    penalties = np.full(matrix.shape[1], _CURVE_PENALTY)
    penalties[: basis.inputs.scaled.shape[1]] = _SLOPE_PENALTY
    penalties[-1] = 0.0

    def loss(coefficients: np.ndarray) -> float:
        penalty = penalties @ (coefficients**2).sum(axis=1) / 2
        return link.total_loss(matrix @ coefficients, targets) + penalty

    coefficients = np.zeros((matrix.shape[1], width))
    current = loss(coefficients)
    for _ in range(_MOST_STEPS):
        logits = matrix @ coefficients
        expected = link.expected_targets(logits)
        variances = targets.weighted(expected * (1 - expected)).max(axis=1) + 1e-6
        working = logits + targets.residuals(logits) / variances[:, None]
        step = ridge(matrix, variances, working, penalties) - coefficients
        losses = {size: loss(coefficients + size * step) for size in (1.0, 0.5, 0.1)}
        size = min(losses, key=losses.__getitem__)
        if losses[size] > current - 0.1:
            break
        coefficients, current = coefficients + size * step, losses[size]
    return basis.effects(coefficients)

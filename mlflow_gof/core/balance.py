"""Whether a model's residuals are better balanced over the columns than fresh rows could be.

Fitting makes the residuals ``r`` nearly sum to 0 against each column, in sample and out of fold
alike. For a basis ``B``, Rao's score statistic with the sandwich variance is::

    S(B) = (B' r)' (B' diag(e^2) B)^-1 (B' r)        e = r less its mean at that probability

``N`` holds the constant and the additive fit to the model's logits. On fresh rows ``S(B) - S(N)``
is at least chi-squared, whether or not the model is right, so its lower tail gives a p-value. The
logits themselves would hide the effect, since they carry each row's own label. The use of that tail
is this project's own.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..distinguishers.residual import link
from ..distinguishers.residual.additive import AdditiveBasis, ridge
from ..holdout.holdout import Holdout
from ..stats.binning import less_mean_by_chance
from ..stats.uncertainty import uncertainties

# Cost caps. A sample of the rows is not balanced, so a larger table is not tested. Its rows are
# then so many that fitting to them has little effect.
_MOST_CELLS, _MOST_COLUMNS, _MOST_FUNCTIONS, _MOST_CLASSES = 400_000, 100, 600, 3
# These only keep the additive fit finite and unique.
_LARGEST_LOGIT, _LEAST_WEIGHT, _PENALTY = 10.0, 0.04, 0.01


def balance_p_value(holdout: Holdout, rng: np.random.Generator) -> float:
    """Return the chance of such balance on fresh rows, or 1 if it cannot be tested.

    The smaller p-value of two bases is doubled: the columns, and the columns with their curves.
    """
    features, proba = holdout.features, holdout.distribution()
    width = features.n_columns
    if not 0 < width <= _MOST_COLUMNS or width * holdout.n_rows > _MOST_CELLS:
        return 1.0
    if holdout.weights is not None:  # which may be counts, whose sums vary less than they seem to
        return 1.0
    logits = link.to_logits(proba).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT).astype(float)
    basis = AdditiveBasis.fit(features, logits, rng)
    matrix = basis.matrix()
    # The numbers as they are, since that is how a linear model has met them.
    numbers = pd.DataFrame(features.numbers, dtype=float)
    matrix[:, : numbers.shape[1]] = ((numbers - numbers.mean()) / numbers.std()).fillna(0)
    bases = (matrix[:, ~basis.is_curve()], matrix)
    return min(2 * min(_p_value(holdout, logits, functions) for functions in bases), 1.0)


def _p_value(holdout: Holdout, logits: np.ndarray, basis: np.ndarray) -> float:
    """Return the lower tail for the (rows, functions) ``basis``, whose last function is 1."""
    proba = holdout.distribution()
    most = min(_MOST_CLASSES, proba.shape[1] - 1, max(_MOST_FUNCTIONS // basis.shape[1], 1))
    classes = np.argsort(-proba.sum(axis=0), kind="stable")[:most]
    residuals = (holdout.labels[:, None] == classes) - proba[:, classes]
    # A poor calibration adds to the squares and not to the variance, which would pass for balance.
    noise = np.column_stack(
        [less_mean_by_chance(r, p) for r, p in zip(residuals.T, proba.T[classes], strict=True)]
    )
    if logits.shape[1] > 1:
        logits = (logits - logits.mean(axis=1, keepdims=True))[:, classes]
    scores = np.hstack([basis * column[:, None] for column in noise.T])
    if holdout.units.groups is not None:
        scores = np.column_stack([holdout.units.by_group(column) for column in scores.T])
    total, variance = (residuals.T @ basis).ravel(), scores.T @ scores

    fit = ridge(basis, uncertainties(proba) + _LEAST_WEIGHT, logits, _PENALTY)
    constant = np.eye(basis.shape[1])[:, -1:]
    nuisance = np.kron(np.eye(len(classes)), np.hstack([fit, constant]))
    of_nuisance = _statistic(nuisance.T @ total, nuisance.T @ variance @ nuisance)
    freedom, value = _statistic(total, variance) - of_nuisance
    # With few rows or errors for each function, the statistic cannot reach its usual size.
    n_errors = ((noise**2).sum(axis=0) ** 2 / np.maximum((noise**4).sum(axis=0), 1e-300)).sum()
    is_testable = 1 < freedom <= min(len(scores) / 5, n_errors)
    return float(special.chdtr(freedom, max(value, 0))) if is_testable else 1.0


def _statistic(total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the rank of ``variance``, and ``total' variance^-1 total`` within that rank."""
    scale = np.sqrt(np.maximum(variance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
    kept = values > 1e-7
    return np.array([kept.sum(), ((vectors.T @ (total / scale))[kept] ** 2 / values[kept]).sum()])

"""How much the columns of a short table tell about its labels."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from ..distinguishers.residual import link
from ..distinguishers.residual.design import Design
from ..holdout.holdout import Holdout
from ..stats.arrays import pick
from ..stats.sampling import assign_folds


def saved_by_regression(holdout: Holdout, rng: np.random.Generator) -> float:
    """Return the share of the model's log loss that a logistic regression on all columns saves.

    The regression also takes the model's logits. It is scored by five-fold cross-validation, with
    the better of an ordinary and a very weak penalty, since a leak separates the classes. The
    share is of the base rate's loss if that is smaller, so that a bad model does not inflate it.
    """
    proba, labels = holdout.distribution(), holdout.labels
    logits = link.to_logits(proba)
    matrix = Design.fit(holdout.features, logits, np.zeros_like(logits), rng)[1].linear()
    losses = np.zeros((2, len(labels)))
    folds = assign_folds(len(labels), 5, holdout.units.groups, rng)
    for unseen in folds == np.arange(5)[:, None]:
        if len(np.unique(labels[~unseen])) < 2:
            return 0.0
        for row_losses, inverse_penalty in zip(losses, (1.0, 30.0), strict=True):
            fit = LogisticRegression(C=inverse_penalty, max_iter=1000)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                warnings.filterwarnings("ignore", "The number of unique classes")
                fit.fit(matrix[~unseen], labels[~unseen])
            chances = fit.predict_proba(matrix[unseen]) * (labels[unseen, None] == fit.classes_)
            row_losses[unseen] = -np.log(np.maximum(chances.sum(axis=1), 1e-3))
    shares = np.bincount(labels) / len(labels)
    at_labels = pick(proba, labels), shares[labels]
    baseline = min(-np.log(np.maximum(p, 1e-3)).mean() for p in at_labels)
    return max(0.0, float(1 - losses.mean(axis=1).min() / max(baseline, 1e-9)))

"""Fashion-MNIST: the bound and the time of `auto`, beside the paper's per-class XGBoost."""

from __future__ import annotations

from functools import partial

import numpy as np
from sklearn.metrics import roc_auc_score
from xgboost import XGBClassifier

from mlflow_gof import gof_test

from . import scenarios
from .datasets import fitted_image_models, images
from .harness import Effort, Rows, seconds


def one_fold_of_the_recipe(X: np.ndarray, y: np.ndarray, proba: np.ndarray) -> float:
    """Written apart from the package, with XGBoost's defaults on every core. Returns the AUC."""
    rng = np.random.default_rng(0)
    logits = np.log(proba.astype(float) + 1e-300)
    labels = np.r_[y, scenarios.draw(X, logits, logits, rng).y]
    rows, is_synthetic = np.tile(np.arange(len(y)), 2), np.repeat([0, 1], len(y))
    held_out = (rng.permutation(len(y)) % 5 == 0)[rows]
    scores = np.empty(len(labels))
    for label in np.unique(labels):
        train, test = (labels == label) & ~held_out, (labels == label) & held_out
        learner = XGBClassifier().fit(X[rows[train]], is_synthetic[train])
        scores[test] = learner.predict_proba(X[rows[test]])[:, 1]
    return float(roc_auc_score(is_synthetic[held_out], scores[held_out]))


def bounds(effort: Effort) -> Rows:
    train, (X, y) = images("Fashion-MNIST", None, effort.is_quick)
    yield ["Model", "Distinguisher", "`T`", "`delta_min`", "Seconds"]
    for name, model in fitted_image_models(*train).items():
        proba = model.predict_proba(X)
        elapsed, result = seconds(partial(gof_test, X, y, proba))
        yield [name, "`auto`", result.statistic, result.delta_min, round(elapsed)]
    # Only the last model meets the recipe, since one of its folds takes minutes.
    elapsed, auc = seconds(partial(one_fold_of_the_recipe, X, y, proba))
    yield [name, "The paper's XGBoost", auc, np.nan, round(5 * elapsed)]

"""Fashion-MNIST: the bound and the time of `auto`, beside the paper's per-class XGBoost."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score
from xgboost import XGBClassifier

from mlflow_gof import gof_test

from . import scenarios
from .datasets import IDX_HELP, fitted_image_models, images
from .harness import arguments, seconds, table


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


def main() -> None:
    parsed = arguments(__doc__, fashion={"help": IDX_HELP.format("Fashion-MNIST")})
    train, (X, y) = images("Fashion-MNIST", parsed.fashion, parsed.quick)

    def row(name: str, model: Any) -> list[Any]:
        proba = model.predict_proba(X)
        ours, result = seconds(lambda: gof_test(X, y, proba))
        fold, auc = seconds(lambda: one_fold_of_the_recipe(X, y, proba))
        times = [f"{ours:.1f}", f"{5 * fold:.0f}", f"{5 * fold / ours:.1f}"]
        return [name, result.delta_min, result.statistic, auc, *times]

    header = ["model", "delta_min", "T", "recipe's T", "seconds", "recipe's seconds", "speed-up"]
    table(
        "The recipe's time is five times one fold's",
        header,
        (row(*m) for m in fitted_image_models(*train).items()),
    )


if __name__ == "__main__":
    main()

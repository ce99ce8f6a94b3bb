"""Log loss after `repair`, beside scikit-learn's two calibrations.

All get the same rows, and are scored on others. A declined repair scores as the original.
"""

from __future__ import annotations

from typing import Any

import mlflow
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from mlflow_gof import repair

from .datasets import real_table, tabular_model
from .harness import Effort, Rows, log_sklearn, scratch_store


def losses(model: Any, X: pd.DataFrame, y: np.ndarray, n_fit: int) -> list[Any]:
    outcome = repair(log_sklearn(model), X[:n_fit].assign(y=y[:n_fit]), targets="y")
    original = repaired = model.predict_proba(X[n_fit:])
    if outcome.model_uri is not None:
        repaired = mlflow.pyfunc.load_model(outcome.model_uri).predict(X[n_fit:]).to_numpy()
    calibrated = [
        CalibratedClassifierCV(FrozenEstimator(model), method=method)
        .fit(X[:n_fit], y[:n_fit])
        .predict_proba(X[n_fit:])
        for method in ("temperature", "isotonic")
    ]
    *others, ours = (log_loss(y[n_fit:], proba) for proba in (original, *calibrated, repaired))
    return [*others, f"{ours:.3f}{'' if outcome.model_uri else ' (declined)'}"]


def log_losses(effort: Effort) -> Rows:
    classifiers = {
        "logistic": LogisticRegression(max_iter=1000),
        "forest": RandomForestClassifier(random_state=0),
        "LightGBM": LGBMClassifier(verbose=-1),
    }
    yield ["Model", "Original", "Temperature", "Isotonic", "`repair`"]
    with scratch_store():
        for data in effort.either(("credit_data", "mlc_churn", "flights"), ("credit_data",)):
            X, y = real_table(data)
            order, third = np.random.default_rng(0).permutation(len(y)), len(y) // 3
            train, rest = order[:third], order[third:]
            for name, classifier in classifiers.items():
                model = tabular_model(classifier).fit(X.iloc[train], y[train])
                yield [f"{data}, {name}", *losses(model, X.iloc[rest], y[rest], third)]

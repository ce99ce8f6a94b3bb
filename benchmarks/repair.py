"""Log loss after `repair`, beside scikit-learn's two calibrations, and MCGrad if it is installed.

All get the same rows, and are scored on others. A declined repair scores as the original.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression

from mlflow_gof import repair

from .datasets import IDX_HELP, fitted_image_models, images, real_table, tabular_model
from .harness import arguments, log_sklearn, scratch_store, table
from .peers import mcgrad_repair


def paired(name: str, model: Any, X: pd.DataFrame, y: np.ndarray, n_fit: int) -> list[Any]:
    outcome = repair(log_sklearn(model), X[:n_fit].assign(y=y[:n_fit]), targets="y")
    original = repaired = model.predict_proba(X[n_fit:])
    if outcome.model_uri is not None:
        repaired = mlflow.pyfunc.load_model(outcome.model_uri).predict(X[n_fit:]).to_numpy()
    peers = [
        CalibratedClassifierCV(FrozenEstimator(model), method=method)
        .fit(X[:n_fit], y[:n_fit])
        .predict_proba(X[n_fit:])
        for method in ("temperature", "isotonic")
    ]
    mcgrad = mcgrad_repair(X, y, model.predict_proba(X), n_fit)
    peers.append(np.full_like(original, np.nan) if mcgrad is None else mcgrad)
    losses = [
        -np.log(np.maximum(proba[np.arange(len(proba)), y[n_fit:]], 1e-15)).astype(float)
        for proba in (original, *peers, repaired)
    ]
    gains = [peer - losses[-1] for peer in losses[1:-1]]
    z = [
        f"{g.mean() / (g.std(ddof=1) / np.sqrt(len(g))):+.1f}".replace("+nan", "n/a") for g in gains
    ]
    ours = f"{losses[-1].mean():.3f}{'' if outcome.model_uri else ' (declined)'}"
    return [name, *(float(loss.mean()) for loss in losses[:-1]), ours, *z]


def contests(folder: str | None, quick: bool) -> Iterator[list[Any]]:
    classifiers = {
        "logistic": LogisticRegression(max_iter=1000),
        "forest": RandomForestClassifier(random_state=0),
        "LightGBM": LGBMClassifier(verbose=-1),
    }
    for data in ("credit_data",) if quick else ("credit_data", "mlc_churn", "flights"):
        X, y = real_table(data)
        order, third = np.random.default_rng(0).permutation(len(y)), len(y) // 3
        train, rest = order[:third], order[third:]
        for name, classifier in classifiers.items():
            model = tabular_model(classifier).fit(X.iloc[train], y[train])
            yield paired(f"{data}, {name}", model, X.iloc[rest], y[rest], third)
    if not quick:
        train_images, (pixels, y) = images("Fashion-MNIST", folder, quick)
        frame = pd.DataFrame(pixels).add_prefix("pixel")
        for name, model in fitted_image_models(*train_images).items():
            yield paired(f"Fashion-MNIST, {name}", model, frame, y, 48_000)


def main() -> None:
    parsed = arguments(__doc__, fashion={"help": IDX_HELP.format("Fashion-MNIST")})
    header = [
        "model",
        "original",
        "temperature",
        "isotonic",
        "MCGrad",
        "repair",
        "z, temperature",
        "z, isotonic",
        "z, MCGrad",
    ]
    with scratch_store():
        table(
            "Log loss; a positive paired z favours repair",
            header,
            contests(parsed.fashion, parsed.quick),
        )


if __name__ == "__main__":
    main()

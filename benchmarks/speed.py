"""Time and memory of the default call, as ratios to familiar work in the same run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from mlflow_gof import gof_test

from . import scenarios
from .harness import (
    arguments,
    in_new_process,
    log_sklearn,
    peak_megabytes,
    scratch_store,
    seconds,
    table,
)

# A misfit that only the trees can learn, so that no stage stops early.
HARD = scenarios.misfit(lambda X: np.sin(2 * X[:, 3]) * X[:, 4], n_features=20)


def typical_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    return median(seconds(work)[0] for _ in range(repeats))


def logged_model_and_table(n: int) -> tuple[str, pd.DataFrame]:
    from sklearn.linear_model import LogisticRegression

    train, sample = (HARD(n, np.random.default_rng(seed)) for seed in (0, 1))
    train_frame, frame = (pd.DataFrame(s.X).add_prefix("x") for s in (train, sample))
    return log_sklearn(LogisticRegression().fit(train_frame, train.y)), frame.assign(y=sample.y)


def evaluation(uri: str, data: pd.DataFrame) -> Callable[..., Any]:
    import mlflow

    return partial(mlflow.models.evaluate, uri, data, targets="y", model_type="classifier")


def through_mlflow(n: int) -> list[Any]:
    with scratch_store():
        evaluate = evaluation(*logged_model_and_table(n))
        no_shap = {"log_model_explainability": False}
        default = typical_seconds(
            partial(evaluate, evaluators="default", evaluator_config=no_shap), 5
        )
        ours = typical_seconds(partial(evaluate, evaluators="gof"), 5)
    return _against(f"{n:,} x 20 through MLflow", ours, "default evaluator, no SHAP", default)


def against_lightgbm(n: int) -> Iterator[list[Any]]:
    from lightgbm import LGBMClassifier

    s = HARD(n, np.random.default_rng(0))
    fit = typical_seconds(lambda: LGBMClassifier(verbose=-1).fit(s.X, s.y))
    times = {
        rows: typical_seconds(partial(gof_test, s.X[:rows], s.y[:rows], s.proba[:rows]))
        for rows in (n, n // 10, n // 100)
    }
    yield _against(f"{n:,} x 20", times[n], "one `LGBMClassifier.fit`", fit)
    for rows in (n, n // 10):
        yield _against(f"{rows:,} x 20", times[rows], "a tenth of the rows", times[rows // 10])


def peak_memory(n: int, n_classes: int) -> list[Any]:
    """Run in a new process. The peak counts the interpreter, the libraries and the input."""
    scenario = HARD if n_classes == 2 else scenarios.temperature(1.2, n_classes, 20)
    sample = scenario(n, np.random.default_rng(0))
    X, y, proba = sample.X, sample.y, sample.proba
    del sample
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of making the data (Linux)
    elapsed, result = seconds(lambda: gof_test(X, y, proba, list(range(n_classes))))
    size = (X.nbytes + y.nbytes + proba.nbytes) // 10**6
    name = f"{n:,} x 20, {n_classes:,} classes"
    return [name, size, peak_megabytes(), f"{elapsed:.1f}", result.delta_min]


def _against(work: str, ours: float, reference: str, theirs: float) -> list[Any]:
    return [work, f"{ours:.2f}", reference, f"{theirs:.2f}", f"{ours / theirs:.2f}"]


def main() -> None:
    quick = arguments(__doc__).quick
    small, large = (300, 5000) if quick else (10_000, 1_000_000)
    rows = [through_mlflow(small), *against_lightgbm(large)]
    table("Median seconds", ["work", "seconds", "reference", "seconds", "ratio"], rows)
    sizes = [(large, 2), (500, 50) if quick else (50_000, 1000)]
    header = ["work", "input, MB", "peak, MB", "seconds", "delta_min"]
    table("Memory", header, (in_new_process(peak_memory, *size) for size in sizes))


if __name__ == "__main__":
    main()

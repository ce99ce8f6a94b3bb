"""Time and memory of the calls, beside familiar work in the same run."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mlflow_gof import adapt, check, compare, gof_test, monitor, repair

from . import scenarios
from .harness import (
    Effort,
    Rows,
    in_new_process,
    log_sklearn,
    peak_megabytes,
    scratch_store,
    seconds,
)

# A misfit that only the trees can learn, so that no stage stops early.
HARD = scenarios.misfit(lambda X: np.sin(2 * X[:, 3]) * X[:, 4], n_features=20)


def median_seconds(work: Callable[[], Any], repeats: int) -> str:
    return f"{median(seconds(work)[0] for _ in range(repeats)):.2f}"


def features(sample: scenarios.Sample) -> pd.DataFrame:
    return pd.DataFrame(sample.X).add_prefix("x")


def time_and_peak(n: int, n_classes: int, repeats: int) -> list[Any]:
    """Return the seconds and megabytes of ``gof_test``. It needs a process of its own."""
    scenario = HARD if n_classes == 2 else scenarios.temperature(1.2, n_classes, 20)
    sample = scenario(n, np.random.default_rng(0))
    call = partial(gof_test, sample.X, sample.y, sample.proba, list(range(n_classes)))
    del sample
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of making the data (Linux)
    return [median_seconds(call, repeats), peak_megabytes()]


def sizes(effort: Effort) -> Rows:
    shapes = [(1000, 2, 5), (10_000, 2, 5), (100_000, 2, 3), (10**6, 2, 3), (50_000, 1000, 1)]
    yield ["Rows", "Classes", "Seconds", "Peak, MB"]
    for n, n_classes, repeats in effort.either(shapes, [(300, 2, 1)]):
        yield [n, n_classes, *in_new_process(time_and_peak, n, n_classes, repeats)]


def wide_table(n_columns: int, n_levels: int, repeats: int) -> list[Any]:
    """Return the seconds and megabytes of ``gof_test`` on 2,000 rows of many categories."""
    rng = np.random.default_rng(0)
    levels = np.array([f"v{k}" for k in range(n_levels)], dtype=object)
    X = pd.DataFrame(rng.choice(levels, (2000, n_columns))).assign(x=rng.normal(size=2000))
    chances = expit(X["x"].to_numpy())
    call = partial(gof_test, X, rng.random(2000) < chances, chances)
    return [median_seconds(call, repeats), peak_megabytes()]


def many_levels(effort: Effort) -> Rows:
    yield ["Categories", "Levels of each", "Seconds", "Peak, MB"]
    for shape in effort.either(
        [(25, 200), (50, 200), (100, 50), (100, 200), (200, 200)], [(3, 20)]
    ):
        yield [*shape, *in_new_process(wide_table, *shape, effort.trials(3))]


def logged_model(X: pd.DataFrame, y: np.ndarray, strength: float = 1.0) -> str:
    levels = list(X.select_dtypes(exclude="number"))
    encoder = OneHotEncoder(handle_unknown="ignore")
    steps = make_column_transformer((encoder, levels), remainder="passthrough")
    return log_sklearn(make_pipeline(steps, LogisticRegression(C=strength)).fit(X, y))


def against_the_default(effort: Effort) -> Rows:
    """Processor time, which counts every thread."""
    rng, n, repeats = np.random.default_rng(0), effort.rows(10_000), effort.trials(7)
    train, holdout = (scenarios.correct(20)(n, rng) for _ in range(2))
    data = features(holdout).assign(y=holdout.y)
    wider = data.assign(
        id=[f"c{k}" for k in range(n)],
        day=pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.integers(90, size=n), "D"),
        region=rng.choice(list("abcde"), n),
        amount=rng.lognormal(size=n),
        visits=rng.poisson(3, n),
        is_new=rng.random(n) < 0.3,
    )

    def processor_seconds(rows: pd.DataFrame, evaluator: str, **config: Any) -> float:
        times = [process_time()]
        for _ in range(repeats):
            settings = {"evaluators": evaluator, "evaluator_config": config}
            mlflow.models.evaluate(model, rows, targets="y", model_type="classifier", **settings)
            times.append(process_time())
        return float(np.median(np.diff(times)))

    yield ["Table", "`gof`", "With `report=False`", "The default, without SHAP", "Ratio"]
    with scratch_store():
        model = logged_model(features(train), train.y)
        for name, rows in (("20 inputs", data), ("And six other columns", wider)):
            ours, bare = (processor_seconds(rows, "gof", report=flag) for flag in (True, False))
            default = processor_seconds(rows, "default", log_model_explainability=False)
            yield [name, *map("{:.2f}".format, (ours, bare, default, ours / default))]


def every_call(n: int, n_numbers: int, n_categories: int, repeats: int) -> dict[str, str]:
    """Return the seconds of each call. Each category has 200 levels."""
    rng, levels = np.random.default_rng(0), np.array([f"v{k}" for k in range(200)], dtype=object)

    def draw(n_rows: int) -> pd.DataFrame:
        X = pd.DataFrame(rng.normal(size=(n_rows, n_numbers))).add_prefix("x")
        X = X.join(pd.DataFrame(rng.choice(levels, (n_rows, n_categories))).add_prefix("c"))
        return X.assign(y=(rng.random(n_rows) < expit(X["x0"] - X["x1"])) * 1)

    train, data = draw(min(n, 3000)), draw(n)
    batches, X = iter([draw(n) for _ in range(2 * repeats)]), data.drop(columns="y")
    with scratch_store(), TemporaryDirectory() as folder:
        model, other = (logged_model(train.drop(columns="y"), train["y"], c) for c in (0.003, 1e-4))
        chances = mlflow.sklearn.load_model(model).predict_proba(X)
        data.to_csv(f"{folder}/rows.csv", index=False, float_format="%.5f")
        program = [sys.executable, "-c", "from mlflow_gof.cli import main; main()", "evaluate"]
        flags = ["--model", model, "--data", f"{folder}/rows.csv", "--targets", "y"]
        environment = os.environ | {"MLFLOW_TRACKING_URI": mlflow.get_tracking_uri()}
        evaluate = partial(mlflow.models.evaluate, targets="y", model_type="classifier")
        calls = {
            "`gof_test`": partial(gof_test, X, data["y"], chances),
            "The evaluator": partial(evaluate, model, data, evaluators="gof"),
            "`check`": partial(check, model, data, "y"),
            "`check` with a baseline": partial(check, model, data, "y", baseline=other),
            "`compare` of two": partial(compare, [model, other], data, "y"),
            "`monitor`": lambda: monitor(model, next(batches), "y"),
            "`repair`": partial(repair, model, data, "y"),
            "`adapt`": lambda: adapt(model, next(batches), "y", registered_model_name="a"),
            "`mlflow-gof evaluate`, on a CSV file": partial(
                subprocess.run, [*program, *flags], check=True, capture_output=True, env=environment
            ),
        }
        return {name: median_seconds(call, repeats) for name, call in calls.items()}


def calls(effort: Effort) -> Rows:
    shapes = {
        "1,000 rows": (1000, 20, 0, 3),
        "1,000,000 rows": (10**6, 20, 0, 1),
        "1,000 columns": (5000, 1000, 0, 1),
        "50 categories": (5000, 2, 50, 1),
    }
    shapes = effort.either(shapes, {"300 rows": (300, 3, 1, 1)})
    times = {title: every_call(*shape) for title, shape in shapes.items()}
    yield ["Seconds", *times]
    yield from pd.DataFrame(times).reset_index().to_numpy().tolist()

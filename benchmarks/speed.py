"""Time and memory of the calls, beside familiar work in the same run."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB

from mlflow_gof import adapt, check, compare, gof_test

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


def jobs(effort: Effort) -> Rows:
    rng, repeats = np.random.default_rng(0), effort.trials(5)
    n, n_large = effort.rows(10_000), effort.rows(10**6)
    train, holdout, large = HARD(n, rng), HARD(n, rng), HARD(n_large, rng)
    data = features(holdout).assign(y=holdout.y)
    batches = (features(s).assign(y=s.y) for s in iter(lambda: HARD(n, rng), None))
    noisy = expit(logit(holdout.proba[:, 1:]) + rng.normal(0, 0.3, (n, 12)))
    scores = pd.DataFrame(noisy).add_prefix("p")
    test = partial(gof_test, features(holdout), holdout.y, holdout.proba)

    def compared(n_models: int) -> Callable[[], Any]:
        columns = list(scores)[:n_models]
        return partial(compare, None, data.join(scores[columns]), "y", prediction_columns=columns)

    yield ["Work on 10,000 rows of 20 columns", "Seconds"]
    with scratch_store():
        model, baseline = (
            log_sklearn(learner.fit(features(train), train.y))
            for learner in (LogisticRegression(), GaussianNB())
        )
        evaluate = partial(
            mlflow.models.evaluate, model, data, targets="y", model_type="classifier"
        )
        no_shap = {"log_model_explainability": False}
        work = {
            "`gof_test`": test,
            "The same, with 1,000,000 rows of `training_data`": partial(
                test, training_data=(features(large), large.y)
            ),
            "For scale: a default LightGBM fit on 100,000 rows": partial(
                LGBMClassifier(verbose=-1).fit, large.X[:100_000], large.y[:100_000]
            ),
            "`mlflow.models.evaluate`": partial(evaluate, evaluators="gof"),
            "For scale: MLflow's default evaluator, without SHAP": partial(
                evaluate, evaluators="default", evaluator_config=no_shap
            ),
            "`check`": partial(check, model, data, "y"),
            "`check` with a baseline": partial(
                check, model, data, "y", rule="better", baseline=baseline
            ),
            "`adapt`": lambda: adapt(
                model, next(batches), "y", registered_model_name="a", promote="on"
            ),
        }
        for name, call in work.items():
            yield [name, median_seconds(call, repeats)]
        for n_models in effort.either((3, 12), (2,)):
            yield [f"`compare` of {n_models} models", median_seconds(compared(n_models), 1)]

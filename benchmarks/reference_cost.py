"""The processor time and memory that references and the comparison of versions cost."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from scipy.special import expit, logit

from mlflow_gof import check, compare, gof_test

from . import scenarios
from .harness import (
    arguments,
    in_new_process,
    in_release,
    log_sklearn,
    peak_megabytes,
    scratch_store,
    table,
)
from .speed import HARD, logged_model_and_table


def processor_seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    """The least of some calls. Unlike elapsed time, it hardly depends on the machine's load."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            call()
        times.append(time.process_time() - start)
    return min(times)


def default_call(n_rows: int, n_classes: int) -> list[float]:
    scenario = HARD if n_classes == 2 else scenarios.correct(20, n_classes)
    sample = scenario(n_rows, np.random.default_rng(0))
    call = partial(gof_test, sample.X, sample.y, sample.proba, n_jobs=1)
    return [processor_seconds(call, 4 if n_rows * n_classes < 10**5 else 1), peak_megabytes()]


def check_with_baseline(n_rows: int) -> list[float]:
    from sklearn.naive_bayes import GaussianNB

    with scratch_store():
        uri, data = logged_model_and_table(n_rows)
        other = HARD(2000, np.random.default_rng(2))
        baseline = log_sklearn(GaussianNB().fit(pd.DataFrame(other.X).add_prefix("x"), other.y))
        call = partial(check, uri, data, "y", rule="better", baseline=baseline, n_jobs=1)
        return [processor_seconds(call, 4), peak_megabytes()]


def beside_the_release(quick: bool) -> Iterator[list[Any]]:
    shapes = [(300, 2)] if quick else [(1000, 2), (10_000, 2), (2000, 7), (10**6, 2), (5000, 1000)]
    work = {f"{n:,} rows of {k:,} classes": (default_call, n, k) for n, k in shapes}
    if not quick:
        work["`check` with a baseline, 5,000 rows"] = (check_with_baseline, 5000)
    for name, call in work.items():
        (old, old_peak), (new, peak) = in_release(*call), in_new_process(*call)
        yield [name, f"{new:.2f}", f"{new / old:.2f}", int(peak), f"{peak / old_peak:.2f}"]


def training_data(n_training: int) -> list[Any]:
    holdout, training = (HARD(n, np.random.default_rng(n)) for n in (3000, n_training))
    X, rows = (pd.DataFrame(s.X).add_prefix("x") for s in (holdout, training))
    test = partial(gof_test, X, holdout.y, holdout.proba, n_jobs=1)
    added = processor_seconds(partial(test, training_data=(rows, training.y)))
    added -= processor_seconds(test, 2)
    booster = LGBMClassifier(n_jobs=1, verbose=-1)
    fit = processor_seconds(partial(booster.fit, rows[:100_000], training.y[:100_000]))
    return [n_training, f"{added:.1f}", f"{added / fit:.1f}"]


def versions(counts: list[int]) -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    sample = HARD(2000, rng)
    noisy = expit(logit(sample.proba[:, 1:]) + rng.normal(0, 0.3, (2000, max(counts))))
    scores = pd.DataFrame(noisy).add_prefix("p")
    features = pd.DataFrame(sample.X).add_prefix("x").assign(y=sample.y)
    with scratch_store():
        for count in counts:
            columns = list(scores)[:count]
            data = features.join(scores[columns])
            call = partial(compare, None, data, "y", prediction_columns=columns, n_jobs=1)
            yield [count, f"{processor_seconds(call, 2 if count == counts[0] else 1) / count:.2f}"]


def main() -> None:
    quick = arguments(__doc__).quick
    header = ["work", "seconds", "times the last release", "peak MB", "times the last release"]
    table("With no new input", header, beside_the_release(quick))
    header = ["training rows", "added seconds", "LightGBM fits on at most 100,000 rows"]
    table("`training_data`", header, map(training_data, [500] if quick else [10**5, 10**6]))
    table("`compare`", ["models", "seconds for each"], versions([2] if quick else [3, 6, 12]))


if __name__ == "__main__":
    # The last release's workers must find these functions by this module's own name.
    from . import reference_cost

    reference_cost.main()

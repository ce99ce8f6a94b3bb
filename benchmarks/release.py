"""Time and memory of the default call, beside the last release in the same run."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from mlflow_gof import check, gof_test

from . import scenarios
from .datasets import IDX_HELP, images
from .harness import arguments, in_new_process, in_release, peak_megabytes, scratch_store, table
from .speed import HARD, evaluation, logged_model_and_table, typical_seconds


def time_test(path: Path, repeats: int) -> list[float]:
    with np.load(path) as arrays:
        call = partial(gof_test, arrays["X"], arrays["y"], arrays["proba"])
    return [typical_seconds(call, repeats), peak_megabytes()]


def time_jobs(n: int, repeats: int) -> list[float]:
    with scratch_store():
        uri, data = logged_model_and_table(n)
        calls = partial(evaluation(uri, data), evaluators="gof"), partial(check, uri, data, "y")
        return [*(typical_seconds(call, repeats) for call in calls), peak_megabytes()]


def side_by_side(names: list[str], n: int, measure: Any, *inputs: Any) -> Iterator[list[Any]]:
    """The two versions take turns, since a machine's speed drifts."""
    turns = [
        [run(measure, *inputs) for run in (in_release, in_new_process)]
        for _ in range(1 if n < 1000 else 5 if n < 50_000 else 3)
    ]
    *times, peaks = np.median(turns, axis=0).T
    for name, (old, new) in zip(names, times, strict=True):
        yield [name, f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}", *map(int, peaks)]


def on_arrays(name: str, X: Any, y: Any, proba: Any, repeats: int) -> Iterator[list[Any]]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "rows.npz"), X=X, y=y, proba=proba)
        yield from side_by_side([name], len(y), time_test, path, repeats)


def rows(folder: str | None, quick: bool) -> Iterator[list[Any]]:
    n, repeats = (300, 1) if quick else (10_000, 5)
    names = [f"{n:,} x 20, `{job}`" for job in ("evaluate", "check")]
    yield from side_by_side(names, n, time_jobs, n, repeats)
    models = {
        "wrong": HARD,
        "correct": scenarios.correct(20),
        "faintly wrong": scenarios.temperature(1.12, n_features=20),
    }
    cells = [(10_000, name, 5) for name in models] + [(10**6, name, 1) for name in list(models)[:2]]
    for n, name, repeats in [(300, "wrong", 1)] if quick else cells:
        s = models[name](n, np.random.default_rng(0))
        yield from on_arrays(f"{n:,} x 20, {name}", s.X, s.y, s.proba, repeats)
    if not quick:
        train, (X, y) = images("Fashion-MNIST", folder, quick)
        proba = LogisticRegression().fit(*train).predict_proba(X)
        yield from on_arrays("Fashion-MNIST, logistic", X, y, proba, 1)


def main() -> None:
    parsed = arguments(__doc__, fashion={"help": IDX_HELP.format("Fashion-MNIST")})
    header = [
        "work",
        "last release, seconds",
        "seconds",
        "ratio",
        "last release, peak MB",
        "peak MB",
    ]
    table("Median seconds", header, rows(parsed.fashion, parsed.quick))


if __name__ == "__main__":
    main()

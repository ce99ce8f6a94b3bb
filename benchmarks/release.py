"""Time and memory of the default call, beside the last release in the same run."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from mlflow_gof import gof_test

from . import scenarios
from .datasets import IDX_HELP, images
from .harness import arguments, in_new_process, in_release, peak_megabytes, seconds, table
from .speed import HARD


def measure(path: Path, repeats: int) -> tuple[float, int]:
    with np.load(path) as arrays:
        call = partial(gof_test, arrays["X"], arrays["y"], arrays["proba"])
    return median(seconds(call)[0] for _ in range(repeats)), peak_megabytes()


def side_by_side(name: str, X: Any, y: Any, proba: Any, repeats: int) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "rows.npz"), X=X, y=y, proba=proba)
        # In turns, since a machine's speed drifts.
        turns = [
            [run(measure, path, repeats) for run in (in_release, in_new_process)]
            for _ in range(5 if len(y) > 1000 else 1)
        ]
    (old, old_peak), (new, peak) = np.median(turns, axis=0)
    return [name, f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}", int(old_peak), int(peak)]


def rows(folder: str | None, quick: bool) -> Iterator[list[Any]]:
    models = {
        "wrong": HARD,
        "correct": scenarios.correct(20),
        "faintly wrong": scenarios.temperature(1.12, n_features=20),
    }
    cells = [(10_000, name, 5) for name in models] + [(10**6, name, 1) for name in list(models)[:2]]
    for n, name, repeats in [(300, "wrong", 1)] if quick else cells:
        s = models[name](n, np.random.default_rng(0))
        yield side_by_side(f"{n:,} x 20, {name}", s.X, s.y, s.proba, repeats)
    if not quick:
        train, (X, y) = images("Fashion-MNIST", folder, quick)
        proba = LogisticRegression().fit(*train).predict_proba(X)
        yield side_by_side("Fashion-MNIST, logistic", X, y, proba, 1)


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

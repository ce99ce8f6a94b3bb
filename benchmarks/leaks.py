"""How often a column recorded after the outcome is left out, and how often an honest one is."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from mlflow_gof.holdout.leaks import leaking_columns

from . import scenarios
from .datasets import real_table, tabular_model
from .harness import arguments, table, trials


def lost(X: pd.DataFrame, y: np.ndarray, proba: np.ndarray) -> np.ndarray:
    """Every column is a suspect, as in a table with no model."""
    return np.isin(range(X.shape[1]), leaking_columns(X, range(X.shape[1]), y, proba))


def caught(rate: float, n: int, count: int) -> list[Any]:
    def trial(rng: np.random.Generator, seed: int) -> np.ndarray:
        s = scenarios.rare_event(rate)(n, rng)
        return lost(pd.DataFrame(scenarios.after_the_outcome(s.y, rng)), s.y, s.proba)

    shares = trials(f"leaks {rate} {n}", count, trial).mean(axis=0)
    return [f"{rate:.0%}", n, *(f"{share:.2f}" for share in shares)]


def simulated(shift: float, slope: float, count: int) -> list[Any]:
    def share(n: int) -> float:
        def trial(rng: np.random.Generator, seed: int) -> bool:
            s = scenarios.honest_columns(n, shift, slope, rng)
            return lost(s.X, s.y, s.proba).any()

        return trials(f"honest {shift} {slope} {n}", count, trial).mean()

    return [f"logit {shift:+g}, missed slope {slope:g}", *map(share, (200, 2000, 20_000))]


def real(name: str, count: int) -> list[Any]:
    """The model knows two columns, so every other has something to add."""
    X, y = real_table(name)
    known = X.select_dtypes("number").iloc[:, :2]
    proba = tabular_model(LogisticRegression()).fit(known, y).predict_proba(known)

    def share(n: int) -> float:
        def trial(rng: np.random.Generator, seed: int) -> bool:
            rows = rng.permutation(len(y))[:n]
            return lost(X.iloc[rows], y[rows], proba[rows]).any()

        return trials(f"honest {name} {n}", count, trial).mean() if n <= len(y) else np.nan

    return [name, *map(share, (200, 2000, 20_000))]


def main() -> None:
    count = 1 if arguments(__doc__).quick else 200
    kinds = list(scenarios.after_the_outcome(np.ones(1), np.random.default_rng(0)))
    cells = [(0.2, 300), (0.2, 3000), (0.5, 3000), (0.01, 30_000)]
    table("Leaks left out", ["events", "rows", *kinds], (caught(*c, count) for c in cells))
    rows = [simulated(*cell, count) for cell in product((0, -5), (1, 3))]
    rows += [real(name, count) for name in ("credit_data", "mlc_churn", "flights")]
    table("Honest tables that lose a column", ["table", "200 rows", "2,000", "20,000"], rows)


if __name__ == "__main__":
    main()

"""Misfits drawn at random, so that no test can be tuned to a list of them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .scenarios import Sample, draw

_NUMBERS, _LEVELS = 8, 6


def random_misfit(n_rows: int, rng: np.random.Generator, size: float = 0.4) -> Sample:
    """The model's logit lacks 1 to 20 terms, which together have a standard deviation of size."""
    numbers, levels = rng.standard_normal((n_rows, _NUMBERS)), rng.integers(_LEVELS, size=n_rows)
    logits = numbers @ rng.normal(0, 0.4, _NUMBERS) + rng.normal(0, 0.4, _LEVELS)[levels]
    error = sum(_term(numbers, levels, logits, rng) for _ in range(rng.choice([1, 2, 5, 20])))
    X = pd.DataFrame(numbers).add_prefix("x").assign(kind=pd.Categorical(levels))
    return draw(X, logits, logits + size * error / np.std(error), rng)


def _term(
    numbers: np.ndarray, levels: np.ndarray, logits: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    a, b = numbers[:, rng.choice(_NUMBERS, 2, replace=False)].T
    cuts, by_level = rng.uniform(-1, 1, 2), rng.standard_normal(_LEVELS)[levels]
    kinds = [
        logits,
        a,
        a * b,
        a > cuts[0],
        (a > cuts[0]) & (b > cuts[1]),
        np.cos(1.5 * a + 3 * cuts[0]),
        by_level,
        by_level * a,
    ]
    term = kinds[rng.integers(len(kinds))].astype(float)
    return rng.normal() * (term - term.mean()) / max(term.std(), 1e-9)

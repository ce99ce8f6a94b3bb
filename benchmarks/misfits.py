"""Misfits drawn at random, so that no test can be tuned to a list of them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .scenarios import Sample, draw

_NUMBERS, _LEVELS = 8, 6
FAMILIES = [
    "temperature",
    "slope",
    "product",
    "step",
    "corner",
    "corner with a level",
    "bump",
    "wave",
    "levels",
    "slopes by level",
]


def random_misfit(
    n_rows: int, rng: np.random.Generator, size: float = 0.4, family: str | None = None
) -> Sample:
    """The model's logit lacks terms that together have a standard deviation of ``size``.

    There is one term of the ``family``, or else 1 to 20 of any families.
    """
    numbers, levels = rng.standard_normal((n_rows, _NUMBERS)), rng.integers(_LEVELS, size=n_rows)
    logits = numbers @ rng.normal(0, 0.4, _NUMBERS) + rng.normal(0, 0.4, _LEVELS)[levels]
    families = [family] if family else rng.choice(FAMILIES, rng.choice([1, 2, 5, 20]))
    error = sum(_term(name, numbers, levels, logits, rng) for name in families)
    X = pd.DataFrame(numbers).add_prefix("x").assign(kind=pd.Categorical(levels))
    return draw(X, logits, logits + size * error / np.std(error), rng)


def _term(
    family: str,
    numbers: np.ndarray,
    levels: np.ndarray,
    logits: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    a, b = (numbers[:, rng.choice(_NUMBERS, 2, replace=False)] * rng.choice([-1, 1], 2)).T
    cuts, by_level = rng.uniform(-1, 1, 2), rng.standard_normal(_LEVELS)[levels]
    terms = [
        logits,
        a,
        a * b,
        a > cuts[0],
        (a > cuts[0]) & (b > cuts[1]),
        (a > cuts[0]) & (levels == rng.integers(_LEVELS)),
        np.exp(-(((a - cuts[0]) / rng.uniform(0.25, 0.8)) ** 2) / 2),
        np.cos(rng.uniform(1, 4) * a + np.pi * cuts[0]),
        by_level,
        by_level * a,
    ]
    term = terms[FAMILIES.index(family)].astype(float)
    return rng.normal() * (term - term.mean()) / max(term.std(), 1e-9)


def planted(shape: str, n_rows: int, rng: np.random.Generator) -> Sample:
    """A linear model of ten columns, which misses one fixed ``"corner"`` or ``"wave"``."""
    X = rng.standard_normal((n_rows, 10))
    logits = X[:, 0] + 0.5 * X[:, 1] - 0.5 * X[:, 2]
    corner = -1.3 * ((X[:, 6] > 0.5) & (X[:, 7] < -0.5))
    return draw(
        X, logits, logits + (corner if shape == "corner" else 0.45 * np.sin(3 * X[:, 8])), rng
    )

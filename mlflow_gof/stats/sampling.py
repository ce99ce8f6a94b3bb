"""Random folds and synthetic labels."""

from __future__ import annotations

import numpy as np

_STREAMS = (
    "folds",
    "halves",
    "draws",
    "ties",
    "fits",
    "findings",
    "monitor",
    "repair",
    "exact",
    "trials",
    "leaks",
    "drivers",
    "pilot",
)
_RARE_SHARE = 0.02  # of a sample, which the rarer classes may have between them
_MOST_SPARED = 20  # classes


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """An independent generator per purpose, so that no step's draws shift another's.

    None of them equals ``default_rng(seed)``, with which the user may have simulated the labels.
    """
    key = (0x60F, _STREAMS.index(purpose), index)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def assign_folds(
    n_rows: int, n_folds: int, groups: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """A random fold for each row, blind to labels and row order. A group stays together."""
    if groups is None:
        return rng.permutation(n_rows) % n_folds
    distinct, index = np.unique(groups, return_inverse=True)
    return (rng.permutation(len(distinct)) % n_folds)[index]


def subsample(rows: np.ndarray, limit: int, rng: np.random.Generator) -> np.ndarray:
    """At most ``limit`` of the rows, in their order."""
    return rows if len(rows) <= limit else np.sort(rng.choice(rows, limit, replace=False))


def keeping_rates(counts: np.ndarray, limit: int) -> np.ndarray | None:
    """The share of each class to keep, if a plain sample of ``limit`` rows would starve one.

    >>> keeping_rates(np.array([999_000, 1000]), 10_000).tolist()
    [0.01, 0.2]
    """
    if not 1 < len(counts) <= _MOST_SPARED:
        return None
    plain, quota = limit / counts.sum(), _RARE_SHARE * limit / (len(counts) - 1)
    rates = np.minimum(1, quota / np.maximum(counts, 1))
    return np.maximum(rates, plain) if (rates[counts > 0] > plain).any() else None

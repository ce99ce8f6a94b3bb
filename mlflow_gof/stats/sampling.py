"""Seeded random streams, random folds and subsamples."""

from __future__ import annotations

import numpy as np

# A purpose's position is part of its seed. Add new ones at the end, or seeded results change.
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
    "smoothing",
    "training",
    "differences",
    "seen",
    "cv",
)
# The rarer classes may fill this share of a subsample between them. More would help to learn about
# them, but make the weights less even. With more than _MOST_SPARED classes each quota would be
# tiny, so the sample is a plain one.
_RARE_SHARE = 0.02
_MOST_SPARED = 20  # classes


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Return an independent generator for a purpose, so that no step's draws shift another's.

    None of them equals ``default_rng(seed)``, with which the user may have simulated the labels.
    """
    key = (0x60F, _STREAMS.index(purpose), index)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def assign_folds(
    n_rows: int, n_folds: int, groups: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Give each row a random fold, whatever its label or position. A group stays in one fold.

    ``groups`` and the result have shape (rows,).
    """
    if groups is None:
        return rng.permutation(n_rows) % n_folds
    distinct, index = np.unique(groups, return_inverse=True)
    return (rng.permutation(len(distinct)) % n_folds)[index]


def subsample(rows: np.ndarray, limit: int, rng: np.random.Generator) -> np.ndarray:
    """Return a random sample of at most ``limit`` of the rows, in their order."""
    return rows if len(rows) <= limit else np.sort(rng.choice(rows, limit, replace=False))


def keeping_rates(counts: np.ndarray, limit: int) -> np.ndarray | None:
    """Return the share of each class to keep, or ``None`` if a plain sample will do.

    ``counts`` and the result have shape (classes,). A class's rate is the larger of the plain rate,
    ``limit / rows``, and ``min(1, quota / count)``.

    >>> keeping_rates(np.array([999_000, 1000]), 10_000).tolist()
    [0.01, 0.2]
    """
    if not 1 < len(counts) <= _MOST_SPARED:
        return None
    plain, quota = limit / counts.sum(), _RARE_SHARE * limit / (len(counts) - 1)
    rates = np.minimum(1, quota / np.maximum(counts, 1))
    return np.maximum(rates, plain) if (rates[counts > 0] > plain).any() else None

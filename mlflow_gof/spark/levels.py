"""Fixed score levels and keyed random numbers, for rows that are never in one place.

Scores cut into bins chosen without labels are a distinguisher too, so the test stays valid.
"""

from __future__ import annotations

import numpy as np

_EDGES = 1023
N_LEVELS = 2 * _EDGES + 1
# Ties are broken at random into this many sub-levels, which leaves out 1/256 of that variance.
TIE_LEVELS = 16


def bin_edges(scores: np.ndarray, proba: np.ndarray | None) -> np.ndarray:
    """Quantiles of a sample's scores, weighted mostly as the model's labels would fall."""
    order = np.argsort(scores, axis=None)
    weights = np.ones(scores.size) if proba is None else proba.ravel() + 0.1 / scores.shape[1]
    cumulative = np.cumsum(weights[order])
    shares = np.arange(1, _EDGES + 1) / (_EDGES + 1)
    return np.unique(scores.ravel()[order[np.searchsorted(cumulative, shares * cumulative[-1])]])


def to_levels(scores: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each edge has a level of its own, so a score that many rows share keeps its exact rank."""
    below = np.searchsorted(edges, scores)
    return 2 * below + (edges[np.minimum(below, len(edges) - 1)] == scores)


def with_ties_broken(levels: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    return levels * TIE_LEVELS + (uniforms * TIE_LEVELS).astype(np.intp)


def hashed_uniforms(keys: np.ndarray, purpose: int) -> np.ndarray:
    """A uniform number per 64-bit key and purpose, by the SplitMix64 finaliser."""
    bits = keys.astype(np.int64).view(np.uint64) + np.uint64(
        (purpose + 1) * 0x9E3779B97F4A7C15 % 2**64
    )
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53

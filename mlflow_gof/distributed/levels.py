"""Fixed score levels and keyed random numbers, for rows that are never in one place.

With sorted edges ``e``, a score gets level ``2k`` if it lies between ``e[k - 1]`` and ``e[k]``, and
``2k + 1`` if it equals ``e[k]``. The rank-sum statistic then needs only histograms of levels, which
add up over blocks. Scores cut into bins chosen without labels are a distinguisher too, so the test
stays valid. The scheme is this project's own.
"""

from __future__ import annotations

import numpy as np

from ..stats.binning import bin_of, even_shares, weighted_quantiles

# More edges lose less AUC to ties, and make larger histograms.
_EDGES = 1023
N_LEVELS = 2 * _EDGES + 1
# Ties are broken at random into this many sub-levels, which leaves out 1/256 of that variance.
TIE_LEVELS = 16


def bin_edges(scores: np.ndarray, proba: np.ndarray | None) -> np.ndarray:
    """Return quantiles of a sample's scores, weighted mostly as the model's labels would fall.

    Both arrays are (rows, classes). A score's weight is ``P + 0.1 / classes``, so that labels which
    the model thinks unlikely get some edges too.
    """
    weights = np.ones(scores.size) if proba is None else proba.ravel() + 0.1 / scores.shape[1]
    return np.unique(weighted_quantiles(scores.ravel(), even_shares(_EDGES + 1), weights))


def to_levels(scores: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return each score's level, in the shape of ``scores``.

    Each edge has a level of its own, so a score that many rows share keeps its exact rank.
    """
    below = bin_of(scores, edges)
    return 2 * below + (edges[np.minimum(below, len(edges) - 1)] == scores)


def with_ties_broken(levels: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Split each level at random into ``TIE_LEVELS``. Both arrays are (rows,)."""
    return levels * TIE_LEVELS + (uniforms * TIE_LEVELS).astype(np.intp)


def hashed_uniforms(keys: np.ndarray, purpose: int) -> np.ndarray:
    """Return a number in [0, 1) for each of the (rows,) 64-bit keys, which differs by ``purpose``.

    The shifts and multipliers are SplitMix64's (Steele, Lea and Flood, 2014, "Fast splittable
    pseudorandom number generators").
    """
    bits = keys.astype(np.int64).view(np.uint64) + np.uint64(
        (purpose + 1) * 0x9E3779B97F4A7C15 % 2**64
    )
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53

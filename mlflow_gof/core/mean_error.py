"""A lower bound on how far the probabilities are from the truth on the average row.

For any set A of classes, ``truth(A) - model(A)`` is at most the total variation distance. So the
mean of ``1[label in A] - model(A)`` is too, if A was chosen without the row's label. Here A holds
the classes that the distinguisher finds underrated on the row, and::

    error_min = max(0, mean(1[label in A] - model(A)) - z * standard_error)

This bound is this project's own.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from ..stats.sums import Mean
from ..stats.tails import margin


def excesses(scores: np.ndarray, proba: np.ndarray, is_sampled: bool) -> np.ndarray:
    """Return ``1[label in A] - model(A)`` for each row and possible label, as (rows, classes).

    ``scores`` and the model's probabilities ``proba`` have that shape too. A holds the classes
    that score below the row's mean score.
    """
    # A must not depend on a sampled label, since that label then stands in for the model.
    typical = scores.mean(axis=1) if is_sampled else np.einsum("ij,ij->i", proba, scores)
    is_low = scores < typical[:, None]
    # For a model that is sure of a class, the mean is that class's score, and may be the lowest.
    is_low |= (scores == scores.min(axis=1, keepdims=True)) & (np.ptp(scores, axis=1) > 0)[:, None]
    return is_low - np.einsum("ij,ij->i", proba, is_low)[:, None]


def lowest_error(excess: Mean, alpha: float, freedom: float, inflation: float) -> float:
    """Return ``error_min`` from the mean excess, whose variance is multiplied by ``inflation``."""
    error = excess.standard_error * sqrt(inflation)
    return max(0.0, excess.value - margin(error, alpha, freedom))

"""A rare class among many, held to its own scale as a rare event among two is."""

from __future__ import annotations

import numpy as np

_MOST_WATCHED = 50
_RARE = 0.5  # a class's tolerance over the table's
LARGEST_DEFAULT = 0.02
_SHARE_OF_UNCERTAINTY = 0.1
_SMALLEST_DEFAULT = 1e-9  # for a model that is sure of every row


def class_uncertainties(proba: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each class's summed uncertainty, were it one of two."""
    return 2 * (weights @ proba - np.einsum("i,ij,ij->j", weights, proba, proba))


def class_tolerances(proba: np.ndarray, weights: np.ndarray | None = None) -> dict[int, float]:
    """Of the classes whose errors the table's tolerance could hide. No label has a say."""
    if proba.shape[1] <= 2:
        return {}
    own = np.ones(len(proba)) if weights is None else weights
    by_class = class_uncertainties(proba, own) / own.sum()
    limit = _RARE * scaled_tolerance(float(np.average(uncertainties(proba), weights=own)))
    rarest = np.argsort(by_class, kind="stable")[:_MOST_WATCHED]
    return {int(k): delta for k in rarest if (delta := scaled_tolerance(by_class[k])) < limit}


def uncertainties(proba: np.ndarray) -> np.ndarray:
    """Each row's chance that two labels drawn from the model differ."""
    return np.maximum(1 - np.einsum("ij,ij->i", proba, proba), 0)


def scaled_tolerance(uncertainty: float) -> float:
    """A misfit is at most the total variation distance, so rare events keep it small.

    >>> scaled_tolerance(0.4), round(scaled_tolerance(2 * 0.01 * 0.99), 6)
    (0.02, 0.00198)
    """
    return min(LARGEST_DEFAULT, max(_SMALLEST_DEFAULT, _SHARE_OF_UNCERTAINTY * uncertainty))

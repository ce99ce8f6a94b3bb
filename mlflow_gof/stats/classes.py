"""A rare class among many, held to its own scale as a rare event among two is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .tolerance import scaled_tolerance, uncertainties

_MOST_WATCHED = 50
_RARE = 0.5  # a class's tolerance over the table's


@dataclass(frozen=True)
class ClassMisfit:
    """Of one class against all others."""

    label: Any
    delta_min: float
    delta: float
    observed: float  # rates
    predicted: float

    @property
    def reject(self) -> bool:
        return self.delta_min > self.delta


def class_doubts(proba: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each class's summed uncertainty, were it one of two."""
    return 2 * (weights @ proba - np.einsum("i,ij,ij->j", weights, proba, proba))


def class_tolerances(proba: np.ndarray, weights: np.ndarray | None = None) -> dict[int, float]:
    """Of the classes whose errors the table's tolerance could hide. No label has a say."""
    if proba.shape[1] <= 2:
        return {}
    own = np.ones(len(proba)) if weights is None else weights
    doubts = class_doubts(proba, own) / own.sum()
    limit = _RARE * scaled_tolerance(float(np.average(uncertainties(proba), weights=own)))
    rarest = np.argsort(doubts, kind="stable")[:_MOST_WATCHED]
    return {int(k): delta for k in rarest if (delta := scaled_tolerance(doubts[k])) < limit}


def class_shares(scores: np.ndarray, proba: np.ndarray, classes: Any) -> np.ndarray:
    """(classes, rows, 2) shares of the class's misfit, on a row without and with that label.

    Their mean is at most half of the mean error of its probability, and so at most its misfit.
    """
    typical = np.einsum("ij,ij->i", proba, scores)[:, None]
    signs, chances = np.sign(typical - scores[:, classes]).T / 2, proba[:, classes].T
    return np.stack([-signs * chances, signs * (1 - chances)], axis=-1)

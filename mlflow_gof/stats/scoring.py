"""Proper scores, and the paired test that says which of two models is closer to the truth."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np

from .ranks import pick
from .readouts import critical_value, sum_by_group, upper_tail

_SMALLEST_PROBABILITY = 1e-15
_SAME_MODEL = 1e-6  # losses this close differ by rounding alone


def log_losses(proba: np.ndarray) -> np.ndarray:
    """The loss for every row and possible label. Zeros are lifted, so that it stays finite."""
    return -np.log(np.maximum(proba, _SMALLEST_PROBABILITY))


def brier_losses(proba: np.ndarray) -> np.ndarray:
    """The loss for every row and possible label; halved for two classes, as in scikit-learn."""
    losses = np.einsum("ij,ij->i", proba, proba)[:, None] + 1 - 2 * proba
    return losses / 2 if proba.shape[1] == 2 else losses


def mean_scores(proba: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    return {
        "accuracy": float(np.mean(proba.argmax(axis=1) == labels)),
        "log_loss": float(log_losses(pick(proba, labels)).mean()),
        "brier": float(pick(brier_losses(proba), labels).mean()),
    }


@dataclass(frozen=True)
class Gain:
    """How much lower one model's mean loss is than another's, on the same rows."""

    mean: float
    standard_error: float
    degrees_of_freedom: int

    @property
    def p_value(self) -> float:
        """One-sided, against no gain."""
        return upper_tail(self.mean, self.standard_error, self.degrees_of_freedom)

    def margin(self, alpha: float) -> float:
        return critical_value(alpha, self.degrees_of_freedom) * self.standard_error


def paired_gain(
    gains: np.ndarray, null: np.ndarray, labels: np.ndarray, groups: np.ndarray | None
) -> Gain:
    """``gains`` has a value per row and possible label; labels drawn from ``null`` give no gain.

    The variance under ``null`` is a floor: a holdout that meets no rare event would otherwise
    show a gain with next to no variance.
    """
    observed = pick(gains, labels)
    units = sum_by_group(observed - observed.mean(), groups)
    if np.abs(gains).max() < _SAME_MODEL:
        return Gain(0.0, 0.0, len(units) - 1)
    centred = gains - np.einsum("ij,ij->i", null, gains)[:, None]
    floor = float(np.einsum("ij,ij,ij->", null, centred, centred))
    total_variance = max(float(units @ units) * len(units) / (len(units) - 1), floor)
    return Gain(float(observed.mean()), sqrt(total_variance) / len(labels), len(units) - 1)


def brier_gain(
    proba: np.ndarray, other: np.ndarray, labels: np.ndarray, groups: np.ndarray | None
) -> Gain:
    """The gain of ``proba`` over ``other``. If the truth is midway they are equally good."""
    gains = brier_losses(other) - brier_losses(proba)
    return paired_gain(gains, (proba + other) / 2, labels, groups)


def rank_models(
    probas: list[np.ndarray], labels: np.ndarray, groups: np.ndarray | None, alpha: float
) -> tuple[int | None, list[Gain]]:
    """The winner, if there is one, and the leader's gain over each model.

    A winner beats every other model at ``alpha / len(probas)``. Any one of them could have led
    by chance, so a model that is not the best is named with probability at most ``alpha``.
    """
    leader = int(np.argmin([pick(brier_losses(proba), labels).mean() for proba in probas]))
    gains = [brier_gain(probas[leader], proba, labels, groups) for proba in probas]
    p_values = [gain.p_value for k, gain in enumerate(gains) if k != leader]
    return leader if p_values and max(p_values) < alpha / len(probas) else None, gains

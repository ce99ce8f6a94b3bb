"""Logits and likelihoods of the logistic and softmax links.

Logits and targets have shape (rows, width). Two classes have width 1, which holds the log odds of
the second. More have a column per class, which holds its log probability up to a constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.special import expit

# A numerical guard that keeps the learner's logits finite. The statistic uses probabilities as they
# are.
SMALLEST_PROBABILITY = 1e-12
# A reference's disagreement with the model is clipped here, in logits, so that a few probabilities
# near 0 or 1 do not decide its weight.
_LARGEST_DISAGREEMENT = 4.0


def to_logits(proba: np.ndarray) -> np.ndarray:
    """Return the (rows, width) logits of (rows, classes) probabilities."""
    logs = np.log(np.maximum(proba, SMALLEST_PROBABILITY))
    return (logs[:, 1:] - logs[:, :1] if proba.shape[1] == 2 else logs).astype(np.float32)


def disagreements(references: Sequence[np.ndarray], proba: np.ndarray) -> np.ndarray | None:
    """Return each reference's logits less the model's, as (references, rows, width), or None.

    Each reference holds (rows, classes) log probabilities. With more than two classes, the
    differences are centred under ``proba`` before they are clipped.
    """
    if not len(references):
        return None
    differences = np.array(references) - np.log(np.maximum(proba, SMALLEST_PROBABILITY))
    if proba.shape[1] == 2:
        differences = np.diff(differences)
    else:
        differences -= np.einsum("kij,ij->ki", differences, proba)[:, :, None]
    return np.clip(differences, -_LARGEST_DISAGREEMENT, _LARGEST_DISAGREEMENT, dtype=np.float32)


def to_targets(labels: np.ndarray, width: int) -> np.ndarray:
    """Return the (rows, width) indicators of (rows,) class numbers."""
    classes = np.array([1]) if width == 1 else np.arange(width)
    return (labels[:, None] == classes).astype(np.float32)


def expected_targets(logits: np.ndarray) -> np.ndarray:
    """Return the (rows, width) probabilities that the targets are 1."""
    if logits.shape[1] == 1:
        return expit(logits)
    weights = _exp(logits - logits.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def log_proba(logits: np.ndarray) -> np.ndarray:
    """Return the (rows, classes) log probabilities of (rows, width) logits."""
    if logits.shape[1] == 1:
        return np.hstack([np.zeros_like(logits), logits]) - _log_normaliser(logits)
    return logits - _log_normaliser(logits)


@dataclass(frozen=True)
class Targets:
    """The labels as (rows, width) indicators, with the rows' weights if they have any."""

    values: np.ndarray
    weights: np.ndarray | None = None  # (rows, 1)

    def take(self, rows: np.ndarray | slice) -> Targets:
        return Targets(self.values[rows], None if self.weights is None else self.weights[rows])

    def weighted(self, by_row: np.ndarray) -> np.ndarray:
        return by_row if self.weights is None else by_row * self.weights

    def residuals(self, logits: np.ndarray) -> np.ndarray:
        """Return the weighted residuals ``w (y - q)``, where ``q`` comes from ``logits``."""
        return self.weighted(self.values - expected_targets(logits))


def total_loss(logits: np.ndarray, targets: Targets) -> float:
    """Return the negative log likelihood, weighted and summed over rows."""
    at_label = np.einsum("ij,ij->i", logits, targets.values)[:, None]
    return float(np.sum(targets.weighted(_log_normaliser(logits) - at_label), dtype=float))


def best_step(logits: np.ndarray, shift: np.ndarray, targets: Targets, longest: float) -> float:
    """Return the ``t <= longest`` that about minimises the loss of ``logits + t * shift``.

    ``shift`` is a Newton step of shape (rows, width), whose length can be far off for a badly wrong
    model. The search is on the scale of ``log t``.
    """

    def loss(log_size: float) -> float:
        return total_loss(logits + np.float32(np.exp(log_size)) * shift, targets)

    if longest == 1.0 and loss(0.0) <= loss(-0.2):
        return 1.0
    bounds = (-10.0, np.log(longest))
    best = optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.03})
    return float(np.exp(best.x))


def _log_normaliser(logits: np.ndarray) -> np.ndarray:
    """Return the (rows, 1) log of the softmax's denominator, without overflow."""
    if logits.shape[1] == 1:
        return np.maximum(logits, 0) + np.log1p(_exp(-np.abs(logits)))
    top = logits.max(axis=1, keepdims=True)
    return top + np.log(_exp(logits - top).sum(axis=1, keepdims=True))


def _exp(values: np.ndarray) -> np.ndarray:
    # The floor avoids subnormal numbers, on which arithmetic is many times slower.
    return np.exp(np.maximum(values, -40.0))

"""Sampling weights: a row of weight w stands for w rows of the population."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Weights:
    """Each is its class's mean weight times what is left, since it may depend on the label."""

    rows: np.ndarray
    by_class: np.ndarray
    within: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, labels: np.ndarray, n_classes: int, rescaled: bool = True
    ) -> Weights:
        values = values / values.mean() if rescaled else values
        counts = np.bincount(labels, minlength=n_classes)
        by_class = np.where(counts, np.bincount(labels, values, n_classes), 1) / counts.clip(1)
        return cls(values, by_class, values / by_class[labels])

    def take(self, rows: np.ndarray | slice) -> Weights:
        return Weights(self.rows[rows], self.by_class, self.within[rows])

    def for_floor(self, proba: np.ndarray) -> np.ndarray:
        """What a squared term counts for, by row and label, were labels drawn from ``proba``."""
        return proba * self.by_class * (self.rows * self.within)[:, None]

    @property
    def effective_rows(self) -> float:
        """Kish's, for what the classes' weights do not explain."""
        return float(self.within.sum() ** 2 / (self.within @ self.within))


def among_kept_rows(proba: np.ndarray, by_class: np.ndarray) -> np.ndarray:
    """The labels' law in a sample that keeps each class at its own rate."""
    tilted = proba / by_class
    return tilted / tilted.sum(axis=1, keepdims=True)


def of_rows(weights: Weights | None, rows: Any = slice(None)) -> np.ndarray | None:
    return None if weights is None else weights.rows[rows]

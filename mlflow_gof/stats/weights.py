"""Sampling weights: a row of weight w stands for w rows of the population.

A weight may depend on the label, as when negatives were downsampled. So it is split in two::

    w[i] = by_class[y[i]] * within[i]

This gives the weight that a row would have had with another label. The split is this project's own.
The effective number of rows is from Kish (1965), "Survey Sampling".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Weights:
    """The rows' sampling weights, and their split into a part by class and a part within it.

    ``rows`` and ``within`` are (rows,). ``by_class`` is each class's mean weight, (classes,).
    """

    rows: np.ndarray
    by_class: np.ndarray
    within: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, labels: np.ndarray, n_classes: int, rescaled: bool = True
    ) -> Weights:
        """Split the (rows,) weights ``values``, first scaled to a mean of 1 if ``rescaled``."""
        values = values / values.mean() if rescaled else values
        counts = np.bincount(labels, minlength=n_classes)
        by_class = np.where(counts, np.bincount(labels, values, n_classes), 1) / counts.clip(1)
        return cls(values, by_class, values / by_class[labels])

    def take(self, rows: np.ndarray | slice) -> Weights:
        return Weights(self.rows[rows], self.by_class, self.within[rows])

    def for_floor(self, proba: np.ndarray) -> np.ndarray:
        """Return the (rows, classes) weights of squared terms, for labels drawn from ``proba``.

        Entry ``[i, c]`` is ``proba[i, c] * w[i] * by_class[c] * within[i]``: the chance of label
        ``c``, the row's weight, and the weight that it would have with that label.
        """
        return proba * self.by_class * (self.rows * self.within)[:, None]

    @property
    def effective_rows(self) -> float:
        """Kish's effective number of rows, ``sum(within)^2 / sum(within^2)``.

        It leaves the classes' weights out.
        """
        return float(self.within.sum() ** 2 / (self.within @ self.within))


def among_kept_rows(proba: np.ndarray, by_class: np.ndarray) -> np.ndarray:
    """Return the probabilities in a sample that keeps class ``c`` at rate ``1 / by_class[c]``.

    ``proba`` and the result are (rows, classes).
    """
    tilted = proba / by_class
    return tilted / tilted.sum(axis=1, keepdims=True)


def of_rows(weights: Weights | None, rows: Any = slice(None)) -> np.ndarray | None:
    """Return the chosen rows' weights as a plain array, or ``None`` if there are no weights."""
    return None if weights is None else weights.rows[rows]

"""What a distinguisher is: the public protocol, and the form that the test runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..holdout.holdout import Holdout


@runtime_checkable
class Distinguisher(Protocol):
    """A learner that tells labels drawn from the model from real ones.

    The object is deep-copied for each fit. ``X`` holds rows of the features as you passed them.
    Labels are column numbers of ``proba``, which is ``None`` for a model that only samples.
    """

    def fit(
        self,
        X: Any,
        y: np.ndarray,
        y_synthetic: np.ndarray,
        proba: np.ndarray | None,
        rng: np.random.Generator,
    ) -> Any:
        """Learn from the training rows.

        Parameters
        ----------
        X : table, array or sparse matrix
            The training rows' features.
        y, y_synthetic : array of shape (rows,)
            The real labels, and labels drawn from the model, as column numbers of ``proba``.
        proba : array of shape (rows, classes), or None
            The model's probabilities.
        rng : numpy.random.Generator
            The source of any randomness, so that the same seed gives the same numbers.

        Notes
        -----
        If the rows have ``sample_weights`` and this method has a parameter ``sample_weight``, it
        gets them as an array of shape (rows,). The return value is ignored.
        """

    def score_labels(self, X: Any, proba: np.ndarray | None) -> np.ndarray:
        """Score how synthetic each label would look on each row.

        Parameters
        ----------
        X : table, array or sparse matrix
            The held-out rows' features.
        proba : array of shape (rows, classes), or None
            The model's probabilities.

        Returns
        -------
        array of shape (rows, classes)
            High where that label would look drawn from the model, and low where it would look real.
        """


@dataclass(frozen=True)
class Scored:
    """A fitted distinguisher's scores on some rows, and its estimate of the truth, if any."""

    scores: np.ndarray  # (rows, classes)
    log_ratio: np.ndarray | None = None  # log P - log Q, from a learner that estimates the truth Q
    # Maps any rows' P to log P - log Q, for a Q that sees no features.
    recalibrated: Callable[[np.ndarray], np.ndarray] | None = None
    reference_weights: np.ndarray | None = None  # how far Q moves towards each reference


class Scorer(Protocol):
    """A fitted distinguisher, in the form that the test calls."""

    def __call__(
        self, features: Any, proba: np.ndarray | None, references: Sequence[np.ndarray] = ()
    ) -> Scored:
        """Score each class on each row. Only the default learner reads the references' logs."""


@dataclass(frozen=True)
class Procedure:
    """A function that fits a distinguisher, and the limits on how it is run.

    Its scorer is never shown a held-out label of either kind.
    """

    fit: Callable[[Holdout, np.random.Generator], Scorer]
    # Users' code and liblinear may share global state, so only our own learners run in threads.
    thread_safe: bool = False
    max_training_rows: int = 2**62

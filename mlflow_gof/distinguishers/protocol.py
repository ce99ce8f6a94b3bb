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
        """Learn from the training rows. Take any randomness from ``rng``."""

    def score_labels(self, X: Any, proba: np.ndarray | None) -> np.ndarray:
        """Return (rows, classes) scores: high where that label would look synthetic."""


@dataclass(frozen=True)
class Scored:
    scores: np.ndarray  # (rows, classes)
    log_ratio: np.ndarray | None = None  # log P - log Q, from a learner that estimates the truth Q
    # From any rows' P to the same, for a Q that sees no features.
    recalibrated: Callable[[np.ndarray], np.ndarray] | None = None
    reference_weights: np.ndarray | None = None  # how far Q moves towards each reference


class Scorer(Protocol):
    def __call__(
        self, features: Any, proba: np.ndarray | None, references: Sequence[np.ndarray] = ()
    ) -> Scored:
        """Score each class on each row. Only the default learner reads the references' logs."""


@dataclass(frozen=True)
class Procedure:
    """How to fit a distinguisher. Its scorer is never shown a held-out label of either kind."""

    fit: Callable[[Holdout, np.random.Generator], Scorer]
    # Users' code and liblinear may share global state, so only our own learners run in threads.
    thread_safe: bool = False
    max_training_rows: int = 2**62

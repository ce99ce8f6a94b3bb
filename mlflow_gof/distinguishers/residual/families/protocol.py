"""What a family of effects is given, and what it returns to the learner and to the exact test."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..binning import Binning
from ..effects import Effects
from ..link import Targets


class RowValues:
    """Values of shape (rows, width), with their sums by bin, which several families need."""

    def __init__(self, by_row: np.ndarray) -> None:
        self.by_row = by_row
        self._by_bin: np.ndarray | None = None

    def by_bin(self, bins: Binning) -> np.ndarray:
        """Return the (bins, width) sums. They are cached, so every call must pass the same bins."""
        if self._by_bin is None:
            self._by_bin = (bins.matrix @ self.by_row).astype(float)
        return self._by_bin


class CurrentFit:
    """The learner's fit ``q`` to targets ``y`` with weights ``w``, each of shape (rows, width).

    ``residuals`` holds ``w (y - q)``, and ``variances`` holds ``w q (1 - q)``. The width is 1 for
    two classes, and otherwise the number of classes. ``effects`` are those fitted so far.
    """

    def __init__(self, targets: Targets, expected: np.ndarray, effects: Effects) -> None:
        self.targets, self.expected, self.effects = targets, expected, effects
        self.residuals = RowValues(targets.weighted(targets.values - expected))
        self.variances = RowValues(targets.weighted(expected * (1 - expected)))


@dataclass(frozen=True)
class Proposal:
    """A posterior mean that a family offers as the learner's next step.

    The ``exp(log_evidence)`` of one family's proposals add up to its Bayes factor.
    """

    log_evidence: float
    effects: Effects
    is_shrunk: bool = False  # so many coefficients that a longer step would only fit noise


class NullEvent:
    """A class, or the model's first choice, with its (rows, 1) chances under the model."""

    def __init__(self, proba: np.ndarray, label: int | np.ndarray) -> None:
        self.label = np.broadcast_to(label, len(proba))[:, None]
        self.chances = np.take_along_axis(proba, self.label, axis=1).astype(np.float32)
        self.variances = RowValues(self.chances * (1 - self.chances))


@dataclass(frozen=True)
class Null:
    """The model's (rows, classes) probabilities, and the events that features are tried on."""

    proba: np.ndarray
    events: list[NullEvent]


class Draws:
    """Many vectors of labels, as (rows, draws), with each event's residuals in that shape."""

    def __init__(self, null: Null, labels: np.ndarray) -> None:
        self.labels = labels
        self.residuals = [RowValues((labels == e.label) - e.chances) for e in null.events]


Scanner = Callable[[Draws], np.ndarray]  # to the (draws,) log Bayes factors
EventScanner = Callable[[RowValues], np.ndarray]  # the same, from one event's residuals


class Family(Protocol):
    """A set of candidate effects with a prior, for use by the learner and the exact test."""

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        """Yield the next step for the learner, or nothing if the family does not apply."""

    def scanner(self, null: Null) -> Scanner | None:
        """Return the function that gives the exact test's log Bayes factors for drawn labels.

        It is prepared with no look at a label, and is None if the family does not apply.
        """

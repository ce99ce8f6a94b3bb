"""The one event that curves and calibration figures are about."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from ..config import Options
from ..data.labels import locate, plain
from ..holdout.holdout import Holdout
from ..holdout.totals import Totals
from ..outputs.lists import TOP_LABEL
from ..stats.arrays import pick
from ..stats.formatting import shortened
from ..stats.units import Units
from ..stats.weights import of_rows

# The first of two named classes is the event if its predicted rate is at most this. The gap below
# 1/2 keeps the choice stable on balanced data.
_RARER = 0.4


@dataclass(frozen=True)
class Event:
    """The event that is reported on: one of two classes, or that the first choice is right."""

    label: int | None  # None for the model's first choice on each row
    name: str

    @classmethod
    def of(cls, holdout: Holdout, options: Options) -> Event:
        """Choose the event for this holdout."""
        if len(holdout.classes) > 2:
            return cls(None, "the model's first choice")
        label = _class_of_interest(holdout, options)
        return cls(label, class_text(holdout.classes[label]))

    def rates(self, totals: Totals) -> list[float]:
        """Return the event's predicted rate and its observed rate."""
        if self.label is None:
            observed, predicted = totals.first_choice
        else:
            observed, predicted = totals.observed[self.label], totals.predicted[self.label]
        return [float(predicted) / totals.weight, float(observed) / totals.weight]

    def forecasts(self, holdout: Holdout) -> Forecasts:
        events, chances = events_of(holdout, self.label)
        return Forecasts(events, chances, holdout.units, of_rows(holdout.weights))


def events_of(
    holdout: Holdout, label: int | None, choosing: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return whether the event happened on each row, and the model's chance of it, as (rows,).

    With no ``label``, the event is that the first choice is right. The (rows, classes)
    probabilities ``choosing`` make that choice, if they are given.
    """
    proba = holdout.distribution()
    if label is None:
        first = (proba if choosing is None else choosing).argmax(axis=1)
        return first == holdout.labels, pick(proba, first)
    return holdout.labels == label, proba[:, label]


def _class_of_interest(holdout: Holdout, options: Options) -> int:
    """Return the position of the one of two classes that is the event.

    It is ``pos_label``, or else the larger number, a clearly rarer word, or the second class.
    """
    if holdout.classes[0] == TOP_LABEL:
        return 0
    named = int(locate([plain(options.pos_label)], holdout.classes)[0])
    if named >= 0:
        return named
    if all(isinstance(label, int | float) for label in holdout.classes):
        return int(np.argmax(holdout.classes))
    # Were it just the rarer, a balanced problem's intercept would change sign by chance.
    return int(np.average(holdout.distribution()[:, 0], 0, of_rows(holdout.weights)) > _RARER)


def class_text(label: Any) -> str:
    """Return a class as a sentence names it: a word as it is, and a number as ``class 1``."""
    return shortened(label) if isinstance(label, str) else f"class {label}"


@dataclass(frozen=True)
class Forecasts:
    """One event's outcomes, predicted chances and sampling weights, each of shape (rows,)."""

    events: np.ndarray
    chances: np.ndarray
    units: Units
    weights: np.ndarray | None

    @property
    def shares(self) -> np.ndarray:
        """Each row's share of the total weight."""
        weights = np.ones(len(self.events)) if self.weights is None else self.weights
        return weights / weights.sum()

    def logits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the logits, and a mask of the rows that have one. A chance of 0 or 1 has none."""
        has_logit = (self.chances > 0) & (self.chances < 1)
        return logit(np.where(has_logit, self.chances, 0.5)), has_logit

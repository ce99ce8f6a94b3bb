"""How many decisions change from one model to another, and which model is right on them.

For two classes, a row is flagged if the event's probability is over a threshold ``t``. The first
model's gain in net benefit is the mean of ``(y - t) (flagged by it - flagged by the second)``,
which at ``t = 1/2`` is half of its gain in accuracy. With more classes, a decision is the first
choice.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...holdout.holdout import Holdout
from ...stats.formatting import significant
from ...stats.scoring import Gain
from ...stats.sums import Mean
from ...stats.weights import of_rows
from ..events import Event

# An event this rare, or this nearly certain, is seldom acted on at 1/2, so its rate is tried too.
_RARE = 0.2


@dataclass(frozen=True)
class DecisionSums:
    """Counts of the decisions that change, which add up over parts of a table.

    Only ``changed`` and ``gain`` are weighted.

    Attributes
    ----------
    n_changed : int
        Rows on which the two models decide differently.
    n_first_right, n_second_right : int
        Those of them on which each model is right.
    n_newly_flagged, n_newly_flagged_events : int
        Rows that the first model alone flags, and those of them on which the event happened.
    changed : float
        The weight of the rows whose decision changes.
    gain : Mean
        The first model's gain in net benefit, or in accuracy with more than two classes.
    """

    n_changed: int
    n_first_right: int
    n_second_right: int
    n_newly_flagged: int
    n_newly_flagged_events: int
    changed: float
    gain: Mean


@dataclass(frozen=True)
class ChangedDecisions:
    """The decisions that differ between two models at one threshold.

    Attributes
    ----------
    threshold : float or None
        The probability over which a row is flagged; ``None`` for the first choice among more than
        two classes.
    sums : DecisionSums
        The counts.
    share : float
        The weighted share of the rows whose decision changes.
    gain : Gain
        The first model's gain in net benefit, or in accuracy with more than two classes.
    """

    threshold: float | None
    sums: DecisionSums

    @property
    def share(self) -> float:
        return self.sums.changed / self.sums.gain.weight

    @property
    def gain(self) -> Gain:
        return Gain.of(self.sums.gain)


def thresholds_for(first: Holdout, event: Event) -> list[float | None]:
    """Return the thresholds to report. They depend on no label."""
    if event.label is None:
        return [None]
    rate = float(np.average(first.distribution()[:, event.label], weights=of_rows(first.weights)))
    rarer = float(significant(min(rate, 1 - rate)))
    if not 0 < rarer < _RARE:
        return [0.5]
    return [0.5, rarer if rate < 0.5 else 1 - rarer]


def decision_sums(
    first: Holdout, second: Holdout, event: Event, threshold: float | None
) -> DecisionSums:
    """Count the decisions that differ between the two models on these rows."""
    probas, n_classes = [first.distribution(), second.distribution()], len(first.classes)
    if event.label is None or threshold is None:
        choices = [proba.argmax(axis=1) for proba in probas]
        gains = np.subtract(
            *(choice[:, None] == np.arange(n_classes) for choice in choices), dtype=float
        )
    else:
        flags = [proba[:, event.label] > threshold for proba in probas]
        choices = [np.where(flagged, event.label, 1 - event.label) for flagged in flags]
        turns = np.subtract(*flags, dtype=float)
        gains = np.outer(turns, (np.arange(2) == event.label) - threshold)
    labels, weights, is_changed = first.labels, of_rows(first.weights), choices[0] != choices[1]
    is_newly_flagged = is_changed & (choices[0] == event.label)
    return DecisionSums(
        n_changed=int(is_changed.sum()),
        n_first_right=int((is_changed & (choices[0] == labels)).sum()),
        n_second_right=int((is_changed & (choices[1] == labels)).sum()),
        n_newly_flagged=int(is_newly_flagged.sum()),
        n_newly_flagged_events=int((is_newly_flagged & (labels == event.label)).sum()),
        changed=float(is_changed.sum() if weights is None else weights @ is_changed),
        gain=Mean.of(gains, (probas[0] + probas[1]) / 2, labels, first.units, first.weights),
    )

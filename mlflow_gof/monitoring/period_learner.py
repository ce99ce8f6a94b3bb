"""Score each period of a batch with what earlier periods taught, and then learn from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.rank_sum import shares_of_wins
from ..holdout.holdout import Holdout
from ..holdout.time.overdispersion import SumsByPeriod, starts_of_runs
from ..holdout.totals import event_residuals
from ..stats.sums import total
from ..stats.units import Units
from .learner import OnlineLearner
from .period_sums import LEARNED, PeriodSums

_SPAN = 20  # periods that are remembered, however many rows they have
_MOST_STEPS = 8  # in which one batch is learned
_MOST_PERIODS = 200  # of one batch


@dataclass(frozen=True)
class PeriodLearner:
    """What the latest period showed is kept apart, since more of its rows may come."""

    settled: OnlineLearner = field(default_factory=OnlineLearner)
    recent: OnlineLearner = field(default_factory=OnlineLearner)
    latest: float | None = None
    n_recent: int = 0  # periods

    def through(self, holdout: Holdout, times: np.ndarray) -> tuple[PeriodSums, PeriodLearner]:
        keys, periods = _periods(times)
        holdout = replace(holdout, units=Units(holdout.units.groups, periods, len(keys)))
        current, learned = self, np.zeros(holdout.n_rows)
        for stretch in self._stretches(keys) if holdout.proba is not None else ():
            own = np.flatnonzero(np.isin(periods, stretch))
            rows, current = holdout.take(own), current._moved_on(keys[stretch])
            learned[own] = _wins(current.settled, rows)
            current = current._after(rows)
        residuals = event_residuals(holdout.labels, holdout.distribution())
        classes = holdout.classes[-(residuals.shape[1] - 1) :]
        names = ["first choice", *(f"class {label}" for label in classes)]
        values = {LEARNED: learned, **dict(zip(names, residuals.T / 2, strict=False))}
        return PeriodSums.of(
            keys, {k: SumsByPeriod.of(v, holdout.units) for k, v in values.items()}
        ), current

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "settled": self.settled.to_dict(), "recent": self.recent.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> PeriodLearner:
        return cls(
            **{**stored, **{k: OnlineLearner.from_dict(stored[k]) for k in ("settled", "recent")}}
        )

    def _stretches(self, keys: np.ndarray) -> list[np.ndarray]:
        n_late = 0 if self.latest is None else int(np.searchsorted(keys, self.latest, "right"))
        late, new = np.split(np.arange(len(keys)), [n_late])
        return [part for part in (late, *np.array_split(new, _MOST_STEPS)) if len(part)]

    def _moved_on(self, keys: np.ndarray) -> PeriodLearner:
        if self.latest is not None and keys[-1] <= self.latest:
            return self
        settled = self.settled.plus(self.recent, most_fading=self.n_recent / _SPAN)
        return PeriodLearner(settled, replace(settled, sums={}), float(keys[-1]), len(keys))

    def _after(self, rows: Holdout) -> PeriodLearner:
        new = self.recent.seen_in(rows)
        sums = (
            total([self.recent.sums, new.sums]) if new.classes == self.recent.classes else new.sums
        )
        return replace(self, recent=replace(new, sums=sums))


def _periods(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each period's key, and each row's period."""
    distinct, sizes = np.unique(times, return_counts=True)
    if len(distinct) > _MOST_PERIODS:
        distinct = distinct[starts_of_runs(sizes, len(times) / (_MOST_PERIODS // 4))]
    return distinct, np.searchsorted(distinct, times, "right") - 1


def _wins(learner: OnlineLearner, rows: Holdout) -> np.ndarray:
    proba = rows.distribution()
    scores = learner.best_guess(rows.features, proba, rows.classes)
    return shares_of_wins(scores, rows.labels, proba, scores, proba)

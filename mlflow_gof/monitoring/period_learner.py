"""The statistics of each period in a batch, for a series in time.

A row's measures are half of its residual for each of a few fixed events, and its share of
``T - 1/2`` under the online learner's scores. That learner was fitted to earlier periods alone, so
it cannot profit from the effect of the period that it scores. Late rows are the exception: it may
have seen other rows of their period. The scheme is this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.rank_sum import shares_of_wins
from ..holdout.holdout import Holdout
from ..holdout.time.overdispersion import SumsByPeriod, starts_of_runs
from ..holdout.time.timeline import period_of
from ..holdout.totals import event_residuals
from ..stats.sums import total
from ..stats.units import Units
from .learner import OnlineLearner
from .period_sums import LEARNED, PeriodSums

# Sums decay by at most a factor of e in this many periods, however many rows those have. More
# averages out period effects, and follows a drift more slowly.
_DECAY_PERIODS = 20
# Cost caps for one batch: the updates of the learner, and the periods before neighbours are merged.
_MOST_STEPS = 8
MOST_PERIODS = 200  # of one batch


@dataclass(frozen=True)
class PeriodLearner:
    """Two online learners: ``settled`` scores rows, and ``recent`` collects the newest periods.

    They are kept apart since more rows of the period ``latest`` may come in the next batch.
    """

    settled: OnlineLearner = field(default_factory=OnlineLearner)
    recent: OnlineLearner = field(default_factory=OnlineLearner)
    latest: float | None = None
    n_recent: int = 0  # periods

    def through(self, holdout: Holdout, times: np.ndarray) -> tuple[np.ndarray, PeriodLearner]:
        """Score the rows in time order, and learn from each run of periods after it is scored.

        Return each row's learned measure, and the learner after all rows. ``times`` and the measure
        have shape (rows,).
        """
        keys, periods = _periods(times, MOST_PERIODS)
        holdout = replace(holdout, units=Units(holdout.units.groups, periods, len(keys)))
        current, learned = self, np.zeros(holdout.n_rows)
        if holdout.proba is None:
            return learned, current
        for stretch in self._stretches(keys):
            positions = np.flatnonzero(np.isin(periods, stretch))
            rows, current = holdout.take(positions), current._advanced(keys[stretch])
            learned[positions] = _learned_shares(current.settled, rows)
            current = current._after(rows)
        return learned, current

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "settled": self.settled.to_dict(), "recent": self.recent.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> PeriodLearner:
        settled, recent = (OnlineLearner.from_dict(stored[k]) for k in ("settled", "recent"))
        return cls(settled, recent, stored["latest"], stored["n_recent"])

    def _stretches(self, keys: np.ndarray) -> list[np.ndarray]:
        """Split ``keys`` (periods,) by position: the late periods, then the new ones in runs."""
        n_late = 0 if self.latest is None else int(np.searchsorted(keys, self.latest, "right"))
        late, new = np.split(np.arange(len(keys)), [n_late])
        return [part for part in (late, *np.array_split(new, _MOST_STEPS)) if len(part)]

    def _advanced(self, keys: np.ndarray) -> PeriodLearner:
        """Merge ``recent`` into ``settled``, unless the periods ``keys`` end with the latest one.

        Earlier times move it on too, so that a stray date far ahead cannot hold it up.
        """
        if keys[-1] == self.latest:
            return self
        settled = self.settled.plus(self.recent, most_fading=self.n_recent / _DECAY_PERIODS)
        return PeriodLearner(settled, replace(settled, sums={}), float(keys[-1]), len(keys))

    def _after(self, rows: Holdout) -> PeriodLearner:
        """Return the learner with these rows' sums added to ``recent``, with no decay."""
        new = self.recent.seen_in(rows)
        if new.classes == self.recent.classes:
            new = replace(new, sums=total([self.recent.sums, new.sums]))
        return replace(self, recent=new)


def sums_of_batch(
    holdout: Holdout, times: np.ndarray, learned: np.ndarray, max_periods: int
) -> PeriodSums:
    """Sum each measure of a batch's rows by period, in at most about ``max_periods`` periods.

    ``times`` and ``learned``, the rows' learned measure, have shape (rows,).
    """
    keys, periods = _periods(times, max_periods)
    units = Units(holdout.units.groups, periods, len(keys))
    residuals = event_residuals(holdout.labels, holdout.distribution())
    classes = holdout.classes[-(residuals.shape[1] - 1) :]
    names = ["first choice", *(f"class {label}" for label in classes)]
    values = {LEARNED: learned, **dict(zip(names, residuals.T / 2, strict=False))}
    return PeriodSums.of(keys, {k: SumsByPeriod.of(v, units) for k, v in values.items()})


def _periods(times: np.ndarray, max_periods: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each period's first time (periods,) and each row's period, from ``times`` (rows,).

    Each distinct time is a period. If there are more than ``max_periods``, neighbours are merged
    into about a quarter of that number.
    """
    distinct, sizes = np.unique(times, return_counts=True)
    if len(distinct) > max_periods:
        distinct = distinct[starts_of_runs(sizes, len(times) / (max_periods // 4))]
    return distinct, period_of(times, distinct[1:])


def _learned_shares(learner: OnlineLearner, rows: Holdout) -> np.ndarray:
    """Return each row's share of ``T - 1/2`` under the learner's scores, of shape (rows,)."""
    proba = rows.distribution()
    scores = learner.best_guess(rows.features, proba, rows.classes)
    return shares_of_wins(scores, rows.labels, proba, scores, proba)

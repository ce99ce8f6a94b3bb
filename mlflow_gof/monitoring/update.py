"""One batch's contribution to a series: its evidence, and what the online learners take from it.

Every batch gives e-values from its rows (``row_evidence``), and sums by period (``period_sums``)
that count in a series in time. ``alarm`` says how the two are combined.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..config import Options
from ..core.model_rows import ModelRows
from ..holdout.holdout import Holdout
from ..holdout.time.series import BATCH, BatchTimes, Timing
from ..stats.formatting import shortened
from ..stats.uncertainty import class_tolerances
from ..stats.units import ROWS, Units
from .alarm import cancels_rows, period_evidence
from .drift import suspects
from .e_process import FRACTIONS
from .learner import OnlineLearner
from .period_learner import MOST_PERIODS, PeriodLearner, sums_of_batch
from .period_sums import PeriodSums
from .row_evidence import Deltas, batch_log_e, can_learn_online
from .state import Batch
from .timing import SumsByEachTime, sums_after

# The logarithm of zero, as a number that JSON can hold. It cancels all earlier e-values.
_LOG_ZERO = -1e6
_FEW_PERIODS = 40  # of one batch, by a column that is not the time for now; a cap on stored state


@dataclass(frozen=True)
class Learners:
    """The online learners that one batch hands on to the next.

    Only a series in time has ``by_periods``.
    """

    by_rows: OnlineLearner = field(default_factory=OnlineLearner)
    by_periods: PeriodLearner | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**self.by_rows.to_dict(), "lessons": self.by_periods and self.by_periods.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Learners:
        by_periods = stored["lessons"] and PeriodLearner.from_dict(stored["lessons"])
        return cls(OnlineLearner.from_dict(stored), by_periods)

    def suspects(self, rows: Holdout, drifted: OnlineLearner | None) -> list[str]:
        """Return the columns that the errors follow, in the ``drifted`` batches if known."""
        if self.by_periods is None:
            return suspects(drifted or self.by_rows, replace(rows, units=ROWS))
        in_one_period = replace(rows, units=Units(None, np.zeros(rows.n_rows, np.intp), 1))
        everything = self.by_periods.settled.plus(self.by_periods.recent, 0)
        return suspects(drifted or everything, in_one_period)


@dataclass(frozen=True)
class SeriesSoFar:
    """What a series knows before a batch."""

    timing: Timing
    tracks: SumsByEachTime = field(default_factory=dict)
    learners: Learners = field(default_factory=Learners)
    by_class: bool = True  # whether rare classes are held to their own scale

    def for_the_batch_alone(self, options: Options, usable: Container[str]) -> Options:
        """Return the options for testing a batch alone, with the series' time where it applies.

        It applies if it is a ``usable`` column that the user named, or whose periods are
        overdispersed. One day's rows cannot show that days have effects, but the series' can.
        """
        timing, by_time = self.timing, self.tracks.get(self.timing.name)
        is_known = not timing.is_found or (by_time is not None and by_time.sums.are_overdispersed())
        if timing.by == "column" and is_known and timing.name in usable:
            return replace(options, time=timing.column)
        return replace(options, time=False) if options.time is True else options

    def sums_of_latest(self, rows: Holdout, offered: BatchTimes) -> OnlineLearner:
        """Return the learner's sums of the latest batch alone, by which a drift is dated."""
        by_rows, by_periods = self.learners.by_rows, self.learners.by_periods
        if by_periods is None:
            return by_rows.seen_in(replace(rows, units=ROWS)) if by_rows.sums else OnlineLearner()
        chosen = offered.usable.get(self.timing.name)
        times = chosen.values[rows.rows] if chosen else np.zeros(rows.n_rows)
        distinct, periods = np.unique(times, return_inverse=True)
        return by_periods.recent.seen_in(replace(rows, units=Units(None, periods, len(distinct))))


def measure_batch(
    rows: ModelRows, offered: BatchTimes, options: Options, delta: float, series: SeriesSoFar
) -> tuple[Batch, SeriesSoFar]:
    """Return the batch's evidence of a misfit beyond ``delta``, and the series after it."""
    sample, totals = rows.sample, rows.totals
    by_class = series.by_class and options.delta is None and len(sample.classes) > 2
    rare = sample.rare_classes if by_class else ()
    timing, times, batch_sums, by_periods = _measure_periods(sample, offered, series)
    series_sums = sums_after(series.tracks, batch_sums)
    periods = None
    if times is not None:
        periods = period_evidence(
            series_sums[timing.name].sums, delta, float(times.max()), bool(rare)
        )
    batch = Batch(
        n_rows=totals.n_rows,
        log_e=[_LOG_ZERO] * len(FRACTIONS),
        uncertainty=totals.uncertainty,
        n_classes=len(sample.classes) if by_class else 0,
        timing=timing,
        sums_by_time={name: by_time.to_dict() for name, by_time in batch_sums.items()},
        period_evidence=periods,
        has_stalled=periods is not None and series_sums[timing.name].movement.has_stalled,
    )
    by_rows = OnlineLearner()
    if not cancels_rows(periods):
        class_deltas = class_tolerances(sample.distribution()) if rare else {}
        deltas: Deltas = {None: delta, **{k: class_deltas.get(k, delta) for k in rare}}
        by_rows = series.learners.by_rows
        log_e, *of_classes = batch_log_e(rows, options, deltas, by_rows)
        log_e_by_class = {
            shortened(sample.classes[k]): values.round(3).tolist()
            for k, values in zip(rare, of_classes, strict=True)
        }
        batch = replace(batch, log_e=log_e.tolist(), log_e_by_class=log_e_by_class)
        if can_learn_online(sample, options):
            by_rows = by_rows.after(sample)
    return batch, SeriesSoFar(timing, series_sums, Learners(by_rows, by_periods), series.by_class)


def _measure_periods(
    sample: Holdout, offered: BatchTimes, series: SeriesSoFar
) -> tuple[Timing, np.ndarray | None, dict[str, PeriodSums], PeriodLearner | None]:
    """Choose the series' time, and sum the batch's measures by period.

    Return the choice, each row's time under it, the batch's sums by every possible time, and the
    period learner after the batch. The times and the learner are ``None`` for independent rows.
    """
    values = {name: times.values[sample.rows] for name, times in offered.usable.items()}
    learned = np.zeros(sample.n_rows)

    def sums_by_time(chosen: str | None) -> dict[str, PeriodSums]:
        by_time = {}
        for name, row_times in (values or {BATCH: np.zeros(sample.n_rows)}).items():
            max_periods = MOST_PERIODS if name == chosen else _FEW_PERIODS
            by_time[name] = sums_of_batch(sample, row_times, learned, max_periods)
        return by_time

    provisional = sums_by_time(None)
    series_sums = sums_after(series.tracks, provisional)
    overdispersed = sample.timeline.periods.column if sample.timeline else None
    movements = {name: so_far.movement for name, so_far in series_sums.items()}
    timing = offered.choose(series.timing, movements, overdispersed)
    if timing.by == "rows":
        return timing, None, provisional, None
    if timing.name not in series_sums:  # the user's column cannot put the batches in order yet
        timing = replace(timing, by="batch")
    times = values.get(
        timing.name, np.full(sample.n_rows, series_sums[timing.name].movement.median)
    )
    learned, learner = (series.learners.by_periods or PeriodLearner()).through(sample, times)
    return timing, times, sums_by_time(timing.name), learner

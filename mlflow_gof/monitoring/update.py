"""One batch's contribution to a series: its evidence, and what the online learners take from it.

Every batch gives e-values from its rows (``row_evidence``), and sums by period (``period_sums``)
that count in a series in time. ``alarm`` says how the two are combined.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..config import Options
from ..core.model_rows import ModelRows
from ..holdout.holdout import Holdout
from ..holdout.time.series import BATCH, Timing
from ..holdout.time.timeline import Times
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

    def sums_of_latest(self, rows: Holdout, given: Times | None) -> OnlineLearner:
        """Return the learner's sums of the latest batch alone, by which a drift is dated."""
        by_rows, by_periods = self.learners.by_rows, self.learners.by_periods
        if by_periods is None:
            return by_rows.seen_in(replace(rows, units=ROWS)) if by_rows.sums else OnlineLearner()
        times = given.values[rows.rows] if given else np.zeros(rows.n_rows)
        distinct, periods = np.unique(times, return_inverse=True)
        return by_periods.recent.seen_in(replace(rows, units=Units(None, periods, len(distinct))))


def measure_batch(
    rows: ModelRows, given: Times | None, options: Options, delta: float, series: SeriesSoFar
) -> tuple[Batch, SeriesSoFar]:
    """Return the batch's evidence of a misfit beyond ``delta``, and the series after it."""
    sample, totals = rows.sample, rows.totals
    by_class = series.by_class and options.delta is None and len(sample.classes) > 2
    rare = sample.rare_classes if by_class else ()
    timing, times, batch_sums, by_periods = _measure_periods(sample, given, series)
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
    sample: Holdout, given: Times | None, series: SeriesSoFar
) -> tuple[Timing, np.ndarray | None, dict[str, PeriodSums], PeriodLearner | None]:
    """Sum the batch's measures by period.

    Return the timing, each row's time, the batch's sums under the name of that time, and the period
    learner after the batch. The times and the learner are ``None`` for independent rows.
    """
    timing, zeros = series.timing, np.zeros(sample.n_rows)
    if given is None:
        whole = {BATCH: sums_of_batch(sample, zeros, zeros, 1)}
        if timing.by == "rows":
            return timing, None, whole, None
        tracks = sums_after(series.tracks, whole)
        if timing.name not in tracks:  # the user's column cannot put the batches in order yet
            timing = replace(timing, by="batch")
        times, name = zeros + tracks[timing.name].movement.median, BATCH
    else:
        timing = replace(timing, pattern=given.clock.pattern if given.clock else None)
        times, name = given.values[sample.rows], timing.name
    learned, learner = (series.learners.by_periods or PeriodLearner()).through(sample, times)
    return timing, times, {name: sums_of_batch(sample, times, learned, MOST_PERIODS)}, learner

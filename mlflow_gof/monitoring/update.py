"""One batch's contribution to a series: its evidence, and what the online learners take from it.

Every batch gives e-values from its rows (``row_evidence``). In a series in time it also gives sums
by period (``period_sums``). Once the periods are overdispersed, rows are not independent and their
e-values are not valid, so those are set to zero and only the periods count.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..config import Options
from ..core.model_rows import ModelRows
from ..holdout.holdout import Holdout
from ..stats.formatting import shortened
from ..stats.uncertainty import class_tolerances
from ..stats.units import ROWS, Units
from .drift import suspects
from .e_process import FRACTIONS
from .learner import OnlineLearner
from .period_learner import PeriodLearner
from .period_sums import PeriodSums
from .row_evidence import Deltas, batch_log_e, can_learn_online
from .state import Batch

# The logarithm of zero, as a number that JSON can hold. It cancels all earlier e-values.
_LOG_ZERO = -1e6


@dataclass(frozen=True)
class Learners:
    """What one batch hands on to the next. Only a series in time has ``by_periods``."""

    by_rows: OnlineLearner = field(default_factory=OnlineLearner)
    by_periods: PeriodLearner | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**self.by_rows.to_dict(), "lessons": self.by_periods and self.by_periods.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Learners:
        by_periods = stored.get("lessons") and PeriodLearner.from_dict(stored["lessons"])
        return cls(OnlineLearner.from_dict(stored), by_periods)

    def suspects(self, rows: Holdout, drifted: OnlineLearner | None) -> list[str]:
        """The columns that the errors follow, from the ``drifted`` batches alone if those are
        known.
        """
        if self.by_periods is None:
            return suspects(drifted or self.by_rows, replace(rows, units=ROWS))
        in_one_period = replace(rows, units=Units(None, np.zeros(rows.n_rows, np.intp), 1))
        everything = self.by_periods.settled.plus(self.by_periods.recent, 0)
        return suspects(drifted or everything, in_one_period)

    def seen_in(self, rows: Holdout, times: np.ndarray | None) -> OnlineLearner:
        """The sums of a batch alone, once it has been learned. ``times`` has shape (rows,)."""
        if self.by_periods is not None and times is not None:
            distinct, periods = np.unique(times, return_inverse=True)
            units = Units(None, periods, len(distinct))
            return self.by_periods.recent.seen_in(replace(rows, units=units))
        if self.by_rows.sums:
            return self.by_rows.seen_in(replace(rows, units=ROWS))
        return OnlineLearner()


def measure_batch(
    rows: ModelRows,
    options: Options,
    delta: float,
    learners: Learners,
    times: np.ndarray | None,
    earlier: PeriodSums,
    by_class: bool = True,
) -> tuple[Batch, Learners]:
    """The batch's evidence of a misfit beyond ``delta``, and the learners after it.

    ``times`` has shape (rows of the sample,), or is ``None`` for independent rows. ``earlier`` has
    the series' periods so far. With ``by_class``, rare classes are also held to their own scale.
    """
    sample, totals = rows.sample, rows.totals
    by_class = by_class and options.delta is None and len(sample.classes) > 2
    rare = sample.rare_classes if by_class else ()
    batch = Batch(
        n_rows=totals.n_rows,
        log_e=[_LOG_ZERO] * len(FRACTIONS),
        uncertainty=totals.uncertainty,
        n_classes=len(sample.classes) if by_class else 0,
    )
    by_periods = None
    if times is not None:
        sums, by_periods = (learners.by_periods or PeriodLearner()).through(sample, times)
        found = PeriodSums.joined([earlier, sums]).evidence(delta, float(times.max()), bool(rare))
        batch = replace(batch, period_evidence=found, period_sums=sums.to_dict())
        if found.is_overdispersed:
            return batch, Learners(OnlineLearner(), by_periods)

    own = class_tolerances(sample.distribution()) if rare else {}
    deltas: Deltas = {None: delta, **{k: own.get(k, delta) for k in rare}}
    log_e, *of_classes = batch_log_e(rows, options, deltas, learners.by_rows)
    named = {
        shortened(sample.classes[k]): values.round(3).tolist()
        for k, values in zip(rare, of_classes, strict=True)
    }
    by_rows = learners.by_rows
    if can_learn_online(sample, options):
        by_rows = by_rows.after(sample)
    return replace(batch, log_e=log_e.tolist(), log_e_by_class=named), Learners(by_rows, by_periods)

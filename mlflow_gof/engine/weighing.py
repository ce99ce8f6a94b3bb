"""One batch's evidence for a monitor, by rows and, if the series is in time, by periods."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..config import Options
from ..holdout.holdout import Holdout
from ..stats.betting import STAKES
from ..stats.classes import class_tolerances
from ..stats.formatting import shortened
from ..stats.units import ROWS, Units
from .bets import can_remember
from .course import Course, Judgement
from .drift import suspects
from .lessons import Lessons
from .memory import Memory
from .trial import Trial

_FORFEITED = -1e6  # all that the bets on rows have won so far


@dataclass(frozen=True)
class Learned:
    """What one batch hands on to the next."""

    memory: Memory = field(default_factory=Memory)
    lessons: Lessons | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**self.memory.to_dict(), "lessons": self.lessons and self.lessons.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Learned:
        lessons = stored.get("lessons")
        return cls(Memory.from_dict(stored), lessons and Lessons.from_dict(lessons))

    def suspects(self, rows: Holdout, drifted: Memory | None) -> list[str]:
        """From the ``drifted`` batches if they are known, since healthy ones only add noise."""
        if self.lessons is None:
            return suspects(drifted or self.memory, replace(rows, units=ROWS))
        in_one_period = replace(rows, units=Units(None, np.zeros(rows.n_rows, np.intp), 1))
        return suspects(drifted or self.lessons.settled.plus(self.lessons.recent, 0), in_one_period)

    def seen_in(self, rows: Holdout, times: np.ndarray | None) -> Memory:
        """The sums of a batch alone, once it has been learned."""
        if self.lessons is None or times is None:
            return self.memory.seen_in(replace(rows, units=ROWS)) if self.memory.sums else Memory()
        distinct, periods = np.unique(times, return_inverse=True)
        return self.lessons.recent.seen_in(replace(rows, units=Units(None, periods, len(distinct))))


@dataclass(frozen=True)
class Weighed:
    log_e: list[float]
    log_e_by_class: dict[str, list[float]]
    learned: Learned
    course: Course | None = None  # of this batch alone
    judgement: Judgement | None = None


def weigh(
    trial: Trial,
    options: Options,
    delta: float,
    learned: Learned,
    times: np.ndarray | None = None,
    earlier: Course | None = None,
) -> Weighed:
    """``times`` is for the rows of ``trial.sample``, and ``earlier`` the series' course so far."""
    sample, memory = trial.sample, learned.memory
    course = judgement = lessons = None
    if times is not None:
        course, lessons = (learned.lessons or Lessons()).through(sample, times)
        judgement = Course.joined([earlier or Course(), course]).judged(
            delta, float(times.max()), bool(sample.rare_classes)
        )
    if judgement is not None and judgement.swings:
        return Weighed(
            [_FORFEITED] * len(STAKES), {}, Learned(Memory(), lessons), course, judgement
        )
    own = class_tolerances(sample.distribution()) if sample.rare_classes else {}
    deltas = np.array([delta, *(own.get(k, delta) for k in sample.rare_classes)])
    log_e, *others = trial.log_e(options, deltas, memory)
    names = (shortened(sample.classes[k]) for k in sample.rare_classes)
    by_class = {name: values.round(3).tolist() for name, values in zip(names, others, strict=True)}
    memory = memory.after(sample) if can_remember(sample, options) else memory
    return Weighed(log_e.tolist(), by_class, Learned(memory, lessons), course, judgement)

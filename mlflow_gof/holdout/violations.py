"""What an assumption check finds, and which conclusions that puts in doubt."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from ..data.limits import MIN_ROWS

TRAINING_ROWS, DEPENDENT_ROWS, LEAK = "training rows", "dependent rows", "leak"
LATE_LABELS, DROPPED_ROWS, FEW_PERIODS = "late labels", "dropped rows", "few periods"

# The conclusions about a model that each kind could produce by itself. A win and a loss are in a
# paired comparison with another model.
COULD_PRODUCE = {
    TRAINING_ROWS: ("pass", "fail", "inconclusive", "win"),
    DEPENDENT_ROWS: ("fail", "win", "loss"),
    LATE_LABELS: ("fail", "win", "loss"),
    LEAK: ("fail",),
    DROPPED_ROWS: ("pass",),
    FEW_PERIODS: ("pass",),
}


@dataclass(frozen=True)
class Violation:
    """A sign that an assumption of the test is broken.

    ``retest`` maps a ``Holdout`` to one in which the assumption holds, if that can be done without
    the user. A conclusion that the retest reaches too does not rest on the assumption.
    """

    kind: str
    cause: str
    fix: str
    retest: Callable[[Any], Any] | None = field(default=None, repr=False, compare=False)
    is_settled: bool = False  # the verdict holds with the violation and without it

    def __str__(self) -> str:
        return f"{self.cause} {self.fix}"

    def to_dict(self) -> dict[str, str]:
        return {"kind": self.kind, "cause": self.cause, "fix": self.fix}


def could_produce(conclusion: str, violations: Iterable[Violation]) -> tuple[Violation, ...]:
    return tuple(v for v in violations if conclusion in COULD_PRODUCE[v.kind] and not v.is_settled)


def retested(holdout: Any, violations: Iterable[Violation]) -> Any:
    """The holdout with all of them mended, or ``None`` if one of them cannot be."""
    for violation in violations:
        if violation.retest is None:
            return None
        holdout = violation.retest(holdout)
    return holdout if holdout.n_rows >= MIN_ROWS else None

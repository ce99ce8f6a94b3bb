"""What an assumption check finds, and which conclusions and actions that forbids.

Every job asks ``forbidding`` before it concludes or acts. A violation may bring a retest, which
maps the holdout to a safer one. What the job then finds on that holdout stands.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ..data.limits import MIN_ROWS

TRAINING_ROWS, DEPENDENT_ROWS, LEAK = "training rows", "dependent rows", "leak"
LATE_LABELS, DROPPED_ROWS, FEW_PERIODS = "late labels", "dropped rows", "few periods"
SWAPPED_LABELS, SEEN_LABELS, OTHER_MODELS = "swapped labels", "seen labels", "other models"
DEAD_INPUT, UNLABELLED_SCORES, CUT_TABLE = "dead input", "unlabelled scores", "cut table"

# Each kind forbids what it could produce by itself:
#   pass, fail, inconclusive   the verdicts of the fit test
#   win, loss, tie             the outcomes of a paired comparison with another model
#   alarm, all clear           what a monitor says of its series
#   correction                 learning one from these rows, as `repair` and `adapt` do
FORBIDS = {
    TRAINING_ROWS: {
        *("pass", "fail", "inconclusive", "win", "tie"),
        *("alarm", "all clear", "correction"),
    },
    # Out of fold or in sample, which only the user can say. The test then goes without smoothing.
    SEEN_LABELS: {"pass", "inconclusive", "win", "tie", "all clear", "correction"},
    OTHER_MODELS: {"pass"},  # it fails with a reference that the user has not vouched for
    DEPENDENT_ROWS: {"fail", "win", "loss", "alarm", "correction"},
    LATE_LABELS: {"fail", "win", "loss", "alarm", "correction"},
    LEAK: {"fail", "alarm", "correction"},
    DROPPED_ROWS: {"pass", "all clear"},
    DEAD_INPUT: {"pass", "correction"},
    UNLABELLED_SCORES: {"pass"},
    CUT_TABLE: {"pass", "fail", "inconclusive"},  # its first rows may be unlike the rest
    FEW_PERIODS: {"pass"},  # a series gathers its periods over many batches
    SWAPPED_LABELS: {"correction"},  # a model whose probabilities really are reversed has to fail
}
HAS_SEEN = (TRAINING_ROWS, SEEN_LABELS)  # the kinds that make a model no reference
# How each kind's retest differs from the first test, in words that follow "a retest".
RETESTS = {
    TRAINING_ROWS: "without the training rows",
    DEPENDENT_ROWS: "with dependent rows kept together",
    LATE_LABELS: "on the older rows alone",
    LEAK: "without the suspect columns",
}


@dataclass(frozen=True)
class Violation:
    """A sign that an assumption of the test is broken.

    Attributes
    ----------
    kind : str
        Such as ``"training rows"`` or ``"leak"``. docs/assumptions.md lists them all.
    cause : str
        What was seen in the data.
    fix : str
        What the user can do about it.
    retest : callable or None
        Maps a ``Holdout`` to one in which the assumption holds, if that can be done without the
        user. A conclusion that the retest reaches too does not rest on the assumption.
    is_settled : bool
        Whether the retest reached the same conclusion.
    """

    kind: str
    cause: str
    fix: str
    retest: Callable[[Any], Any] | None = field(default=None, repr=False, compare=False)
    is_settled: bool = False

    def __str__(self) -> str:
        return f"{self.cause} {self.fix}"

    def to_dict(self) -> dict[str, str]:
        return {"kind": self.kind, "cause": self.cause, "fix": self.fix}


def forbidding(conclusion: str, violations: Iterable[Violation]) -> tuple[Violation, ...]:
    """Return the unsettled violations that forbid a conclusion or an action of ``FORBIDS``."""
    return tuple(v for v in violations if conclusion in FORBIDS[v.kind] and not v.is_settled)


def retested(holdout: Any, violations: Iterable[Violation]) -> Any:
    """Return the holdout after every violation's retest.

    The result is ``None`` if a violation has no retest, or if too few rows are left.
    """
    for violation in violations:
        if violation.retest is None:
            return None
        holdout = violation.retest(holdout)
    return holdout if holdout.n_rows >= MIN_ROWS else None


def storable(violations: Iterable[Violation]) -> tuple[Violation, ...]:
    """Return the violations without their retests, which hold a value for each row."""
    return tuple(replace(violation, retest=None) for violation in violations)

"""What a test measured, in a form that can be judged again at any tolerance and alpha.

The fits do not depend on either. So ``delta_to_pass`` and ``thresholds()`` can tell from these
numbers what ``check`` would say of the same rows under other options.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import inf
from typing import Any

from ..holdout.assumptions import untested_rows_violations
from ..holdout.dropped import Dropped
from ..holdout.violations import Violation, forbidding
from .tolerance import Tolerance
from .verdict import Misfit, SampleSize


@dataclass(frozen=True)
class Evidence:
    """The misfits, sample size and violations from which a pass is decided.

    Attributes
    ----------
    overall : Misfit
        The misfit of all rows.
    size : SampleSize
        The numbers of rows, events and periods.
    segments : tuple of Misfit
        The misfit of each segment.
    rare_classes : tuple of Misfit, or None
        The misfit of each rare class; ``None`` if there are some, and they were not tested.
    calibration : Misfit or None
        The misfit that a recalibration shows, with no features.
    dropped : Dropped
        The rows left out, counted by cause.
    violations : tuple of Violation
        The broken assumptions that do not depend on the tolerance.
    """

    overall: Misfit
    size: SampleSize
    segments: tuple[Misfit, ...]
    rare_classes: tuple[Misfit, ...] | None
    calibration: Misfit | None
    dropped: Dropped
    violations: tuple[Violation, ...]

    def why_no_pass(self, delta: float | None, alpha: float) -> str | None:
        """Return what keeps these rows from a pass, or ``None`` if they pass.

        A ``delta`` of ``None`` stands for the default tolerances, as in ``check``.
        """
        tolerance = Tolerance(delta or self.overall.default, self.overall.default, delta is None)
        untested = untested_rows_violations(self.dropped, self.size.n_rows, tolerance.delta)
        if violations := forbidding("pass", [*self.violations, *untested]):
            return " ".join(map(str, violations))
        if not self.size.shows_a_fit(self.overall, tolerance, alpha):
            return "The misfit is not shown to be within the tolerance."
        if _any_fails(self.segments, delta, alpha):
            return "A segment is beyond its tolerance."
        if delta is not None:
            return None
        if self.calibration and _any_fails([self.calibration], None, alpha):
            return "Calibration alone is beyond its tolerance."
        if self.rare_classes is None:
            return "The rare classes were not tested. Evaluate again without delta."
        if _any_fails(self.rare_classes, None, alpha):
            return "A rare class is beyond its tolerance."
        return None

    def smallest_passing_delta(self, alpha: float) -> float | None:
        """Return the smallest ``delta`` of three digits that gives a pass, if any does."""
        candidates = [step * 10.0**power for power in range(-11, -2) for step in range(100, 1000)]
        candidates = [delta for delta in candidates if delta < 0.5]
        first = bisect_left(candidates, True, key=lambda delta: not self.why_no_pass(delta, alpha))
        return float(f"{candidates[first]:.3g}") if first < len(candidates) else None

    def to_dict(self) -> dict[str, Any]:
        classes = self.rare_classes
        return {
            "overall": _to_json(self.overall),
            "size": _to_json(self.size),
            "segments": list(map(_to_json, self.segments)),
            "rare_classes": None if classes is None else list(map(_to_json, classes)),
            "calibration": self.calibration and _to_json(self.calibration),
            "dropped": asdict(self.dropped),
            "violations": [violation.to_dict() for violation in self.violations],
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Evidence:
        def misfits(parts: list[dict[str, Any]]) -> tuple[Misfit, ...]:
            return tuple(Misfit(**_from_json(part)) for part in parts)

        classes, calibration = stored["rare_classes"], stored.get("calibration")
        size = {"strict": stored["overall"]["default"], **stored["size"]}  # as it was before 0.6
        return cls(
            Misfit(**_from_json(stored["overall"])),
            SampleSize(**_from_json(size)),
            misfits(stored["segments"]),
            None if classes is None else misfits(classes),
            calibration and Misfit(**_from_json(calibration)),
            Dropped(**stored["dropped"]),
            tuple(Violation(**violation) for violation in stored["violations"]),
        )


def _any_fails(parts: Sequence[Misfit], delta: float | None, alpha: float) -> bool:
    """Return whether a part is beyond its tolerance, with Bonferroni's correction."""
    return any(part.lower_bound(alpha / len(parts)) > (delta or part.default) for part in parts)


def _to_json(numbers: Misfit | SampleSize) -> dict[str, Any]:
    """Return the fields with infinity as text, since JSON has no such number."""
    return {name: "inf" if value == inf else value for name, value in vars(numbers).items()}


def _from_json(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: inf if value == "inf" else value for name, value in stored.items()}

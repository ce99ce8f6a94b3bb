"""The outcome of a test, and its stored form."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from .compat.verdicts import evidence_of_old_pickle
from .config import json_rows, json_value
from .core.evidence import Evidence
from .core.readouts import Readout
from .core.tolerance import OddsScale, Tolerance
from .core.verdict import Decision, decide, rows_for_a_pass
from .diagnostics.calibration import Calibration
from .diagnostics.findings.finding import Explanation, Finding, Omission
from .diagnostics.formula import Formula
from .diagnostics.gains import Gains
from .diagnostics.rare_classes import ClassMisfit
from .diagnostics.second_opinion import SecondOpinion
from .holdout.dropped import Dropped
from .holdout.time.periods import Periods
from .holdout.totals import Totals
from .holdout.violations import Violation

FORMAT_VERSION = 1

VERDICT_CODES = {"pass": 1, "inconclusive": 0, "fail": -1}
_METRIC_FIELDS = {
    "T": "statistic",
    "variance": "variance",
    "standard_error": "standard_error",
    "p_value": "p_value",
    "delta_min": "delta_min",
    "reject": "reject",
}


@dataclass(frozen=True, repr=False)
class GofResult(Readout):
    """The headline test, whose fields are those of a :class:`Readout`, and what goes with it.

    Attributes
    ----------
    verdict : str
        What ``check`` says of these rows: ``"pass"`` if the misfit is clearly within the tolerance,
        ``"fail"`` if it is beyond it, and otherwise ``"inconclusive"``.
    advice : str
        What to do next.
    exact_p_value : float or None
        Of "the probabilities are right", with a level that holds at every sample size. It is
        ``None`` where that test does not apply, and ``why_not_exact`` says why.
    error_min : float
        A lower confidence bound on the mean error of the probabilities, from 0 to 1.
    split, cross : Readout
        The paper's Algorithms 1 and 2.
    n_rows : int
        Rows tested.
    classes : list
        The classes, in the order of the probabilities' columns.
    warnings : list of str
        What looks wrong with the input.
    options : dict
        The options that were used, as JSON values.
    n_dropped, n_impossible : int
        Rows left out, and true labels to which the model gave probability 0.
    tolerance : Tolerance
        The ``delta`` that was used, and what it amounts to.
    left_out : dict
        Columns that the distinguisher did not use, each with the reason.
    segments : pandas.DataFrame or None
        A row for each segment, with bounds and p-values that hold for all of them at once.
    reading : str
        How the input was read: the method called, the classes of its columns, and the features.
    calibration : Calibration or None
        ``slope``, ``intercept`` and ``observed_over_expected``, each with its ``value``, ``low``
        and ``high``; and ``ece``.
    decision_curve : pandas.DataFrame or None
        For two classes, what the misfit costs at each threshold.
    references : dict
        The weight that the distinguisher gave to each reference, by name. At 1 it would take that
        reference's probabilities in place of the model's.
    """

    split: Readout
    cross: Readout
    n_rows: int
    classes: list[Any]
    warnings: list[str]
    options: dict[str, Any]
    n_dropped: int
    n_impossible: int
    explanation: Explanation | None
    tolerance: Tolerance
    left_out: dict[Any, str]
    # A pickle from an earlier release lacks these, and reads the defaults.
    totals: Totals | None = field(default=None, compare=False)
    segments: pd.DataFrame | None = field(default=None, compare=False)
    omission: Omission | None = None
    reading: str = ""
    exact_p_value: float | None = None
    why_not_exact: str | None = None
    error_min: float | None = None
    periods: Periods | None = None
    dropped: Dropped | None = None
    rare_classes: tuple[ClassMisfit, ...] = ()
    calibration: Calibration | None = None
    gains: Gains | None = None
    decision_curve: pd.DataFrame | None = field(default=None, compare=False)
    verdict_tolerance: Tolerance | None = None
    violations: tuple[Violation, ...] = ()
    # The figures are those of their retest: all if the fail stands, or else all but the readouts.
    retested_for: tuple[Violation, ...] = ()
    evidence: Evidence | None = None  # of the first test, on which any pass rests
    identifiers: tuple[Any, ...] = ()  # among the columns that the misfit depends on
    references: dict[str, float] = field(default_factory=dict)
    rests_on: tuple[str, ...] = ()  # the references without which it may not have failed
    second_opinion: SecondOpinion | None = None
    odds_scale: OddsScale | None = None
    scores: dict[str, float] = field(default_factory=dict)  # from `usual_scores`
    n_events: int | None = None  # for two classes: the labels of the class that `calibration` is of
    can_be_repaired: bool = True  # whether it is of a logged model
    formula: Formula | None = None  # a recalibration, if it is not
    brier_gain: float | None = None  # over the baseline, in a check that has one

    @property
    def verdict(self) -> str:
        """``"pass"``, ``"fail"`` or ``"inconclusive"``, at ``delta`` or the default tolerance."""
        return self.decision.verdict

    @property
    def advice(self) -> str:
        """What to do next, in a sentence."""
        from .report.advice import advice

        return advice(self).sentence

    @property
    def judged_at(self) -> Tolerance:
        """The tolerance of the verdict. That of ``p_value`` and ``reject`` may be 0 instead."""
        default = replace(self.tolerance, delta=self.tolerance.default, is_scaled=True)
        return self.verdict_tolerance or (self.tolerance if self.tolerance.delta else default)

    @property
    def is_wrong_at_all(self) -> bool:
        """By the exact test where there is one."""
        if self.exact_p_value is None:
            return self.delta_min > 0
        return bool(self.exact_p_value <= self.options["alpha"])

    @cached_property
    def decision(self) -> Decision:
        """The one verdict on these rows, which every job, text and page follows."""
        tolerance, alpha, segments = self.judged_at, self.options["alpha"], self.segments
        if self.totals is None:  # a pickle of version 0.1, which lacks what a pass needs
            return Decision("fail" if self.delta_min > tolerance.delta else "inconclusive")
        decision = decide(self, self.totals, tolerance, alpha)
        in_segment = segments is not None and segments["reject"].any()
        if in_segment or any(misfit.reject for misfit in self.rare_classes):
            decision = Decision("fail")
        evidence = self.evidence or evidence_of_old_pickle(self)
        decision = replace(decision, delta_to_pass=evidence.smallest_passing_delta(alpha))
        return decision.unless(self.violations)

    @property
    def time(self) -> Any:
        """The column that was taken to order the rows in time, if any was."""
        return self.periods.column if self.periods else None

    @property
    def findings(self) -> list[Finding]:
        """Confirmed findings, the strongest first. Empty with ``report=False``."""
        return self.explanation.findings if self.explanation else []

    @property
    def misfit_features(self) -> list[Any]:
        """The columns that the findings name, or else those that a correction relies on."""
        groups = [finding.features for finding in self.findings]
        groups += map(list, self.explanation.drivers if self.explanation else ())
        return list(dict.fromkeys(name for group in groups for name in group))

    @property
    def metrics(self) -> dict[str, float]:
        """The metrics that the evaluator logs."""
        values = {
            f"{stem}{name}": getattr(readout, attribute)
            for stem, readout in (("", self), ("split_", self.split), ("cross_", self.cross))
            for name, attribute in _METRIC_FIELDS.items()
        }
        values["verdict"] = VERDICT_CODES[self.verdict]
        values |= {name: self.scores.get(name) for name in ("brier", "log_loss", "roc_auc")}
        values["brier_gain"] = self.brier_gain
        values["exact_p_value"] = self.exact_p_value
        values["error_min"] = self.error_min
        values["n_rows"] = self.n_rows
        values["n_dropped_rows"] = self.n_dropped
        values["n_zero_probability_labels"] = self.n_impossible
        if (usual := self.calibration) is not None:
            values["calibration_slope"] = usual.slope and usual.slope.value
            values["calibration_intercept"] = usual.intercept and usual.intercept.value
            values["ece"] = usual.ece
        if self.gains is not None:
            values["recalibration_gain"] = self.gains.recalibration.mean
            values["correction_gain"] = self.gains.correction.mean
        if self.segments is not None:
            values["n_failed_segments"] = self.segments["reject"].sum()
        if self.totals is not None:
            default = self.tolerance.default
            scaled = replace(self.tolerance, delta=default, is_scaled=True)
            values["default_delta"] = default
            ratios = [own.delta_min / own.delta for own in self.rare_classes if own.reject]
            values["delta_min_ratio"] = max([self.delta_min / default, *ratios])
            fewest = rows_for_a_pass(self.totals, scaled, self.options["alpha"])
            values["n_rows_ratio"] = self.n_rows / fewest
        prefix = self.options["metric_prefix"]
        return {
            f"{prefix}gof_{k}": float(value) for k, value in values.items() if value is not None
        }

    def __repr__(self) -> str:
        from .report.text import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from .report.pages import result_html

        return result_html(self)

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values: the content of the ``gof_result`` artifact."""
        curve = self.decision_curve
        return {
            "format_version": FORMAT_VERSION,
            **super().to_dict(),
            "exact_p_value": self.exact_p_value,
            "why_not_exact": self.why_not_exact,
            "error_min": self.error_min,
            "split": self.split.to_dict(),
            "cross": self.cross.to_dict(),
            "n_rows": self.n_rows,
            "n_dropped_rows": self.n_dropped,
            "n_zero_probability_labels": self.n_impossible,
            "classes": json_value(self.classes),
            "seed": self.options["seed"],
            "options": self.options,
            "reading": self.reading,
            "dropped": self.dropped and asdict(self.dropped),
            "rare_classes": [json_value(asdict(misfit)) for misfit in self.rare_classes],
            "time": json_value(self.time),
            "periods": self.periods and json_value(asdict(self.periods)),
            "tolerance": asdict(self.tolerance),
            "left_out": {str(name): reason for name, reason in self.left_out.items()},
            "omission": self.omission and json_value(asdict(self.omission)),
            "segments": None if self.segments is None else json_rows(self.segments),
            "findings": [finding.to_dict() for finding in self.findings],
            "misfit_features": json_value(self.misfit_features),
            "calibration": self.calibration and asdict(self.calibration),
            "recalibration_gain": self.gains and self.gains.recalibration.mean,
            "correction_gain": self.gains and self.gains.correction.mean,
            "decision_curve": None if curve is None else json_rows(curve),
            "verdict": self.verdict,
            "verdict_delta": self.judged_at.delta,
            "delta_to_pass": self.decision.delta_to_pass,
            "violations": [violation.to_dict() for violation in self.decision.violations],
            "retested_for": [violation.to_dict() for violation in self.retested_for],
            "evidence": self.evidence and json_value(self.evidence.to_dict()),
            "scores": self.scores,
            "brier_gain": self.brier_gain,
            "odds_scale": self.odds_scale and list(self.odds_scale.misfits),
            "references": self.references,
            "rests_on": list(self.rests_on),
            "second_learner_gain": self.second_opinion and self.second_opinion.gain.mean,
            "advice": self.advice,
            "warnings": self.warnings,
        }

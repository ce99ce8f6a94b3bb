"""The outcome of a test, and its stored form."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from .config import json_rows, json_value
from .core.evidence import Evidence
from .core.readouts import Readout
from .core.tolerance import OddsScale, Tolerance
from .core.verdict import Decision, decide, rows_for_a_pass
from .diagnostics.bounds import CalibrationMisfit
from .diagnostics.calibration import Calibration
from .diagnostics.findings.finding import Explanation, Finding
from .diagnostics.formula import Formula
from .diagnostics.gains import Gains
from .diagnostics.rare_classes import ClassMisfit
from .diagnostics.second_opinion import SecondOpinion
from .holdout.dropped import Dropped
from .holdout.folds import CrossValidation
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
    """The outcome of a test: the verdict, the headline test's figures, and the diagnostics.

    The fields of the headline test, from ``statistic`` to ``measured_error``, are those of a
    :class:`Readout`.

    Attributes
    ----------
    verdict : str
        What ``check`` says of these rows: ``"pass"`` if the misfit is clearly within the tolerance,
        ``"fail"`` if it is beyond it, and otherwise ``"inconclusive"``.
    advice : str
        What to do next.
    statistic : float
        T, the distinguisher's AUC on rows that it never saw. 1/2 is chance.
    variance : float
        The paper's estimate of the variance of ``sqrt(n) * T``, with no floor or correction.
    standard_error : float
        The standard error of T that the test uses.
    p_value : float
        One-sided, for the hypothesis that the misfit is at most ``tolerance.delta``.
    delta_min : float
        A lower confidence bound on the misfit at level ``1 - alpha``. 0 means none was found.
    reject : bool
        Whether ``delta_min`` exceeds ``tolerance.delta``.
    folds : tuple of Fold
        Each fold's rows, statistic, variance and ROC curve.
    degrees_of_freedom : float
        Those of Student's t in the p-value and the bound. Infinity stands for the normal.
    measured_error : float or None
        The smaller standard error behind ``delta_min``, if the fits were measured to be stable.
    split, cross : Readout
        The paper's Algorithms 1 and 2.
    exact_p_value : float or None
        The p-value of "the probabilities are right", with a level that holds at every sample size.
        It is ``None`` where that test does not apply.
    why_not_exact : str or None
        The reason, if there is no ``exact_p_value``.
    error_min : float
        A lower confidence bound on the mean error of the probabilities, from 0 to 1.
    findings : list of Finding
        The confirmed ways in which the model is wrong, the strongest first. Empty with
        ``report=False``.
    misfit_features : list
        The columns that the findings name, or else those that a correction relies on.
    identifiers : tuple
        Those of the columns behind the misfit that look like a serial number or an ID.
    leads : list
        Columns outside the verdict that would explain the model's errors, the strongest first. One
        can improve the model only if it is known before the outcome.
    explanation : Explanation or None
        The findings and the reliability curve; ``None`` with ``report=False``.
    segments : pandas.DataFrame or None
        A row for each segment, with bounds and p-values that hold for all of them at once.
    rare_classes : tuple of ClassMisfit
        The bound and the tolerance of each rare class that had a test of its own.
    calibration_alone : CalibrationMisfit or None
        The bound and the tolerance of calibration alone, unless the user chose a tolerance.
    calibration : Calibration or None
        ``slope``, ``intercept`` and ``observed_over_expected``, each with its ``value``, ``low``
        and ``high``; and ``ece``.
    scores : dict
        ``accuracy``, ``log_loss``, ``brier`` and ``roc_auc``, where the model has them.
    gains : Gains or None
        The held-out log loss saved by recalibrating alone, and with the features too.
    brier_gain : float or None
        In a check with a baseline, the baseline's Brier score less this model's.
    decision_curve : pandas.DataFrame or None
        For two classes, what the misfit costs at each threshold.
    can_be_repaired : bool
        Whether the test was of a logged model, which :func:`repair` needs.
    formula : Formula or None
        If it was not, and recalibrating helps, a recalibration that is short enough to write down.
    cv : CrossValidation or None
        With the option ``cv``, the number of folds and of each one's training rows.
    references : dict
        The weight that the distinguisher gave to each reference, by name. At 1 it would take that
        reference's probabilities in place of the model's.
    rests_on : tuple of str
        The references without which the model may not have failed.
    second_opinion : SecondOpinion or None
        How much lower the Brier score of a second learner on ``training_data`` is than the model's.
    smoothing_gain : float
        The share of a wrong model's Brier score that its smoothed copy saves, if that is
        significant, and otherwise 0.
    tolerance : Tolerance
        The ``delta`` of ``p_value`` and ``reject``, and what it amounts to.
    judged_at : Tolerance
        The tolerance of the verdict, which may be the default one where ``tolerance`` is 0.
    odds_scale : OddsScale or None
        The misfit that each error in the odds amounts to on these rows.
    decision : Decision
        The verdict, with ``rows_needed``, ``delta_to_pass`` and any violations that withheld it.
    evidence : Evidence
        What the first test measured, before any retest. A pass rests on it, and :func:`thresholds`
        judges it again at other tolerances.
    violations : tuple of Violation
        Signs that an assumption of the test is broken, each with its ``cause`` and ``fix``.
    retested_for : tuple of Violation
        The violations for which a fail was tested again. The figures are then those of the retest:
        all of them if the fail stands, or else all but the readouts.
    warnings : list of str
        What looks wrong with the input.
    n_rows : int
        Rows tested.
    n_events : int or None
        For two classes, the number of labels of the class that ``calibration`` is about.
    n_dropped, n_impossible : int
        Rows left out, and true labels to which the model gave probability 0.
    dropped : Dropped
        The rows left out, counted by cause.
    totals : Totals
        Sums over the tested rows, such as each class's observed and predicted count.
    classes : list
        The classes, in the order of the probabilities' columns.
    left_out : dict
        Columns that the distinguisher did not use, each with the reason.
    time : object
        The column that was taken to order the rows in time, if any was.
    periods : Periods or None
        The number and the unit of the periods, if the rows were taken to be in time order.
    reading : str
        How the input was read: the method called, the classes of its columns, and the features.
    options : dict
        The options that were used, as JSON values.
    metrics : dict
        The metrics that the evaluator logs, by name.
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
    totals: Totals = field(compare=False)
    segments: pd.DataFrame | None = field(compare=False)
    leads: list[Any]
    reading: str
    exact_p_value: float | None
    why_not_exact: str | None
    error_min: float
    periods: Periods | None
    dropped: Dropped
    rare_classes: tuple[ClassMisfit, ...]
    calibration_alone: CalibrationMisfit | None
    calibration: Calibration | None
    gains: Gains | None
    decision_curve: pd.DataFrame | None = field(compare=False)
    judged_at: Tolerance
    violations: tuple[Violation, ...]
    retested_for: tuple[Violation, ...]
    evidence: Evidence
    references: dict[str, float]
    rests_on: tuple[str, ...]
    second_opinion: SecondOpinion | None
    smoothing_gain: float
    odds_scale: OddsScale | None
    scores: dict[str, float]
    n_events: int | None
    can_be_repaired: bool
    formula: Formula | None
    cv: CrossValidation | None
    identifiers: tuple[Any, ...] = ()
    brier_gain: float | None = None

    @property
    def verdict(self) -> str:
        """The verdict at ``judged_at``: ``"pass"``, ``"fail"`` or ``"inconclusive"``."""
        return self.decision.verdict

    @property
    def advice(self) -> str:
        """What to do next, in a sentence."""
        from .report.advice import advice

        return advice(self).sentence

    @property
    def is_wrong_at_all(self) -> bool:
        """Whether any misfit is shown: by the exact test if there is one, or else by the bound."""
        if self.exact_p_value is None:
            return self.delta_min > 0
        return bool(self.exact_p_value <= self.options["alpha"])

    @cached_property
    def decision(self) -> Decision:
        """The one verdict on these rows, which every job, text and page follows."""
        tolerance, alpha, segments = self.judged_at, self.options["alpha"], self.segments
        decision = decide(self, self.totals, tolerance, alpha)
        in_segment = segments is not None and segments["reject"].any()
        if in_segment or self._beyond_strict:
            decision = Decision("fail")
        decision = replace(decision, delta_to_pass=self.evidence.smallest_passing_delta(alpha))
        return decision.unless(self.violations)

    @property
    def _beyond_strict(self) -> list[CalibrationMisfit | ClassMisfit]:
        """The failed tests among those with a strict tolerance."""
        tests: list[Any] = [self.calibration_alone, *self.rare_classes]
        return [test for test in tests if test and test.reject]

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
        if (calibration := self.calibration) is not None:
            values["calibration_slope"] = calibration.slope and calibration.slope.value
            values["calibration_intercept"] = calibration.intercept and calibration.intercept.value
            values["ece"] = calibration.ece
        if self.gains is not None:
            values["recalibration_gain"] = self.gains.recalibration.mean
            values["correction_gain"] = self.gains.correction.mean
        if self.segments is not None:
            values["n_failed_segments"] = self.segments["reject"].sum()
        default = self.tolerance.default
        scaled = replace(self.tolerance, delta=default, is_scaled=True)
        values["default_delta"] = default
        ratios = [test.delta_min / test.delta for test in self._beyond_strict]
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
        """Return the result as JSON values: the content of the ``gof_result`` artifact."""
        from .report.reasons import fit_reason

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
            "dropped": asdict(self.dropped),
            "rare_classes": [json_value(asdict(misfit)) for misfit in self.rare_classes],
            "calibration_alone": self.calibration_alone and asdict(self.calibration_alone),
            "time": json_value(self.time),
            "periods": self.periods and json_value(asdict(self.periods)),
            "tolerance": asdict(self.tolerance),
            "left_out": {str(name): reason for name, reason in self.left_out.items()},
            "leads": json_value(self.leads),
            "segments": None if self.segments is None else json_rows(self.segments),
            "findings": [finding.to_dict() for finding in self.findings],
            "misfit_features": json_value(self.misfit_features),
            "calibration": self.calibration and asdict(self.calibration),
            "recalibration_gain": self.gains and self.gains.recalibration.mean,
            "correction_gain": self.gains and self.gains.correction.mean,
            "decision_curve": None if curve is None else json_rows(curve),
            "verdict": self.verdict,
            "reason": str(fit_reason(self)),
            "verdict_delta": self.judged_at.delta,
            "delta_to_pass": self.decision.delta_to_pass,
            "violations": [violation.to_dict() for violation in self.decision.violations],
            "retested_for": [violation.to_dict() for violation in self.retested_for],
            "evidence": json_value(self.evidence.to_dict()),
            "cv": self.cv and asdict(self.cv),
            "scores": self.scores,
            "brier_gain": self.brier_gain,
            "odds_scale": self.odds_scale and list(self.odds_scale.misfits),
            "references": self.references,
            "rests_on": list(self.rests_on),
            "second_learner_gain": self.second_opinion and self.second_opinion.gain.mean,
            "advice": self.advice,
            "warnings": self.warnings,
        }

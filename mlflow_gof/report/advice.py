"""What to do about a result, whether its misfit matters, and where to look."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from ..diagnostics.calibration import Estimate
from ..diagnostics.gains import Gains
from ..outputs.lists import TOP_LABEL
from ..result import GofResult
from ..stats.formatting import percent, significant
from .sentences import has_failed, has_signs, joined, names, rounded_down, summary_parts

_REPAIR = "`repair(model, data, targets)`"
_RECALIBRATE = "`repair(model, data, targets, features=[])`"


@dataclass(frozen=True)
class Advice:
    action: str  # in a few words, for the opening
    sentence: str  # with its grounds and the call to make, for the end


def summary(result: GofResult, with_size: bool = True) -> str:
    return joined(*summary_parts(result, with_size), advice(result).sentence)


def advice(result: GofResult) -> Advice:
    if not result.degrees_of_freedom:
        return Advice("", "Gather labels over a longer time, or pass each batch to `monitor`.")
    if has_failed(result):
        return _remedy(result)
    if has_signs(result):
        return Advice(
            "There is no case for a change yet.",
            "Test again on more rows, or pass each new batch to `monitor`, which adds them up.",
        )
    return Advice(
        "Nothing here calls for a change.",
        "To learn when that changes, pass each new batch of labels to `monitor`.",
    )


def advice_below(result: GofResult, is_check: bool) -> Advice:
    """A check's reason says what comes next, unless there is a misfit to mend."""
    return Advice("", "") if is_check and not has_failed(result) else advice(result)


def _remedy(result: GofResult) -> Advice:
    gains, alpha = result.gains, result.options["alpha"]
    can_repair = result.classes[0] != TOP_LABEL and result.options["output"] != "sampled"
    columns = (result.omission and result.omission.columns) or result.misfit_features
    hint = f", with an eye on {names(columns[:3])}" if columns else ""
    retrain = f'Retrain it{hint}, and gate the new version with `check(rule="better")`'
    if gains is None:
        first = f", or try {_REPAIR}, which measures what a correction saves" * can_repair
        return Advice("It needs correcting or retraining.", f"{retrain}{first}.")
    helps_alone, helps = (gain.p_value < alpha for gain in (gains.recalibration, gains.correction))
    if helps and gains.need_features(alpha):
        correct = f", or correct it with {_REPAIR}" * can_repair
        return Advice(
            "It needs more than recalibrating.", f"Retrain it{hint}{correct}: {_savings(gains)}."
        )
    if helps or helps_alone:
        call = _RECALIBRATE if helps_alone else _REPAIR  # the one that would not decline
        return _recalibrating(gains, f"Recalibrate it{f' with {call}' * can_repair}")
    return Advice(
        "These rows are too few to learn a fix from.",
        f"{retrain}, since no correction is shown to help on these rows.",
    )


def _savings(gains: Gains) -> str:
    alone, whole, more = gains.recalibration.mean, gains.correction.mean, gains.features.mean
    if gains.are_mostly_from_features:
        return (
            f"using the features would save {significant(whole)} of log loss, and recalibrating "
            f"alone {_little(alone, whole)}"
        )
    return (
        f"recalibrating alone would save {significant(alone)} of log loss, and the features "
        f"{significant(more)} more, which is {percent(more / gains.loss_left)} of what is left"
    )


def _recalibrating(gains: Gains, step: str) -> Advice:
    more = gains.features.mean
    opening = f"{step}: that would save {significant(gains.recalibration.mean)} of log loss, and"
    if gains.features_matter or gains.are_mostly_from_features:
        return Advice(
            "Start by recalibrating it.",
            f"{opening} the features may add {significant(more)}, which takes more rows to show.",
        )
    return Advice(
        "Recalibrating it should do.",
        f"{opening} the features add {_little(more, gains.correction.mean)}.",
    )


def _little(part: float, whole: float) -> str:
    return f"only {significant(part)}" if part > abs(whole) / 20 else "next to nothing"


def cost_sentence(result: GofResult) -> str:
    """At the threshold nearest to the event's rate, of those with a proven loss."""
    curve, usual = result.decision_curve, result.calibration
    if curve is None or usual is None or not has_signs(result):
        return ""
    proven = curve[curve["at_least"] > 0]
    if proven.empty:
        most = curve["changed"].max()
        return (
            f"A correction would change up to {percent(most)} of the decisions, depending on the "
            "threshold; these rows do not prove that it would improve them."
        ) * bool(most and has_failed(result))
    row = proven.loc[
        np.abs(logit(proven["threshold"]) - logit(np.clip(usual.rate, 1e-6, 1 - 1e-6))).idxmin()
    ]
    rows = 1000 if row["at_least"] >= 1e-3 else 100_000
    return (
        f"If you act where the chance of {usual.subject} is over {percent(row['threshold'], 3)}, a "
        f"correction would change {percent(row['changed'])} of the decisions. That is worth at "
        f"least as much as finding {rounded_down(rows * row['at_least'])} more cases in "
        f"{rows:,} rows."
    )


def drivers_sentence(result: GofResult) -> str:
    groups = result.explanation.drivers if result.explanation else ()
    if not groups:
        return ""
    parts = [" together with ".join(names([name]) for name in group) for group in groups]
    return f"The error is spread over many rows, and depends most on {', then on '.join(parts)}."


def calibration_sentence(result: GofResult) -> str:
    usual = result.calibration
    if usual is None:
        return ""
    figures = {
        "slope": usual.slope,
        "intercept": usual.intercept,
        "observed over expected": usual.observed_over_expected,
    }
    parts = [f"{name} {_with_interval(found)}" for name, found in figures.items() if found]
    confidence = percent(1 - result.options["alpha"], 3)
    return (
        f"Calibration for {usual.subject}, with {confidence} intervals: "
        f"{', '.join([*parts, f'binned error {significant(usual.ece)}'])}."
    )


def _with_interval(found: Estimate) -> str:
    if found.low is None or found.high is None:
        return f"{found.value:.2f}"
    digits = 2 if found.high - found.low > 0.05 else 3
    value, low, high = (f"{round(v, digits) + 0:.{digits}f}" for v in vars(found).values())
    return f"{value} ({low} to {high})"

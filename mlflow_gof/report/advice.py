"""What to do about a result, whether its misfit matters, and where to look."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import logit

from ..diagnostics.calibration import Estimate
from ..diagnostics.gains import Gains
from ..outputs.lists import TOP_LABEL
from ..result import GofResult
from ..stats.formatting import percent, significant
from .reasons import more_rows
from .sentences import joined, leaks_in_figures, names, rounded_down, summary_parts

_REPAIR = "`repair(model, data, targets)`"
_REPAIR_WITH_TRAINING_DATA = "`repair(model, data, targets, training_data=...)`"
_RECALIBRATE = "`repair(model, data, targets, features=[])`"


@dataclass(frozen=True)
class Advice:
    action: str  # in a few words, for the opening
    sentence: str  # with its grounds and the call to make, for the end


def summary(result: GofResult, with_size: bool = True) -> str:
    return joined(*summary_parts(result, with_size), advice(result).sentence)


def advice(result: GofResult) -> Advice:
    """Return what to do after this verdict, and whether another algorithm would do better."""
    found = _for_verdict(result)
    return replace(found, sentence=joined(found.sentence, second_opinion_sentence(result)))


def second_opinion_sentence(result: GofResult) -> str:
    """Answer whether a misfit calls for another algorithm or for more data."""
    opinion, alpha = result.second_opinion, result.options["alpha"]
    if opinion is None or result.decision.violations or not opinion.gain.degrees_of_freedom:
        return ""
    learner = "A second learner on the same training rows"
    if opinion.gain.p_value < alpha:
        share, least = (v / opinion.brier for v in (opinion.gain.mean, opinion.gain.lowest(alpha)))
        return (
            f"{learner} does significantly better: its Brier score is {percent(share)} lower (at "
            f"least {percent(least)}). So another algorithm would help, with no more data; that "
            "one is an additive logistic regression followed by small boosted trees."
        )
    if opinion.lacks:
        return (
            f"{learner} does not do significantly better, but it had to go without "
            f"{names(opinion.lacks)}, so another algorithm still might."
        )
    is_wrong = result.verdict == "fail" or (result.is_wrong_at_all and result.verdict != "pass")
    if is_wrong and result.omission is None:  # more rows would not make up for a missing column
        return (
            f"{learner} does not do significantly better, so the misfit calls for more or newer "
            "training rows, rather than another algorithm."
        )
    return f"{learner} does not do significantly better."


def _for_verdict(result: GofResult) -> Advice:
    if violations := result.decision.violations:
        fixes = joined(*dict.fromkeys(violation.fix for violation in violations))
        return Advice("", f"Settle the assumption before you change the model. {fixes}")
    if result.verdict == "fail":
        return _remedy(result)
    if not result.degrees_of_freedom:
        return Advice("", "Gather labels over a longer time, or pass each batch to `monitor`.")
    if result.verdict == "pass":
        return Advice(
            "Nothing here calls for a change.",
            "Keep the model. To learn when that changes, pass each new batch to `monitor`.",
        )
    return Advice(
        "There is no case for a change yet.",
        f"{more_rows(result)} You can also pass each new batch to `monitor`, which adds them up.",
    )


def advice_below(result: GofResult, is_check: bool) -> Advice:
    """A check's reason says what comes next, unless there is a misfit to mend."""
    return Advice("", "") if is_check and result.verdict != "fail" else advice(result)


def _remedy(result: GofResult) -> Advice:
    """The cheapest fix that brings most of the gain comes first."""
    if leaks := leaks_in_figures(result):
        return Advice("", f"Test it again before you choose a fix. {leaks[0]}")
    gains, alpha = result.gains, result.options["alpha"]
    can_repair = result.classes[0] != TOP_LABEL and result.options["output"] != "sampled"
    named = (result.omission and result.omission.columns) or result.misfit_features
    columns = [name for name in named if name not in result.identifiers]
    if named and not columns and (gains is None or gains.are_mostly_from_features):
        return Advice(
            "",
            f"Test it again before you choose a fix. The misfit depends on {names(named)}, and a "
            "fit to an identifier would not hold for new rows. Pass such a column in groups if its "
            "rows belong together, in time if it orders them, or else in exclude.",
        )
    hint = f" so that it fits {names(columns[:3])} better" if columns else ""
    gate = f'Retrain it{hint}, and gate the new version with `check(rule="better")`'
    if lacking := _classes_never_predicted(result):
        return Advice(
            f"It never predicts {names(lacking)}, although that label occurs.",
            f"{gate}. Train on rows that have every class, since no correction adds one.",
        )
    if gains is None:
        instead = (
            f", or try {_REPAIR}, which measures what a correction saves" if can_repair else ""
        )
        return Advice("It needs correcting or retraining.", f"{gate}{instead}.")
    alone, whole = gains.recalibration.mean, gains.correction.mean
    helps_alone, helps = (gain.p_value < alpha for gain in (gains.recalibration, gains.correction))
    repair = _REPAIR if result.second_opinion is None else _REPAIR_WITH_TRAINING_DATA
    how = f"{hint}, or correct it with {repair}" if can_repair else hint
    if helps and gains.are_mostly_from_features:
        return Advice(
            "It needs more than recalibrating.",
            f"Retrain it{how}. A correction that uses the features would save {significant(whole)} "
            f"of log loss, and recalibrating alone {_little(alone, whole)}.",
        )
    if helps_alone:
        call = f" with {_RECALIBRATE}" if can_repair else ""
        return _recalibrating(result, gains, f"Recalibrate it{call}", f"retrain it{how}")
    if helps:  # recalibrating alone is not significant, so `repair` would decline to do only that
        call = f" with {repair}" if can_repair else ""
        saving = f"that would save {significant(whole)} of log loss"
        return Advice("Start by correcting it.", f"Correct it{call}: {saving}.")
    return Advice(
        "These rows are too few to learn a fix from.",
        f"{gate}, since no correction is shown to help on these rows.",
    )


def _classes_never_predicted(result: GofResult) -> list[Any]:
    """A probability of 0 on only some rows, as a forest gives, can be corrected like any other."""
    totals = result.totals
    if totals is None or not result.n_impossible or result.options["output"] == "labels":
        return []
    return list(compress(result.classes, (totals.counts > 0) & (totals.predicted == 0)))


def _recalibrating(result: GofResult, gains: Gains, first: str, then: str) -> Advice:
    more, opening = gains.features.mean, "Start by recalibrating it."
    saving = f"{first}: that would save {significant(gains.recalibration.mean)} of log loss"
    if gains.features_matter and gains.features.p_value < result.options["alpha"]:
        return Advice(
            opening,
            f"{saving}. The features would save {significant(more)} more, which is "
            f"{percent(more / gains.loss_left)} of what is left; for that, {then}.",
        )
    if gains.features_matter or gains.are_mostly_from_features:
        return Advice(
            opening,
            f"{saving}. The features may add {significant(more)}, which takes more rows to show.",
        )
    has_failed_segment = result.segments is not None and result.segments["reject"].any()
    if has_failed_segment or (result.omission is not None and result.tolerance.delta):
        return Advice(
            opening, f"{saving}. That may not mend all that fails, so then test it again."
        )
    return Advice(
        "Recalibrating it should do.",
        f"{saving}, and the features add {_little(more, gains.correction.mean)}.",
    )


def _little(part: float, whole: float) -> str:
    return f"only {significant(part)}" if part > abs(whole) / 20 else "next to nothing"


def shows_a_cost(result: GofResult) -> bool:
    """Whether the decision curve has anything to say that can be trusted."""
    curve = result.decision_curve
    if curve is None or result.decision.violations or leaks_in_figures(result):
        return False
    if result.verdict == "fail":
        return bool(curve["changed"].any())
    return result.is_wrong_at_all and bool(curve["at_least"].any())


def cost_sentence(result: GofResult) -> str:
    """At the threshold nearest to the event's rate, of those with a proven loss."""
    curve, usual = result.decision_curve, result.calibration
    if curve is None or usual is None or not shows_a_cost(result):
        return ""
    proven = curve[curve["at_least"] > 0]
    if proven.empty:
        return (
            f"A correction would change up to {percent(curve['changed'].max())} of the decisions, "
            "depending on the threshold; these rows do not prove that it would improve them."
        )
    row = proven.loc[
        np.abs(logit(proven["threshold"]) - logit(np.clip(usual.rate, 1e-6, 1 - 1e-6))).idxmin()
    ]
    rows = 1000 if row["at_least"] >= 1e-3 else 100_000
    return (
        f"If you act where the chance of {usual.subject} is over {percent(row['threshold'], 3)}, a "
        f"correction would change {percent(row['changed'])} of the decisions. Its net benefit is "
        f"at least {rounded_down(rows * row['at_least'])} true positives in {rows:,} rows."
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

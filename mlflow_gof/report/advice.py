"""What to do about a result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from math import exp
from typing import Any

from ..diagnostics.gains import Gains
from ..holdout.references import SMOOTHED, TRAINED
from ..holdout.violations import forbidding
from ..outputs.lists import TOP_LABEL
from ..result import GofResult
from ..stats.formatting import percent, significant
from .conclusion import Conclusion, conclusion_of, is_shown_wrong
from .justification import more_rows
from .sentences import base_rate_sentence, joined, names

_REPAIR = "`repair(model, data, targets)`"
_REPAIR_WITH_TRAINING_DATA = "`repair(model, data, targets, training_data=...)`"
_REGISTER = "`repair(model, data, targets, training_data=..., registered_model_name=...)`"
_RECALIBRATE = "`repair(model, data, targets, features=[])`"
# A formula that saves under this share of what any recalibration would is not offered alone.
_MOST_OF = 0.7


@dataclass(frozen=True)
class Advice:
    """The next step after a result, in brief and in full."""

    action: str  # in a few words and with no code, for the opening
    sentence: str  # with its justification and the call to make, for the end


def advice(result: GofResult) -> Advice:
    """Return what to do after this verdict, and whether another algorithm would do better."""
    for_verdict = _for_verdict(result)
    return replace(
        for_verdict, sentence=joined(for_verdict.sentence, second_opinion_sentence(result))
    )


def advice_to_loser(result: GofResult, cause: str | None) -> str:
    """Return what to do with a candidate that lost to its baseline for this ``cause``."""
    gains, keep = result.gains, "Keep the baseline."
    if cause == "discrimination":
        return (
            f"{keep} Recalibrating would not close the gap, so retrain the candidate, with better "
            "features, more rows or another algorithm."
        )
    if cause == "unclear":
        return f"{keep} Recalibrating is not shown to close the gap, so retrain the candidate."
    is_shown = gains is not None and gains.recalibration.p_value < result.options["alpha"]
    how = _recalibration(result, gains) if gains and is_shown else "Recalibrate it."
    effect = "could close" if cause == "calibration" else "would remove most of"
    return f"{keep} Recalibrating the candidate {effect} the gap. {how} Then check it on new rows."


def second_opinion_sentence(result: GofResult) -> str:
    """Answer whether a misfit calls for another algorithm or for more data."""
    opinion, alpha = result.second_opinion, result.options["alpha"]
    if opinion is None or result.decision.violations or not opinion.gain.degrees_of_freedom:
        return ""
    learner = "A second learner on the same training rows"
    if opinion.gain.p_value < alpha:
        how = f" To register the model with that correction, call {_REGISTER}."
        how = "" if result.cv else how if result.can_be_repaired else f"{how} Log the model first."
        share, least = (v / opinion.brier for v in (opinion.gain.mean, opinion.gain.lowest(alpha)))
        return (
            f"{learner} does significantly better: its Brier score is {percent(share)} lower (at "
            f"least {percent(least)}). So another algorithm would help, with no more data; that "
            f"one is an additive logistic regression followed by small boosted trees.{how}"
        )
    if opinion.lacks:
        return (
            f"{learner} does not do significantly better, but it had to go without "
            f"{names(opinion.lacks)}, so another algorithm still might."
        )
    is_wrong = is_shown_wrong(result) and result.verdict != "pass"
    if is_wrong and not result.leads:  # more rows would not make up for a missing column
        return (
            f"{learner} does not do significantly better, so the misfit calls for more or newer "
            "training rows, rather than another algorithm."
        )
    return f"{learner} does not do significantly better."


def _for_verdict(result: GofResult) -> Advice:
    """Return the next step that the verdict calls for, without the second learner's opinion."""
    conclusion = conclusion_of(result)
    if conclusion in (Conclusion.WITHHELD, Conclusion.IN_DOUBT):
        violations = result.decision.violations or forbidding("fail", result.violations)
        fixes = joined(*dict.fromkeys(violation.fix for violation in violations))
        return Advice("", f"Settle the assumption before you change the model. {fixes}")
    if result.verdict == "fail":
        return _remedy(result)
    if not result.degrees_of_freedom:
        return Advice("", "Gather labels over a longer time. Or pass each batch to `monitor`.")
    if (result.verdict == "pass" or conclusion is Conclusion.WRONG) and base_rate_sentence(result):
        return Advice(
            "It does no better than the base rate.",
            "Check that its inputs arrive as they did in training. If they do, it needs better "
            "features before it is worth using.",
        )
    if result.verdict == "pass":
        return Advice(
            "",
            "Keep the model. To learn if it stops fitting, pass each new batch to `monitor`.",
        )
    if conclusion is Conclusion.WRONG:
        action = "That may be within the tolerance, so it is no reason yet to replace the model."
        return Advice(action, joined(more_rows(result), _meanwhile(result)))
    return Advice("There is no case for a change yet.", more_rows(result))


def _meanwhile(result: GofResult) -> str:
    """Say what is safe to do about an error whose size is not yet known."""
    gains, alpha, repair = result.gains, result.options["alpha"], _repair_call(result)
    if gains and gains.recalibration.p_value < alpha and not gains.need_features(alpha):
        return f"Meanwhile, recalibrate it{_how_to_recalibrate(result, gains)}"
    if gains and gains.correction.p_value < alpha and repair and not _drew_on_other_models(result):
        saving = significant(gains.correction.mean)
        return f"Meanwhile, correct it with {repair}, which would save {saving} of log loss."
    return (
        "Meanwhile, keep the model, and replace it as soon as a new version passes "
        '`check(rule="better")`.'
    )


def _drew_on_other_models(result: GofResult) -> bool:
    """Return whether the gains include what another model, given as a reference, contributed.

    Only the gains of a fail are measured without it.
    """
    return any(name not in (SMOOTHED, TRAINED) for name in result.references)


def _repair_call(result: GofResult) -> str | None:
    """Return the call that corrects this model, or ``None`` if ``repair`` would refuse it."""
    has_every_class = result.classes[0] != TOP_LABEL and result.options["output"] != "sampled"
    if not (has_every_class and result.can_be_repaired):
        return None
    return _REPAIR if TRAINED not in result.references else _REPAIR_WITH_TRAINING_DATA


def _recalibration(result: GofResult, gains: Gains) -> str:
    return f"Recalibrate it{_how_to_recalibrate(result, gains)}"


def _how_to_recalibrate(result: GofResult, gains: Gains) -> str:
    """Go on from "recalibrate it" with a call or else a formula, and with what that saves."""
    saving, formula = significant(gains.recalibration.mean), result.formula
    if _repair_call(result):
        return f" with {_RECALIBRATE}: that would save {saving} of log loss."
    if result.classes[0] == TOP_LABEL:
        return f": that would save {saving} of log loss."
    if formula is None or formula.saving < _MOST_OF * gains.recalibration.mean:
        return (
            " with a flexible curve, such as scikit-learn's `IsotonicRegression`: "
            f"that would save about {saving} of log loss, and a straight line in the logit less."
        )
    if len(result.classes) == 2:
        assert result.calibration is not None
        line = f"{formula.shifts[0]:g} {'-' if formula.slope < 0 else '+'} {abs(formula.slope):g}"
        event = result.calibration.subject
        how = f"replace the probability `p` of {event} by `expit({line} * logit(p))`"
    else:
        pairs = zip(result.classes, formula.shifts, strict=False)
        factors = ", ".join(f"{significant(exp(shift), 3)} for {names([c])}" for c, shift in pairs)
        how = f"raise each probability to the power {formula.slope:g}, "
        how += f"multiply it by {factors}, " if factors else ""
        how += "and divide by the row's sum"
    if (least := formula.least) is not None:
        how = f"keep the probabilities between {least:g} and {1 - least:g}, then {how}"
    if formula.fallback is not None:
        score, rate = formula.fallback
        others = "" if (formula.slope, *formula.shifts) == (1, 0) else f", and for the others {how}"
        how = f"replace each score of exactly {score:g} by {rate:g}, the rate on those rows{others}"
    return f": {how}. That would save {significant(formula.saving)} of log loss."


def _remedy(result: GofResult) -> Advice:
    """Return the fix for a failed model. The cheapest that brings most of the gain comes first."""
    gains, alpha = result.gains, result.options["alpha"]
    repair = _repair_call(result)
    named = result.misfit_features
    columns = [name for name in named if name not in result.identifiers]
    if named and not columns and (gains is None or gains.are_mostly_from_features):
        return Advice(
            "",
            f"Test it again before you choose a fix. The misfit depends on {names(named)}, and a "
            "fit to an identifier would not hold for new rows. Pass such a column in groups if its "
            "rows belong together, in time if it orders them, or else in exclude.",
        )
    if gains and result.formula and result.formula.fallback:
        return Advice(
            "Many rows have one score that does not fit them, like a fallback after a time-out.",
            f"Mend whatever writes that score. Until then, recalibrate it"
            f"{_how_to_recalibrate(result, gains)}",
        )
    hint = f" so that it fits {names(columns[:3])} better" if columns else ""
    gate = f'Retrain it{hint}, and gate the new version with `check(rule="better")`'
    if lacking := _classes_never_predicted(result):
        return Advice(
            f"It never predicts {names(lacking)}, although that label occurs.",
            f"{gate}. Train on rows that have every class, since no correction adds one.",
        )
    if gains is None:
        instead = f", or try {repair}, which measures what a correction saves" if repair else ""
        return Advice("It needs correcting or retraining.", f"{gate}{instead}.")
    alone, whole = gains.recalibration.mean, gains.correction.mean
    helps_alone, helps = (gain.p_value < alpha for gain in (gains.recalibration, gains.correction))
    how = f"{hint}, or correct it with {repair}" if repair else hint
    if helps and gains.are_mostly_from_features:
        return Advice(
            "It needs more than recalibrating.",
            f"Retrain it{how}. A correction that uses the features would save {significant(whole)} "
            f"of log loss, and recalibrating alone {_small_saving(alone, whole)}.",
        )
    if helps_alone:
        return _recalibrate_first(result, gains, f"retrain it{how}")
    if helps:  # recalibrating alone is not significant, so `repair` would decline to do only that
        saving = f"would save {significant(whole)} of log loss"
        if repair is None:
            return Advice("It needs retraining.", f"{gate}. A correction {saving}.")
        return Advice("Start by correcting it.", f"Correct it with {repair}: that {saving}.")
    return Advice(
        "These rows are too few to learn a fix from.",
        f"{gate}, since no correction is shown to help on these rows.",
    )


def _classes_never_predicted(result: GofResult) -> list[Any]:
    """Return the classes that occur, although the model gives them probability 0 on every row.

    A probability of 0 on only some rows, as a forest gives, can be corrected like any other.
    """
    totals = result.totals
    if not result.n_impossible or result.options["output"] == "labels":
        return []
    return list(compress(result.classes, (totals.counts > 0) & (totals.predicted == 0)))


def _recalibrate_first(result: GofResult, gains: Gains, then: str) -> Advice:
    """Advise recalibrating, and say what the features would add.

    ``then`` is the further step to take if they are shown to matter.
    """
    more, opening = gains.features.mean, "Start by recalibrating it."
    first = _recalibration(result, gains)
    if gains.features_matter and gains.features.p_value < result.options["alpha"]:
        return Advice(
            opening,
            f"{first} The features would save {significant(more)} more, which is "
            f"{percent(more / gains.loss_left)} of what is left; for that, {then}.",
        )
    if gains.features_matter or gains.are_mostly_from_features:
        return Advice(
            opening,
            f"{first} The features may add {significant(more)}, which takes more rows to show.",
        )
    has_failed_segment = result.segments is not None and result.segments["reject"].any()
    if has_failed_segment:
        return Advice(opening, f"{first} That may not mend all that fails, so then test it again.")
    rest = f"The features add {_small_saving(more, gains.correction.mean)}."
    has_features = more or gains.features.standard_error
    return Advice("Recalibrating it should do.", joined(first, rest if has_features else ""))


def _small_saving(part: float, whole: float) -> str:
    """Word a small ``part`` of the ``whole`` saving, with no figure for a twentieth or less."""
    return f"only {significant(part)}" if part > abs(whole) / 20 else "next to nothing"

"""The two questions that a check can decide: does it fit, and is it better?"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import sqrt

from ..data.limits import MIN_ROWS
from ..holdout.segments import Segmenter
from ..report import reasons, sentences
from ..report.sentences import joined
from ..result import GofResult
from ..stats.formatting import shortened
from ..stats.readouts import critical_value
from ..stats.scoring import Contest
from ..stats.verdicts import decide, smallest_passing_delta

RULES = ("fit", "better")


@dataclass(frozen=True)
class Decision:
    verdict: str
    reason: str
    rows_needed: int | None = None
    delta_to_pass: float | None = None

    def failed(self, why: str) -> Decision:
        """For a cause that no tolerance would cure."""
        return Decision("fail", joined(self.reason, why) if self.verdict == "fail" else why)


@dataclass(frozen=True)
class Rivalry:
    """The candidate is the ``contest``'s first model, and the baseline its second."""

    contest: Contest
    segmenter: Segmenter | None
    unpredicted: int  # by the baseline


def by_fit(result: GofResult, rivalry: Rivalry | None = None) -> Decision:
    decision = _on_its_own(result)
    if rivalry is None:
        return decision
    if lacking := _about_coverage(result, rivalry):
        return decision.failed(lacking)
    gain, alpha = rivalry.contest.gain(0, 1), result.options["alpha"]
    if gain.reversed().p_value < alpha:
        return decision.failed(reasons.gain_sentence(gain, alpha))
    if decision.verdict != "pass" and gain.p_value < alpha:
        hint = f"To replace a model by a better one, whether or not it fits, use {reasons.BETTER}."
        better = reasons.gain_sentence(gain, alpha)
        return replace(decision, reason=joined(decision.reason, better, hint))
    return decision


def by_gain(result: GofResult, rivalry: Rivalry) -> Decision:
    gain, alpha = rivalry.contest.gain(0, 1), result.options["alpha"]
    faults = joined(_about_coverage(result, rivalry), _about_segments(rivalry, alpha))
    if faults or gain.reversed().p_value < alpha:
        verdict = "fail"
    else:
        verdict = "pass" if gain.p_value < alpha else "inconclusive"
    overall = (
        reasons.gain_sentence(gain, alpha)
        if gain.degrees_of_freedom
        else sentences.too_few_sentence(result.periods)
    )
    reason = joined(faults, overall, reasons.fit_in_brief(_on_its_own(result).verdict, result))
    return Decision(verdict, reason, None, by_fit(result, rivalry).delta_to_pass)


def with_no_holder(result: GofResult, alias: str) -> Decision:
    fit, first = _on_its_own(result), f"No version holds the alias {alias} yet"
    if fit.verdict == "fail":
        return replace(fit, reason=f"{first}, so the fit test decides. {fit.reason}")
    reason = f"{first}, so a candidate is promoted unless the fit test fails."
    brief = reasons.fit_in_brief(fit.verdict, result)
    return Decision("pass", joined(reason, brief), None, fit.delta_to_pass)


def as_the_holder(result: GofResult, alias: str) -> Decision:
    fit = _on_its_own(result)
    reason = f"This version already holds the alias {alias}, so there is nothing to replace."
    brief = reasons.fit_in_brief(fit.verdict, result)
    return Decision("inconclusive", joined(reason, brief), None, fit.delta_to_pass)


def _on_its_own(result: GofResult) -> Decision:
    totals, tolerance, alpha = result.totals, result.tolerance, result.options["alpha"]
    assert totals is not None
    verdict, rows_needed = decide(result, totals, tolerance, alpha)
    segments, parts = result.segments, sentences.segments_sentence(result)
    worst = 0.0 if segments is None else float(segments["delta_min"].fillna(0).max())
    delta_to_pass = smallest_passing_delta(result, totals, tolerance.default, alpha, worst)
    rare = sentences.classes_sentence(result)
    if verdict != "fail" and (rare or (segments is not None and segments["reject"].any())):
        return Decision("fail", joined(rare, parts), None, delta_to_pass)
    reason = reasons.fit_reason(verdict, result, rows_needed, delta_to_pass)
    return Decision(verdict, joined(reason, parts), rows_needed, delta_to_pass)


def _about_coverage(result: GofResult, rivalry: Rivalry) -> str:
    """The rows that a candidate skips are never compared, and may well be the hard ones."""
    own = result.dropped.unpredicted if result.dropped else 0
    more = own - rivalry.unpredicted
    is_clear = more > critical_value(result.options["alpha"]) * sqrt(own + rivalry.unpredicted)
    if not is_clear or more < sentences.MATERIAL_LOSS * (result.n_rows + own):
        return ""
    return (
        f"The candidate has no prediction for {own:,} labelled rows, against "
        f"{rivalry.unpredicted:,} for the baseline."
    )


def _about_segments(rivalry: Rivalry, alpha: float) -> str:
    """Bonferroni's correction holds the chance of a wrong one at ``alpha`` for all together."""
    parts = sorted(rivalry.contest.by_segment.items())
    tested = {k: own for k, own in parts if own.gains[0, 1].n_units >= MIN_ROWS}
    names = rivalry.segmenter.names if rivalry.segmenter else []
    worse = [
        " = ".join(map(shortened, names[k]))
        for k, own in tested.items()
        if own.gain(1, 0).p_value < alpha / len(tested)
    ]
    return f"It is significantly worse than the baseline for {sentences.names(worse)}." * bool(
        worse
    )

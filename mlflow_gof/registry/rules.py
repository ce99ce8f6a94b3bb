"""The two questions that a check can decide: does it fit, and is it better?"""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..data.limits import MIN_ROWS
from ..holdout.segments import Segmenter
from ..report import reasons, sentences
from ..report.sentences import joined
from ..result import GofResult
from ..stats.formatting import shortened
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


def by_fit(result: GofResult, contest: Contest | None = None) -> Decision:
    """The candidate is the ``contest``'s first model, and the baseline its second."""
    decision = _on_its_own(result)
    if contest is None:
        return decision
    gain, alpha = contest.gain(0, 1), result.options["alpha"]
    if gain.reversed().p_value < alpha:
        return decision.failed(reasons.gain_sentence(gain, alpha))
    if decision.verdict != "pass" and gain.p_value < alpha:
        hint = f"To replace a model by a better one, whether or not it fits, use {reasons.BETTER}."
        return replace(
            decision, reason=joined(decision.reason, reasons.gain_sentence(gain, alpha), hint)
        )
    return decision


def by_gain(result: GofResult, contest: Contest, segmenter: Segmenter | None) -> Decision:
    gain, alpha, fit = contest.gain(0, 1), result.options["alpha"], by_fit(result, contest)
    worse = _worse_segments(contest, segmenter, alpha)
    if worse or gain.reversed().p_value < alpha:
        verdict = "fail"
    else:
        verdict = "pass" if gain.p_value < alpha else "inconclusive"
    overall = (
        reasons.gain_sentence(gain, alpha)
        if gain.degrees_of_freedom
        else sentences.too_few_sentence(result.periods)
    )
    parts = f"It is significantly worse than the baseline for {sentences.names(worse)}."
    brief = reasons.fit_in_brief(_on_its_own(result).verdict, result)
    return Decision(verdict, joined(parts * bool(worse), overall, brief), None, fit.delta_to_pass)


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
    if segments is not None and segments["reject"].any() and verdict != "fail":
        return Decision("fail", parts, None, delta_to_pass)
    reason = reasons.fit_reason(verdict, result, rows_needed, delta_to_pass)
    return Decision(verdict, joined(reason, parts), rows_needed, delta_to_pass)


def _worse_segments(contest: Contest, segmenter: Segmenter | None, alpha: float) -> list[str]:
    """Bonferroni's correction holds the chance of a wrong one at ``alpha`` for all together."""
    tested = {
        k: own for k, own in contest.by_segment.items() if own.gains[0, 1].n_units >= MIN_ROWS
    }
    names = segmenter.names if segmenter else []
    return [
        " = ".join(map(shortened, names[k]))
        for k, own in sorted(tested.items())
        if own.gain(1, 0).p_value < alpha / len(tested)
    ]

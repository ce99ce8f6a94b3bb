"""The two questions that a check can decide: does it fit, and is it better?"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import sqrt

from ..core.verdict import decide, smallest_passing_delta
from ..data.limits import MIN_ROWS
from ..holdout.segments import Segmenter
from ..report import reasons, sentences
from ..report.sentences import joined, names
from ..result import GofResult
from ..stats.formatting import shortened
from ..stats.scoring import PairedScores
from ..stats.tails import critical_value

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
class BaselineComparison:
    """The candidate is the ``paired``'s first model, and the baseline its second."""

    paired: PairedScores
    segmenter: Segmenter | None
    unpredicted: int  # by the baseline

    def skips_rows(self, result: GofResult) -> bool:
        """The rows that a candidate skips are never compared, and may well be the hard ones."""
        own = result.dropped.unpredicted if result.dropped else 0
        more = own - self.unpredicted
        is_clear = more > critical_value(result.options["alpha"]) * sqrt(own + self.unpredicted)
        return is_clear and more >= sentences.MATERIAL_LOSS * (result.n_rows + own)

    def worse_segments(self, alpha: float) -> list[str]:
        """Bonferroni's correction holds the chance of a wrong one at ``alpha`` for all together."""
        parts = sorted(self.paired.by_segment.items())
        tested = {k: own for k, own in parts if own.gains[0, 1].n_units >= MIN_ROWS}
        titles = self.segmenter.names if self.segmenter else []
        return [
            " = ".join(map(shortened, titles[k]))
            for k, own in tested.items()
            if own.gain(1, 0).p_value < alpha / len(tested)
        ]


def by_fit(result: GofResult, comparison: BaselineComparison | None = None) -> Decision:
    decision = _on_its_own(result)
    if comparison is None:
        return decision
    if comparison.skips_rows(result):
        return decision.failed(reasons.coverage_sentence(result, comparison.unpredicted))
    gain, alpha = comparison.paired.gain(0, 1), result.options["alpha"]
    if gain.reversed().p_value < alpha:
        return decision.failed(reasons.gain_sentence(gain, alpha))
    if decision.verdict != "pass" and gain.p_value < alpha:
        hint = f"To replace a model by a better one, whether or not it fits, use {reasons.BETTER}."
        better = reasons.gain_sentence(gain, alpha)
        return replace(decision, reason=joined(decision.reason, better, hint))
    return decision


def by_gain(result: GofResult, comparison: BaselineComparison) -> Decision:
    gain, alpha = comparison.paired.gain(0, 1), result.options["alpha"]
    skips_rows, worse = comparison.skips_rows(result), comparison.worse_segments(alpha)
    faults = joined(
        reasons.coverage_sentence(result, comparison.unpredicted) if skips_rows else "",
        f"It is significantly worse than the baseline for {names(worse)}." if worse else "",
    )
    if skips_rows or worse or gain.reversed().p_value < alpha:
        verdict = "fail"
    else:
        verdict = "pass" if gain.p_value < alpha else "inconclusive"
    overall = (
        reasons.gain_sentence(gain, alpha)
        if gain.degrees_of_freedom
        else sentences.too_few_sentence(result.periods)
    )
    reason = joined(faults, overall, reasons.fit_in_brief(_on_its_own(result).verdict, result))
    return Decision(verdict, reason, None, by_fit(result, comparison).delta_to_pass)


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
    if verdict != "fail" and sentences.has_failed(result):
        return Decision(
            "fail", joined(sentences.classes_sentence(result), parts), None, delta_to_pass
        )
    reason = reasons.fit_reason(verdict, result, rows_needed, delta_to_pass)
    return Decision(verdict, joined(reason, parts), rows_needed, delta_to_pass)

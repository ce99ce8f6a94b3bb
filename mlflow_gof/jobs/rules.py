"""The two questions that a check can decide: does it fit, and is it better?

Whether it fits is ``GofResult.decision``. This module adds the baseline, and words the reason.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import sqrt

from ..core.verdict import Decision
from ..diagnostics.pairs.head_to_head import segment_gains
from ..diagnostics.retests import retest_win
from ..holdout.holdout import Holdout
from ..holdout.violations import Violation, forbidding
from ..report import reasons, sentences
from ..report.answer import Reason
from ..report.conclusion import Conclusion
from ..report.justification import BETTER
from ..report.sentences import joined, names, retest_sentence
from ..result import GofResult
from ..stats.formatting import shortened
from ..stats.scoring import PairedScores
from ..stats.tails import critical_value

RULES = ("fit", "better")

Ruling = tuple[Decision, Reason]
_ACTIONS = {
    "pass": "It can take the baseline's place.",
    "fail": "Keep the baseline.",
    "inconclusive": "Keep the baseline, until more rows tell the two apart.",
}


@dataclass(frozen=True)
class BaselineComparison:
    """The paired scores of a candidate and its baseline, which are in that order in ``models``."""

    models: list[Holdout]
    scores: PairedScores
    n_rows: int
    alpha: float
    is_in_table: bool  # the candidate's predictions are in the table
    margin: float  # the share of the baseline's Brier score to win by, which ``scores`` allow for

    @property
    def skips_rows(self) -> bool:
        """Whether the candidate leaves clearly more rows without a prediction than the baseline.

        Those rows are never compared, and may well be the hard ones.
        """
        by_candidate, by_baseline = (model.dropped.unpredicted for model in self.models)
        excess = by_candidate - by_baseline
        is_clear = excess > critical_value(self.alpha) * sqrt(by_candidate + by_baseline)
        return is_clear and excess >= sentences.MATERIAL_LOSS * (self.n_rows + by_candidate)

    def is_better(self, scores: PairedScores) -> bool:
        """Return whether the candidate's gain, less the margin, is significantly above 0."""
        return scores.lead.p_value < self.alpha

    def is_worse(self, scores: PairedScores) -> bool:
        """Return whether the candidate's gain, less the margin, is significantly below 0."""
        return scores.lead.reversed().p_value < self.alpha

    def worse_segments(self, scores: PairedScores) -> list[str]:
        """Return the names of the segments in which the candidate is significantly worse."""
        if (table := segment_gains(scores, self.models[0], self.alpha)) is None:
            return []
        worse = table[table["outcome"] == "worse"]
        return [f"{shortened(row.column)} = {shortened(row.value)}" for row in worse.itertuples()]

    def gain_sentence(self, scores: PairedScores) -> str:
        return joined(
            reasons.gain_sentence(scores.gain(0, 1), self.alpha),
            reasons.margin_sentence(scores, self.margin, self.alpha),
        )

    def reason(self, scores: PairedScores, verdict: str) -> Reason:
        headline = reasons.comparison_headline(scores, self.margin, self.alpha, verdict)
        return Reason(headline, action=_ACTIONS[verdict])

    def ruling_for_winner(
        self,
        winner: int,
        holds: Callable[[PairedScores], bool],
        describe: Callable[[PairedScores], str],
    ) -> Ruling:
        """Return a pass if ``winner`` is 0, the candidate, and a fail if it is 1, the baseline.

        If a violation forbids that win, the verdict is inconclusive, unless the win ``holds`` on
        the scores of a retest. ``describe`` puts the scores into words.
        """
        outcome = retest_win(self.models, winner, holds, self.margin)
        justification = describe(outcome.scores or self.scores)
        if violations := outcome.violations:
            decision = Decision("inconclusive", violations=violations)
            return decision, _withheld(violations).then(justification)
        retest_note = retest_sentence(outcome.retested_for, "The paired scores")
        decision = Decision("fail" if winner else "pass")
        reason = self.reason(outcome.scores or self.scores, decision.verdict)
        return decision, reason.then(justification, retest_note)

    def ruling_for_skipped_rows(self) -> Ruling:
        """Return a fail for skipping rows, or inconclusive if the predictions are in the table.

        A log may hold a shadow model's scores for only some of the traffic, by design.
        """
        by_candidate, by_baseline = (model.dropped.unpredicted for model in self.models)
        reason = Reason(
            "The candidate skips rows that the baseline predicts.",
            f"It has no prediction for {by_candidate:,} labelled rows, against {by_baseline:,} for "
            "the baseline. If it was never asked about those, pass only the rows that it was.",
            _ACTIONS["fail"],
        )
        return Decision("inconclusive" if self.is_in_table else "fail"), reason


def by_fit(result: GofResult, comparison: BaselineComparison | None) -> Ruling:
    """Decide under ``rule="fit"``: by the fit test, unless the baseline stands against it.

    It does if the candidate skips rows, is significantly worse, or misses a margin above 0.
    """
    decision, reason = result.decision, reasons.fit_reason(result)
    if comparison is None:
        return decision, reason
    gain = comparison.gain_sentence(comparison.scores)
    if comparison.skips_rows:
        against, why = comparison.ruling_for_skipped_rows()
    elif comparison.is_worse(comparison.scores):
        against, why = comparison.ruling_for_winner(
            1, comparison.is_worse, comparison.gain_sentence
        )
    elif decision.verdict == "pass" and comparison.margin > 0:  # it must also win by that much
        against, why = by_gain(result, comparison)
    elif decision.verdict != "pass" and comparison.is_better(comparison.scores):
        hint = f"To replace a model by a better one, whether or not it fits, use {BETTER}."
        return decision, reason.then(gain, hint)
    else:
        return decision, reason
    # No tolerance would cure either cause.
    if decision.verdict == "fail":
        return Decision("fail"), reason.then(str(why))
    return against, why


def by_gain(result: GofResult, comparison: BaselineComparison) -> Ruling:
    """Decide under ``rule="better"``: by the paired Brier scores, overall and in each segment."""

    def is_worse_anywhere(scores: PairedScores) -> bool:
        return comparison.is_worse(scores) or bool(comparison.worse_segments(scores))

    def describe(scores: PairedScores) -> str:
        worse = comparison.worse_segments(scores)
        where = f"It is significantly worse than the baseline for {names(worse)}." if worse else ""
        if not scores.gain(0, 1).degrees_of_freedom:
            return joined(where, sentences.too_few_sentence(result.periods))
        return joined(where, comparison.gain_sentence(scores))

    if comparison.skips_rows:
        decision, reason = comparison.ruling_for_skipped_rows()
    elif is_worse_anywhere(comparison.scores):
        decision, reason = comparison.ruling_for_winner(1, is_worse_anywhere, describe)
    elif comparison.is_better(comparison.scores):
        decision, reason = comparison.ruling_for_winner(0, comparison.is_better, describe)
    else:
        violations = forbidding("tie", (v for model in comparison.models for v in model.violations))
        decision = Decision("inconclusive")
        reason = comparison.reason(comparison.scores, decision.verdict)
        reason = reason.then(describe(comparison.scores), *map(str, violations))
    is_barred = comparison.skips_rows or comparison.is_worse(comparison.scores)
    decision = replace(decision, delta_to_pass=None if is_barred else result.decision.delta_to_pass)
    return decision, reason.then(reasons.fit_in_brief(result))


def with_no_holder(result: GofResult, alias: str) -> Ruling:
    """Decide under ``rule="better"`` when no version holds the alias yet.

    A first champion need not pass the fit test, but it must have been able to fail it.
    """
    fit, no_holder = result.decision, f"No version holds the alias {alias} yet"
    if fit.verdict == "fail" or fit.violations:
        reason = reasons.fit_reason(result).then(f"{no_holder}, so the fit test decides.")
        return fit, reason.then(reasons.tolerance_to_promote(result))
    decision = Decision("pass", None, fit.delta_to_pass).unless(result.violations)
    rule = f"{no_holder}, so a candidate is promoted unless the fit test fails."
    reason = Reason(
        "It may start as the first champion.", action="Keep watch on it once it serves."
    )
    reason = _withheld(decision.violations) if decision.violations else reason
    return decision, reason.then(rule, reasons.fit_in_brief(result))


def as_the_holder(result: GofResult, alias: str) -> Ruling:
    """Return inconclusive, for ``rule="better"`` when the version already holds the alias."""
    headline = f"This version already holds the alias {alias}, so there is nothing to replace."
    decision = Decision("inconclusive", None, result.decision.delta_to_pass)
    return decision, Reason(headline, reasons.fit_in_brief(result), "")


def _withheld(violations: Sequence[Violation]) -> Reason:
    action = "Settle the assumption before you change anything."
    return Reason(Conclusion.WITHHELD.value, joined(*map(str, violations)), action)

"""Why a check came out as it did."""

from __future__ import annotations

from math import ceil, floor, log10

from ..core.tolerance import is_too_wide
from ..holdout.violations import forbidding
from ..result import GofResult
from ..stats.formatting import p_value_text, percent, significant
from ..stats.scoring import Gain, PairedScores
from .answer import Reason, fit_justification
from .conclusion import Conclusion, conclusion_of, headline_of
from .justification import digits_of, more_rows, range_text


def fit_reason(result: GofResult) -> Reason:
    """Return the fit test's answer, its justification, and what would settle it."""
    conclusion, decision = conclusion_of(result), result.decision
    reason = Reason(headline_of(result), fit_justification(result))
    if decision.rows_needed is None or conclusion in (
        Conclusion.TOO_FEW_PERIODS,
        Conclusion.IN_DOUBT,
    ):
        return reason
    would_pass = ""
    if (delta := decision.delta_to_pass) and delta > result.judged_at.delta:
        would_pass = f"The rows would pass at delta={delta:g}"
        if is_too_wide(delta, result.totals.rare_share):
            would_pass += ", but so could a model that never predicts the rarer classes"
        would_pass += "."
    return reason.then(would_pass, more_rows(result))


def tolerance_to_promote(result: GofResult) -> str:
    """Name the smallest tolerance of two digits at which a failed first champion would not fail."""
    if result.verdict != "fail" or forbidding("pass", result.violations):
        return ""
    bounds = [result.delta_min, result.judged_at.delta]
    # The first test must not fail either, or the verdict would be withheld.
    first, alpha = result.evidence, result.options["alpha"]
    bounds.append(first.overall.lower_bound(alpha))
    bounds += [part.lower_bound(alpha / len(first.segments)) for part in first.segments]
    step = 10.0 ** (floor(log10(max(bounds))) - 1)
    delta = significant(ceil(max(bounds) / step) * step)
    offer = f"If that is acceptable for a start, delta={delta} (--delta {delta}) would promote it."
    if result.delta_min > result.judged_at.delta or not result.judged_at.is_scaled:
        return offer
    return f"{offer} A tolerance of your own turns off the stricter tests of its parts."


def fit_in_brief(result: GofResult) -> str:
    """Give the fit test's outcome in one sentence, for a check that another rule decided."""
    if result.decision.violations:
        return "The fit test gives no verdict, since one of its assumptions is in doubt."
    outcome = {"pass": "passes", "fail": "fails", "inconclusive": "is inconclusive"}[result.verdict]
    size = f"a misfit of {range_text(result)}, and " if result.degrees_of_freedom else ""
    tolerance = significant(result.tolerance.delta, digits_of(result))
    return f"The fit test {outcome}, with {size}a tolerance of {tolerance}."


def comparison_headline(scores: PairedScores, margin: float, alpha: float, verdict: str) -> str:
    """Say in a few words how the candidate stands to the baseline, and to the margin."""
    if verdict == "pass":
        if margin < 0 and scores.gain(0, 1).p_value >= alpha:
            return "The candidate is no worse than the baseline, within the margin."
        by = ", by more than the margin" if margin > 0 else ""
        return f"The candidate is better than the baseline{by}."
    if verdict == "inconclusive":
        if not margin:
            return "These rows do not show which of the two is better."
        return "These rows do not show whether the candidate meets the margin."
    if scores.lead.reversed().p_value >= alpha:
        return "The candidate is worse than the baseline in part."
    if scores.gain(1, 0).p_value >= alpha:
        return "The candidate does not beat the baseline by the margin."
    return "The candidate is worse than the baseline."


def margin_sentence(scores: PairedScores, margin: float, alpha: float) -> str:
    """Give the gain as a share of the baseline's Brier score, beside the margin."""
    baseline, lead = scores.scores_of(1)["brier"], scores.lead
    if not (margin and baseline):
        return ""
    share, width = scores.gain(0, 1).mean / baseline, lead.margin(alpha) / baseline
    low, high = (significant(100 * bound, 3) for bound in (share - width, share + width))
    asks = "asks for a gain" if margin > 0 else "allows a loss"
    return (
        f"As a share of the baseline's score, the gain is {low}% to {high}%, and the margin "
        f"{asks} of {percent(abs(margin), 3)}."
    )


def gain_sentence(gain: Gain, alpha: float) -> str:
    """Say how the Brier score differs from the baseline's, and whether significantly."""
    size = significant(abs(gain.mean))
    if gain.p_value < alpha:
        return (
            f"The Brier score is significantly better than the baseline's, by {size} "
            f"(p-value {p_value_text(gain.p_value)}, against no gain)."
        )
    if gain.reversed().p_value < alpha:
        return f"The Brier score is significantly worse than the baseline's, by {size}."
    if not gain.standard_error:
        return "The probabilities are the same as the baseline's."
    return (
        f"The Brier score is {size} {'lower' if gain.mean > 0 else 'higher'} than the baseline's, "
        f"give or take {significant(gain.margin(alpha))}, so neither is shown to be better."
    )

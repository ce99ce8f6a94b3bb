"""Why a check came out as it did."""

from __future__ import annotations

from math import ceil, floor, log10

from ..core.verdict import estimated_misfit, highest_found, rows_for_a_pass
from ..holdout.violations import forbidding
from ..result import GofResult
from ..stats.formatting import p_value_text, significant
from ..stats.scoring import Gain
from . import sentences
from .sentences import joined

# How many times the rows at hand a user might gather, and surely cannot. Both are judgements.
_REALISTIC = 5
_OUT_OF_REACH = 200
BETTER = 'rule="better" (--rule better)'


def fit_reason(result: GofResult) -> str:
    decision, tolerance = result.decision, sentences.tolerance_phrase(result.tolerance)
    parts = sentences.segments_sentence(result)
    if decision.violations:
        return sentences.withheld_sentence(decision.violations)
    if decision.verdict == "fail" and not result.reject:
        return joined(sentences.classes_sentence(result), parts)
    if decision.verdict == "fail":
        reason = f"The misfit is at least {significant(result.delta_min, 3)}, above {tolerance}."
    elif decision.verdict == "pass":
        size = significant(estimated_misfit(result))
        reason = (
            f"The misfit found on {result.n_rows:,} rows, {size}, is clearly under {tolerance}. "
            "This does not prove a fit: a misfit that the test cannot learn goes unseen."
        )
    elif not result.degrees_of_freedom:
        reason = sentences.too_few_sentence(result.periods)
    else:
        delta = decision.delta_to_pass
        passing = f"They would pass at delta={delta:g}." if delta else ""
        reason = joined(_range_sentence(result), passing, more_rows(result))
    width = sentences.width_sentence(result.tolerance)
    return joined(reason, sentences.omission_sentence(result), width, parts)


def tolerance_to_promote(result: GofResult) -> str:
    """Name the smallest tolerance of two digits at which a failed first champion would not fail."""
    if result.verdict != "fail" or forbidding("pass", result.violations):
        return ""
    bounds = [result.delta_min, result.judged_at.delta]
    if (first := result.evidence) is not None:
        # The first test must not fail either, or the verdict would be withheld.
        alpha = result.options["alpha"]
        bounds.append(first.overall.lower_bound(alpha))
        bounds += [part.lower_bound(alpha / len(first.segments)) for part in first.segments]
    step = 10.0 ** (floor(log10(max(bounds))) - 1)
    delta = significant(ceil(max(bounds) / step) * step)
    return f"If that is acceptable for a start, delta={delta} (--delta {delta}) would promote it."


def fit_in_brief(result: GofResult) -> str:
    """For a check that another rule decided."""
    if result.decision.violations:
        return "The fit test gives no verdict, since one of its assumptions is in doubt."
    outcome = {"pass": "passes", "fail": "fails", "inconclusive": "is inconclusive"}[result.verdict]
    size = f"a misfit of {_range(result)}, and " if result.degrees_of_freedom else ""
    return (
        f"The fit test {outcome}, with {size}a tolerance of {significant(result.tolerance.delta)}."
    )


def gain_sentence(gain: Gain, alpha: float) -> str:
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


def _range(result: GofResult) -> str:
    assert result.totals is not None
    highest = highest_found(result, result.totals, result.tolerance, result.options["alpha"])
    return f"{significant(result.delta_min)} to {significant(min(highest, 0.5))}"


def _range_sentence(result: GofResult) -> str:
    return (
        f"{_amount(result, result.n_rows)} cannot tell whether the misfit is under "
        f"{sentences.tolerance_phrase(result.tolerance)}: what was found lies in the range "
        f"{_range(result)}."
    )


def more_rows(result: GofResult) -> str:
    """What would settle an inconclusive verdict."""
    if (needed := result.decision.rows_needed) is None or result.totals is None:
        return "A pass needs a tolerance above 0."
    fewest = rows_for_a_pass(result.totals, result.judged_at, result.options["alpha"])
    if needed > _OUT_OF_REACH * result.n_rows and needed <= 2 * fewest:
        return "No realistic holdout would settle it, so pass the delta that you can accept."
    if needed <= max(_REALISTIC * result.n_rows, 2 * fewest):
        return f"About {_amount(result, needed)} should settle it."
    return (
        "The misfit is so near the tolerance that more rows are unlikely to settle it. To decide "
        f"whether this model should replace another, use {BETTER}."
    )


def _amount(result: GofResult, n_rows: int) -> str:
    """In the units that are independent, since more rows of the same ones would add little."""
    times = n_rows / result.n_rows
    if result.periods is not None:
        return f"{ceil(result.periods.count * times):,} {result.periods.unit}"
    if result.options["groups"] is not None and result.totals and result.totals.residuals:
        return f"{ceil(result.totals.residuals[0].n_units * times):,} groups"
    return f"{n_rows:,} rows"

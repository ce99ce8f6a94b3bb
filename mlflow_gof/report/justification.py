"""The figures behind an answer: the misfit's range, the tolerance, and what would settle it."""

from __future__ import annotations

from math import ceil

from ..core.verdict import FEWEST_EVENTS, Misfit, SampleSize
from ..holdout.violations import forbidding
from ..result import GofResult
from ..stats.formatting import p_value_text, significant
from . import sentences
from .conclusion import Conclusion, conclusion_of
from .sentences import joined, odds_phrase, tolerance_phrase

BETTER = 'rule="better" (--rule better)'
# How many times the rows at hand a user surely cannot gather.
_OUT_OF_REACH = 200
# If the whole range lies within this share of the tolerance from it, the two are too close to part.
_NEAR = 0.25
_NO_PROOF = "That is no proof: a misfit that the test cannot learn goes unseen."


def misfit_range(result: GofResult) -> tuple[float, float]:
    """Return the bounds on the misfit that the test learned. The lower one holds for all misfit."""
    if not result.degrees_of_freedom:
        return result.delta_min, 0.5
    tolerance, alpha = result.judged_at, result.options["alpha"]
    misfit = Misfit.of(result, tolerance.default)
    upper = SampleSize.of(result.totals).upper_bound(misfit, tolerance, alpha)
    return result.delta_min, min(upper, 0.5)


def range_text(result: GofResult) -> str:
    """Return the misfit's range as "low to high"."""
    low, high = (significant(bound, digits_of(result)) for bound in misfit_range(result))
    return f"{low} to {high}"


def digits_of(result: GofResult) -> int:
    """Return digits enough that neither bound is rounded to the tolerance."""
    bounds, delta = misfit_range(result), result.judged_at.delta
    for digits in range(2, 7):
        if significant(delta, digits) not in (significant(bound, digits) for bound in bounds):
            return digits
    return 2


def justification_sentence(result: GofResult, with_size: bool = True) -> str:
    """Say what the rows show. Without ``with_size``, the tolerance's size is stated elsewhere."""
    conclusion, digits = conclusion_of(result), digits_of(result)
    tolerance = tolerance_phrase(result.judged_at, digits) if with_size else "the tolerance"
    rows = f"On these {result.n_rows:,} rows"
    no_sign = f"{rows}, the test found no sign that the model's probabilities are wrong"
    match conclusion:
        case Conclusion.WITHHELD:
            return joined(*map(str, result.decision.violations))
        case Conclusion.TOO_FEW_PERIODS:
            return sentences.too_few_sentence(result.periods)
        case Conclusion.BEYOND:
            size = significant(result.delta_min, max(digits, 3))
            factor = result.odds_scale and result.odds_scale.factor_of(result.delta_min)
            in_odds = f" (like {odds_phrase(factor)})" if factor else ""
            return f"{rows}, the misfit is at least {size}{in_odds}, above {tolerance}."
        case Conclusion.BEYOND_IN_PART | Conclusion.MISCALIBRATED:
            return (
                f"{rows} together, the misfit found is {range_text(result)}, against {tolerance}."
            )
        case Conclusion.RIGHT:
            return f"{no_sign}, and a misfit as large as {tolerance} would have shown. {_NO_PROOF}"
        case Conclusion.WITHIN | Conclusion.SLIGHTLY_WRONG:
            figures = f"{rows}, the misfit found is {range_text(result)}"
            return f"{figures}, under {tolerance}. {_NO_PROOF}"
        case Conclusion.NO_ERROR_FOUND:
            opening = joined(
                "The test found no sign that the probabilities are wrong.",
                _would_have_shown(result),
            )
        case Conclusion.BORDERLINE if not result.delta_min:
            opening = (
                "A search confirmed a finding, but the test of all rows does not show an error."
            )
        case Conclusion.BORDERLINE:
            opening = "The bound is just above 0, but the exact test does not confirm an error."
        case Conclusion.IN_DOUBT:
            opening = joined(*(v.cause for v in forbidding("fail", result.violations)))
        case Conclusion.WRONG:
            opening = "The test shows that the probabilities are not exactly right."
    return joined(opening, _why_undecided(result, tolerance))


def _would_have_shown(result: GofResult) -> str:
    """Name the error that these rows detect four times in five, or rule out if that is larger."""
    size, tolerance = SampleSize.of(result.totals), result.judged_at
    error = size.standard_error(Misfit.of(result, tolerance.default), tolerance)
    shown = size.detectable(error, result.degrees_of_freedom, result.options["alpha"])
    shown = max(shown, misfit_range(result)[1])
    factor = result.odds_scale and result.odds_scale.factor_of(shown)
    if not factor and (result.odds_scale or shown >= 0.5):
        return "These rows are too few to have shown even a gross error."
    what = f"an error like {odds_phrase(factor)}" if factor else f"a misfit of {significant(shown)}"
    return f"It would very likely have shown {what}, but may miss a smaller or scattered one."


def _why_undecided(result: GofResult, tolerance: str) -> str:
    """Say why there is no pass: the range reaches the tolerance, or the rows are too few."""
    if not result.judged_at.delta:
        return ""
    bounds = range_text(result)
    if misfit_range(result)[1] >= result.judged_at.delta:
        return (
            f"{size_in_units(result, result.n_rows)} cannot tell whether the misfit is under "
            f"{tolerance}: what the test can learn of it lies in the range {bounds}."
        )
    size = SampleSize.of(result.totals)
    needed = size_in_units(result, size.rows_for_a_pass(result.judged_at, result.options["alpha"]))
    if result.judged_at.is_scaled and size.n_events < FEWEST_EVENTS:
        needed += f", with {FEWEST_EVENTS} labels other than the commonest"
    return (
        f"The misfit found, {bounds}, is under {tolerance}, but a pass needs at least {needed}, "
        "so that the test could have learned a misfit of that size. "
        f"These are {result.n_rows:,} rows."
    )


def more_rows(result: GofResult) -> str:
    """Say what would settle an inconclusive verdict."""
    if (needed := result.decision.rows_needed) is None:
        return "A pass needs a tolerance above 0."
    (low, high), delta = misfit_range(result), result.judged_at.delta
    if (1 - _NEAR) * delta < low and delta < high < (1 + _NEAR) * delta:
        return (
            "The misfit is so near the tolerance that more rows are unlikely to settle it. To "
            f"decide whether this model should replace another, use {BETTER}."
        )
    if needed > _OUT_OF_REACH * result.n_rows:
        return "No realistic holdout would settle it, so pass the delta that you can accept."
    condition = ""
    if conclusion_of(result) is Conclusion.NO_ERROR_FOUND:
        condition = ", if the model is right"
    elif abs(result.statistic - 0.5 - delta) < result.standard_error:
        condition = ", unless the misfit is very near the tolerance"
    return f"About {size_in_units(result, needed)} should settle it{condition}."


def p_values_sentence(result: GofResult) -> str:
    """Give one p-value for each hypothesis: the exact test's, where there is one."""
    is_exact = result.exact_p_value is not None
    p_value = result.p_value_at(0) if result.exact_p_value is None else result.exact_p_value
    of_zero = (
        f'The {"exact" if is_exact else "headline"} test of "{sentences.hypothesis(0)}" has the '
        f"p-value {p_value_text(p_value)}."
    )
    if result.why_not_exact:
        of_zero += f" There is no exact test, since {result.why_not_exact}."
    if not result.tolerance.delta:
        return of_zero
    claim = sentences.hypothesis(result.tolerance.delta, digits_of(result))
    return f'{of_zero} The test of "{claim}" has the p-value {p_value_text(result.p_value)}.'


def size_in_units(result: GofResult, n_rows: int) -> str:
    """Word ``n_rows`` in independent units: periods, groups or rows.

    More rows of the same periods or groups would add little.
    """
    times = n_rows / result.n_rows
    if result.periods is not None:
        return f"{ceil(result.periods.count * times):,} {result.periods.unit}"
    if result.options["groups"] is not None and result.totals.residuals:
        return f"{ceil(result.totals.residuals[0].n_units * times):,} groups"
    return f"{n_rows:,} rows"

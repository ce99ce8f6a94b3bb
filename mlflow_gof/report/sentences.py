"""What a result means, a sentence at a time."""

from __future__ import annotations

from collections.abc import Sequence
from math import floor, log10
from typing import Any

from ..core.tolerance import Tolerance
from ..holdout.references import TRAINED
from ..holdout.time.periods import Periods
from ..holdout.violations import LEAK, RETESTS, Violation
from ..result import GofResult
from ..stats.formatting import percent, shortened, significant
from ..stats.scoring import brier_losses
from ..stats.units import FEWEST_PERIODS
from .conclusion import Conclusion, is_shown_wrong

_RARE = 0.1  # under this rate, an error in points says little without the rate beside it
_NO_SKILL = 1e-4  # a smaller share of the base rate's Brier score is no gain
MATERIAL_LOSS = 0.01  # the share of a table's rows from which dropped rows are worth a sentence


def input_caveats(result: GofResult) -> list[str]:
    """Return the caveats on the input, which any verdict on these rows must be read with.

    Those that do not apply are empty.
    """
    is_withheld = bool(result.decision.violations)
    subject = "The findings, gains, error_min and exact test" if is_withheld else "The figures"
    return [
        cv_sentence(result),
        retest_sentence(result.retested_for, subject),
        references_sentence(result),
        impossible_sentence(result),
        loss_sentence(result),
        time_sentence(result.periods),
    ]


def cv_sentence(result: GofResult) -> str:
    """Say what a cross-validated result is about."""
    if result.cv is None:
        return ""
    return (
        f"By cross-validation in {result.cv.n_folds} folds, this judges the algorithm when it is "
        f"trained on about {result.cv.n_training_rows:,} rows, and not one fitted model."
    )


def retest_sentence(violations: Sequence[Violation], subject: str, with_causes: bool = True) -> str:
    """Say that figures are a retest's, and why, unless a withheld verdict has said why."""
    if not violations:
        return ""
    how = " and ".join(dict.fromkeys(RETESTS[violation.kind] for violation in violations))
    # The warnings give each fix, but a suspected leak is not among them.
    causes = [
        str(v) if v.kind == LEAK else v.cause for v in violations if with_causes and v.is_settled
    ]
    return joined(f"{subject} come from a retest {how}.", *causes)


def references_sentence(*results: GofResult) -> str:
    """Name the references that the fails rest on, and say how to test without them."""
    failed = [result for result in results if result.verdict == "fail" and result.rests_on]
    failed = [result for result in failed if not result.cv]  # whose references cannot have
    if not failed:
        return ""
    references = list(dict.fromkeys(name for result in failed for name in result.rests_on))
    others = [name for name in references if name != TRAINED]
    sources, ways = [], []
    if others:
        sources.append(names(others))
        ways.append("pass references=[]")
    if TRAINED in references:
        sources.append(TRAINED)
        ways.append("leave out training_data")
    them = "it" if len(references) == 1 else "them"
    subject = "The fail draws" if len(results) == 1 else "Among the fails, at least one draws"
    return (
        f"{subject} on {', and '.join(sources)}, which must not have seen these rows' labels. "
        f"To test without {them}, {' and '.join(ways)}."
    )


def impossible_sentence(result: GofResult) -> str:
    """Say on how many rows the model gave the true label a probability of 0, if on any."""
    if not result.n_impossible or result.options["output"] == "labels":
        return ""
    rows = "1 row" if result.n_impossible == 1 else f"{result.n_impossible:,} rows"
    return f"On {rows} the model gave the true label a probability of 0."


def loss_sentence(result: GofResult) -> str:
    """Say what share of the rows was not tested, and why, if that share is material."""
    share = result.n_dropped / (result.n_dropped + result.n_rows)
    if not has_lost_rows(result):
        return ""
    return f"{percent(share)} of the rows were not tested: {' and '.join(result.dropped.causes())}."


def classes_sentence(result: GofResult) -> str:
    """Name the rare classes that fail, if the misfit of all rows does not explain the fail."""
    failed = [misfit for misfit in result.rare_classes if misfit.reject]
    if not failed or result.delta_min > result.judged_at.delta or result.verdict != "fail":
        return ""
    worst, others = failed[0], [misfit.label for misfit in failed[1:]]
    return joined(
        f"The rare class {names([worst.label])} is wrong on its own scale, with a misfit of at "
        f"least {significant(worst.delta_min)}: the model expects it on {percent(worst.predicted)} "
        f"of the rows, and it is on {percent(worst.observed)}.",
        f"That also holds for {names(others)}." if others else "",
    )


def time_sentence(periods: Periods | None) -> str:
    """Say which column was taken as the time, unless the user named it."""
    if periods is None or not periods.is_found:
        return ""
    return (
        f"The errors vary from one {names([periods.column])} to the next by more than chance, so "
        "it was taken as the time, and only an error that would recur counts as misfit. To take "
        "the rows as independent, pass time=False."
    )


def too_few_sentence(periods: Periods | None) -> str:
    """Say that the periods are too few for a verdict, and how many it takes."""
    assert periods is not None
    # Thin periods are joined to their neighbours, so the count alone may look sufficient.
    full = " with a fair share of the rows" if periods.count >= FEWEST_PERIODS else ""
    return (
        f"{periods} cannot tell a few unusual periods from an error that lasts: it takes at least "
        f"{FEWEST_PERIODS} {periods.unit}{full}."
    )


def withheld_sentence(violations: Sequence[Violation]) -> str:
    """Say that these violations withhold the verdict, if there are any."""
    if not violations:
        return ""
    return joined(Conclusion.WITHHELD.value, *map(str, violations))


def hypothesis(delta: float, digits: int = 3) -> str:
    """Word the null hypothesis that a p-value at this tolerance tests."""
    if not delta:
        return "the probabilities are exactly right"
    return f"the misfit is at most {significant(delta, digits)}"


def readouts_sentence(result: GofResult) -> str:
    """Say which hypothesis the p-values in the table of readouts test."""
    return f'These p-values, and reject, test "{hypothesis(result.tolerance.delta)}".'


def has_lost_rows(result: GofResult) -> bool:
    """Return whether a material share of the rows was dropped."""
    share = result.n_dropped / (result.n_dropped + result.n_rows)
    return share >= MATERIAL_LOSS


def error_sentence(result: GofResult) -> str:
    """Give the lower bound on the probabilities' mean error, if the model is shown wrong.

    For a rare event, it is also given relative to the event's rate.
    """
    if not (result.error_min and is_shown_wrong(result)):
        return ""
    error = result.error_min or 0.0
    points = rounded_down(100 * error)
    unit = "percentage point" if points == "1" else "percentage points"
    confidence = percent(1 - result.options["alpha"], 3)
    sentence = (
        f"With {confidence} confidence, the probabilities are off by at least {points} {unit} on "
        "average"
    )
    share = result.totals.rare_share
    if not 0 < share < _RARE:
        return f"{sentence}."
    ratio = error / share
    size = f"{rounded_down(100 * ratio)}% of" if ratio < 1 else f"{rounded_down(ratio)} times"
    rate = "the event's rate" if len(result.classes) == 2 else "the rarer classes' share"
    return f"{sentence}, which is {size} {rate} of {percent(share)}."


def rounded_down(value: float) -> str:
    """Format a value rounded down to two significant digits, so that a lower bound stays valid."""
    step = 10.0 ** (floor(log10(value)) - 1)
    return significant(floor(value / step + 1e-9) * step)


def tolerance_phrase(tolerance: Tolerance, digits: int = 2) -> str:
    """Name the tolerance with its size, and the error in the odds that it amounts to."""
    is_chosen = not tolerance.is_scaled and len(f"{tolerance.delta:g}".strip("0.")) <= 4
    size = f"{tolerance.delta:g}" if is_chosen else significant(tolerance.delta, digits)
    factor = tolerance.odds_factor
    return f"the tolerance of {size}" + (f" (like {odds_phrase(factor)})" if factor else "")


def odds_phrase(factor: float) -> str:
    """Word an error in the odds.

    >>> odds_phrase(1.24), odds_phrase(3.14)
    ('odds that are off by 24%', 'odds that are off by a factor of 3.1')
    """
    error = percent(factor - 1) if factor < 2 else f"a factor of {significant(factor)}"
    return f"odds that are off by {error}"


def width_sentence(tolerance: Tolerance) -> str:
    """Warn if the tolerance would pass a model that never predicts the rarer classes."""
    if not tolerance.is_too_wide:
        return ""
    return (
        f"The tolerance of {significant(tolerance.delta, 4)} is so wide that a model which never "
        "predicts the rarer classes could pass. The default tolerance is scaled to avoid that, "
        f"and is {significant(tolerance.default)} here."
    )


def segments_sentence(result: GofResult) -> str:
    """Name the segments that fail, the worst first, and those that could not be judged."""
    table = result.segments
    if table is None:
        return ""
    table = table.sort_values("delta_min", ascending=False, kind="stable")
    titles = table["column"].map(shortened) + " = " + table["value"].map(shortened)
    failed = list(titles[table["verdict"] == "fail"])
    undecided = list(titles[table["verdict"].isin(["inconclusive", "too small"])])
    count = f"of the {len(table)} segments"
    if failed:
        sentence = f"{len(failed)} {count} fail{'s' * (len(failed) == 1)}: {names(failed)}."
    else:
        sentence = f"None {count} fails."
    if undecided:
        sentence += f" {len(undecided)} could not be judged on these rows: {names(undecided)}."
    return sentence


def leads_sentence(result: GofResult) -> str:
    """Name the columns outside the verdict that would explain the errors."""
    if not result.leads or any(v.kind == LEAK for v in result.violations):  # which names them
        return ""
    it, is_ = ("it", "is") if len(result.leads) == 1 else ("they", "are")
    return (
        f"The verdict is about the model's inputs. {names(result.leads)}, which it does not take, "
        f"would explain some of its errors, and could improve it if {it} {is_} known before the "
        "outcome."
    )


def calibration_alone_sentence(result: GofResult) -> str:
    """Say so if calibration alone fails, where the misfit of all rows does not explain the fail."""
    test, is_whole = result.calibration_alone, result.delta_min > result.judged_at.delta
    if not (test and test.reject) or is_whole or result.verdict != "fail":
        return ""
    return (
        f"The test of calibration alone fails, with a misfit of at least "
        f"{significant(test.delta_min, 3)}. Its tolerance is {significant(test.delta)}, since such "
        "an error is cheap to mend."
    )


def loss_share_sentence(result: GofResult) -> str:
    """Say what the misfit costs, as a share of the log loss."""
    gains = result.gains
    if gains is None or not is_shown_wrong(result):
        return ""
    if gains.correction.mean <= 0:
        return "What that costs in log loss is too little to measure on these rows."
    share = gains.correction.mean / (gains.loss_left + gains.recalibration.mean)
    return f"The misfit that was found costs about {percent(share)} of the log loss."


def base_rate_sentence(result: GofResult) -> str:
    """Say so if giving every row the classes' shares of these rows would score no worse."""
    if "brier" not in result.scores:
        return ""
    shares = result.totals.observed / result.totals.weight
    constant = float(shares @ brier_losses(shares[None])[0])
    if not constant or result.scores["brier"] < (1 - _NO_SKILL) * constant:
        return ""
    return (
        "The model does no better than the base rate: giving every row these rows' rates has a "
        f"Brier score of {constant:.4g}, against its {result.scores['brier']:.4g}."
    )


def reading_sentence(result: GofResult) -> str:
    """Say how the input was read, and which columns were left out."""
    return joined(result.reading, left_out_sentence(result))


def left_out_sentence(result: GofResult) -> str:
    """List the columns that the distinguisher did not use, by reason."""
    by_reason: dict[str, list[Any]] = {}
    for name, reason in result.left_out.items():
        by_reason.setdefault(reason, []).append(name)
    parts = [f"{names(columns)} ({reason})" for reason, columns in by_reason.items()]
    return f"Left out: {'; '.join(parts)}." if parts else ""


def names(columns: Sequence[Any], limit: int = 6) -> str:
    """List the names in backticks, and count those beyond ``limit``.

    >>> names(["a", "b", "c"]), names(range(9), 2)
    ('`a`, `b` and `c`', '`0`, `1` and 7 more')
    """
    shown = ["`{}`".format(shortened(name).replace("`", "'")) for name in columns[:limit]]
    if len(columns) > limit:
        shown.append(f"{len(columns) - limit:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def joined(*sentences: str) -> str:
    """Join the sentences with spaces, and skip the empty ones."""
    return " ".join(filter(None, sentences))

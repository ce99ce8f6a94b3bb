"""Which of the possible answers a result has established.

This is the one place that says whether a model has been shown to be wrong.
"""

from __future__ import annotations

from enum import Enum

from ..holdout.violations import forbidding
from ..result import GofResult
from ..stats.formatting import percent


class Conclusion(Enum):
    """What a result has established. Each value is that answer in a dozen words."""

    # The verdict is a fail.
    BEYOND = "The probabilities are wrong by more than the tolerance."
    MISCALIBRATED = "The probabilities are poorly calibrated, which is cheap to mend."
    BEYOND_IN_PART = "The probabilities are wrong in part, by more than the tolerance."
    # The verdict is a pass.
    RIGHT = "No error was found, and a material one would have shown."
    WITHIN = "Any error that was found is within the tolerance."
    SLIGHTLY_WRONG = "The probabilities are not exactly right, but within the tolerance."
    # The verdict is inconclusive.
    WITHHELD = "No verdict is given, since a broken assumption could have produced it."
    TOO_FEW_PERIODS = "There are too few periods for a verdict."
    NO_ERROR_FOUND = "No error was found, but a material one could go unseen."
    BORDERLINE = "There is weak evidence of an error, which may be chance."
    IN_DOUBT = "An error shows, but a broken assumption could explain it."
    WRONG = "It is wrong, perhaps by more than the tolerance."


def conclusion_of(result: GofResult) -> Conclusion:
    """Return what the verdict, the exact test and the bound establish together."""
    if result.decision.violations:
        return Conclusion.WITHHELD
    if result.verdict == "fail":
        if result.delta_min > result.judged_at.delta:
            return Conclusion.BEYOND
        is_calibration = result.calibration_alone and result.calibration_alone.reject
        return Conclusion.MISCALIBRATED if is_calibration else Conclusion.BEYOND_IN_PART
    if not result.degrees_of_freedom:
        return Conclusion.TOO_FEW_PERIODS
    is_pass = result.verdict == "pass"
    if not (result.is_wrong_at_all or result.delta_min > 0 or result.findings):
        return Conclusion.RIGHT if is_pass else Conclusion.NO_ERROR_FOUND
    if forbidding("fail", result.violations):
        return Conclusion.WITHIN if is_pass else Conclusion.IN_DOUBT
    if not result.is_wrong_at_all:  # a bound above 0, or a finding, that the test does not confirm
        return Conclusion.WITHIN if is_pass else Conclusion.BORDERLINE
    return Conclusion.SLIGHTLY_WRONG if is_pass else Conclusion.WRONG


def headline_of(result: GofResult) -> str:
    """Return the conclusion in words. An undecided error comes with the range of its cost."""
    conclusion, gains = conclusion_of(result), result.gains
    if conclusion is not Conclusion.WRONG or gains is None:
        return conclusion.value
    low, high = gains.share_of_loss(result.options["alpha"])
    if high <= 0:
        return "It is wrong, by too little to show a cost."
    cost = f"{percent(low)} to {percent(high)}" if low > 0 else f"up to {percent(high)}"
    return f"It is wrong, which causes {cost} of its error."


def is_shown_wrong(result: GofResult) -> bool:
    """Return whether an error is established, so that its size and its cost may be stated."""
    shown = (Conclusion.SLIGHTLY_WRONG, Conclusion.WRONG)
    return result.verdict == "fail" or conclusion_of(result) in shown

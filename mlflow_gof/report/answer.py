"""What a result establishes, in the order in which a reader needs it.

The printed summary, the page, a check's reason and a run's description all begin with the same
answer, so they cannot disagree.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..diagnostics.pairs.head_to_head import HeadToHead
from ..result import GofResult
from . import sentences
from .advice import advice, advice_to_loser
from .grounds import grounds_sentence, more_rows
from .sentences import joined
from .standing import standing_of


class Verdict(Protocol):
    """What a report needs of a check. The first sentence of its reason is its headline."""

    verdict: str
    reason: str
    model_uri: str | None
    baseline_uri: str | None
    side_by_side: HeadToHead | None


@dataclass(frozen=True)
class Answer:
    """The verdict, headline, action and grounds with which a summary or a page begins."""

    verdict: str
    headline: str  # in about a dozen words
    action: str  # what to do, which a check that its baseline decided may leave empty
    grounds: str  # the figures behind the headline, and what they must be read with


def answer_of(result: GofResult, check: Verdict | None = None) -> Answer:
    """Return the answer of the fit test, or of a check that may have been decided otherwise."""
    next_step, of_fit = advice(result), standing_of(result).value
    action = joined(next_step.action, next_step.sentence)
    if check is None:
        grounds = joined(fit_grounds(result), *sentences.input_caveats(result))
        return Answer(
            result.verdict, of_fit, action, _without_repeated_steps(grounds, action, result)
        )
    first, stop, grounds = check.reason.partition(". ")
    headline = (first + stop).strip()
    if check.verdict == "fail" and check.side_by_side and check.side_by_side.first_loses:
        action = advice_to_loser(result, check.side_by_side.cause)
    elif headline != of_fit and result.verdict != "fail":
        action = ""
    return Answer(check.verdict, headline, action, _without_repeated_steps(grounds, action, result))


def _without_repeated_steps(grounds: str, action: str, result: GofResult) -> str:
    """Return the grounds without the next steps that the action already gives."""
    for step in (more_rows(result), *(violation.fix for violation in result.violations)):
        if step and step in action:
            grounds = grounds.replace(f" {step}", "")
    return grounds


def fit_grounds(result: GofResult, with_size: bool = True) -> str:
    """Return the figures behind the fit test's headline, for all rows and for their parts."""
    return joined(
        grounds_sentence(result, with_size),
        sentences.calibration_alone_sentence(result),
        sentences.classes_sentence(result),
        sentences.segments_sentence(result),
        sentences.loss_share_sentence(result),
        sentences.error_sentence(result),
        sentences.base_rate_sentence(result),
        sentences.leads_sentence(result),
        sentences.width_sentence(result.tolerance),
    )


def summary(result: GofResult, with_size: bool = True, with_advice: bool = True) -> str:
    """Return the whole answer as one paragraph."""
    return joined(
        standing_of(result).value,
        fit_grounds(result, with_size),
        *sentences.input_caveats(result),
        advice(result).sentence if with_advice else "",
    )

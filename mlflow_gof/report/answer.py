"""What a result establishes, in the order in which a reader needs it.

The printed summary, the page, a check's reason and a run's description all begin with the same
answer, so they cannot disagree.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from ..diagnostics.pairs.head_to_head import HeadToHead
from ..result import GofResult
from . import sentences
from .advice import advice, advice_to_loser
from .conclusion import headline_of
from .justification import justification_sentence, more_rows
from .sentences import joined


class Verdict(Protocol):
    """What a report needs of a check."""

    verdict: str
    _reason: Reason
    model_uri: str | None
    baseline_uri: str | None
    side_by_side: HeadToHead | None


@dataclass(frozen=True)
class Reason:
    """A check's reason, in its parts."""

    headline: str
    justification: str = ""
    action: str | None = None  # if it is not what the fit test advises

    def then(self, *more: str) -> Reason:
        return replace(self, justification=joined(self.justification, *more))

    def __str__(self) -> str:
        return joined(self.headline, self.justification)


@dataclass(frozen=True)
class Answer:
    """The verdict, headline, action and justification with which a summary or a page begins."""

    verdict: str
    headline: str  # in about a dozen words
    action: str  # what to do
    justification: str  # the figures behind the headline, and what they must be read with


def answer_of(result: GofResult, check: Verdict | None = None) -> Answer:
    """Return the answer of the fit test, or of a check that may have been decided otherwise."""
    next_step, of_fit = advice(result), headline_of(result)
    action = joined(next_step.action, next_step.sentence)
    if check is None:
        justification = joined(fit_justification(result), *sentences.input_caveats(result))
        return Answer(
            result.verdict, of_fit, action, _without_repeated_steps(justification, action, result)
        )
    reason = check._reason
    if check.verdict == "fail" and check.side_by_side and check.side_by_side.first_loses:
        action = advice_to_loser(result, check.side_by_side.cause)
    elif reason.action is not None:
        action = joined(reason.action, action if result.verdict == "fail" else "")
    justification = _without_repeated_steps(reason.justification, action, result)
    return Answer(check.verdict, reason.headline, action, justification)


def _without_repeated_steps(justification: str, action: str, result: GofResult) -> str:
    """Return the justification without the next steps that the action already gives."""
    for step in (more_rows(result), *(violation.fix for violation in result.violations)):
        if step and step in action:
            justification = justification.replace(f" {step}", "")
    return justification


def fit_justification(result: GofResult, with_size: bool = True) -> str:
    """Return the figures behind the fit test's headline, for all rows and for their parts."""
    return joined(
        justification_sentence(result, with_size),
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
        headline_of(result),
        fit_justification(result, with_size),
        *sentences.input_caveats(result),
        advice(result).sentence if with_advice else "",
    )

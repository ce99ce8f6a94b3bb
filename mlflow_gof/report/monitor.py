"""What a monitor says of its series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..core.tolerance import Tolerance
from ..holdout.time.series import Timing
from ..holdout.violations import TRAINING_ROWS, Violation, forbidding
from ..monitoring.alarm import LOOK_BACK
from ..monitoring.change_point import FEWEST_AFTER
from ..monitoring.state import Batch, MonitorState
from ..result import GofResult
from ..stats.formatting import counted, significant
from ..stats.units import FEWEST_PERIODS
from .conclusion import is_shown_wrong
from .sentences import joined, loss_sentence, names, tolerance_phrase

NEW_SERIES = 'series="a-new-name" (--series)'
RETRAIN = 'Retrain it. Then gate the new version with `check(rule="better")`.'
_LOOKS_WRONG = (
    "One batch can look wrong by chance. Keep watching, or retrain now and "
    'let `check(rule="better")` decide.'
)
_KEEP_WATCHING = "Keep watching."
_RUN_CHECK = "Test the recent batches together. `check` finds more kinds of error."
_HOW_WRONG = {
    "fail": "by more than the tolerance",
    "inconclusive": "perhaps by more than the tolerance",
    "pass": "but within the tolerance",
}
_ONE_BATCH = (
    "One batch was enough to raise the alarm. If a batch's rows have something in common, as one "
    f"day's do, pass time=True and {NEW_SERIES}. That series alarms only on an error that lasts."
)
_OTHER_TIME = (
    "Name the column of the rows' own time in time, or pass time=True to take each batch as a "
    "period, or time=False to take the rows as independent. The series keeps its batches."
)
_SEGMENTS = "The alarm is for all rows together; segments are judged in each batch's report."


@dataclass(frozen=True)
class Words:
    """A series' status in words: what has happened, and what to do about it."""

    news: str  # the first sentence
    action: str
    is_warning: bool = False
    is_in_doubt: bool = False  # of an alarm that a broken assumption could have produced
    advice: str | None = None  # of an alarm: "mend", "adapt" or "retrain"


def status_words(
    batches: Sequence[Batch],
    n_batches: int,
    alarm_at: int | None,
    result: GofResult | None,
) -> Words:
    """Return the status of a series with a tolerance in words.

    ``batches`` are the latest ones, and ``alarm_at`` the alarm's position among them.
    """
    if alarm_at is None:
        words = _no_alarm_words(batches, n_batches, result)
    else:
        news = "ALARM. The model's probabilities are wrong by more than the tolerance."
        words = unless_in_doubt(Words(news, RETRAIN, advice="retrain"), batches[: alarm_at + 1])
    if result is not None and is_shown_wrong(result):
        return replace(words, action=joined(wrong_batch_sentence(result.verdict), words.action))
    return words


def wrong_batch_sentence(verdict: str) -> str:
    """Say that a batch's own test has shown an error, and how that compares with the tolerance."""
    return f"This batch's own test finds the probabilities wrong, {_HOW_WRONG[verdict]}."


def _no_alarm_words(batches: Sequence[Batch], n_batches: int, result: GofResult | None) -> Words:
    """Word a series that has not alarmed, with any reason not to take that as an all clear."""
    latest, quiet = batches[-1], f"No alarm after {counted(n_batches, 'batch', 'batches')}"
    if (warning := _little_evidence_words(latest, n_batches)) is not None:
        return warning
    if result is not None and result.verdict == "fail":
        return Words(f"{quiet}.", _LOOKS_WRONG)
    if forbidding("all clear", _latest_violations([latest])):
        return quiet_words(batches, n_batches)
    if (evidence := latest.period_evidence) is not None:
        n_periods = evidence.n_usable or evidence.n_periods
        if n_periods < FEWEST_PERIODS:
            seen = counted(n_periods, "period", "periods")
            news = f"{quiet}, but there is little or no evidence yet, from only {seen}."
            return Words(news, _KEEP_WATCHING)
    if result is not None and result.verdict != "pass" and is_shown_wrong(result):
        return Words(f"{quiet}.", _RUN_CHECK)
    return Words(f"{quiet}.", _KEEP_WATCHING)


def unless_in_doubt(alarm: Words, batches: Sequence[Batch]) -> Words:
    """Return an alarm's words, unless the violations of the batches up to it could explain it."""
    if violations := forbidding("alarm", _latest_violations(batches[-LOOK_BACK:])):
        news = "ALARM, but a broken assumption could have produced it."
        action = joined(*map(str, violations), f"Then start afresh, with {NEW_SERIES}.")
        return Words(news, action, is_in_doubt=True, advice="mend")
    return alarm


def quiet_words(batches: Sequence[Batch], n_batches: int) -> Words:
    """Word a series that has not alarmed, unless its latest batch cannot clear the model."""
    quiet = f"No alarm after {counted(n_batches, 'batch', 'batches')}" if n_batches else "No alarm"
    if violations := forbidding("all clear", _latest_violations(batches[-1:])):
        news = f"{quiet}, but the monitor is gathering no evidence that can clear the model."
        return Words(
            news, joined(*map(str, violations)), is_warning=violations[0].kind != TRAINING_ROWS
        )
    return Words(f"{quiet}.", _KEEP_WATCHING)


def _little_evidence_words(latest: Batch, n_batches: int) -> Words | None:
    """Return a warning if a series in time gathers evidence slowly or not at all, else ``None``."""
    evidence, timing = latest.period_evidence, latest.timing
    if evidence is None or timing is None or evidence.n_usable is None:
        return None
    opening = "The monitor is gathering no evidence"
    time = names([timing.column]) if timing.by == "column" else "its time"
    if latest.has_stalled:
        news = f"{opening}, because {time} does not advance from batch to batch."
        return Words(news, _OTHER_TIME, is_warning=True)
    # A series may take a few batches to gather the periods that it needs.
    needed = FEWEST_PERIODS if n_batches > FEWEST_PERIODS else FEWEST_AFTER
    if n_batches > FEWEST_AFTER and evidence.n_usable < needed:
        news = (
            f"{opening} that could raise an alarm soon, because its {n_batches} batches hold only "
            f"{counted(evidence.n_usable, 'period', 'periods')} with enough rows."
        )
        action = f"That passes once it has about {FEWEST_PERIODS}. {_OTHER_TIME}"
        return Words(news, action, is_warning=True)
    if evidence.is_long_beyond:
        news = (
            "The monitor is gathering evidence slowly. Its latest periods are all beyond the "
            "tolerance, but they are too few or too unlike each other to raise the alarm yet."
        )
        return Words(news, "Run `check` on those batches together.", is_warning=True)
    return None


def _latest_violations(batches: Sequence[Batch]) -> list[Violation]:
    """Return the latest violation of each kind that these batches stored."""
    by_kind = {stored["kind"]: stored for batch in batches for stored in batch.violations}
    return [Violation(v["kind"], v["cause"], v["fix"]) for v in by_kind.values()]


def notes(state: MonitorState, timing: Timing, result: GofResult | None) -> str:
    """Return the remarks that bear on a series' status, with or without an alarm."""
    sentences = []
    if state.has_alarmed and (failed := state.failed_classes()):
        sentences.append(f"The error is in {names(failed)}: a rare class is held to its own scale.")
    if timing.by == "batch" and timing.is_found and state.n_batches == 1:
        sentences.append(
            "Each batch counts as one period, so only an error that lasts for several raises the "
            "alarm. To hear sooner, name the rows' dates in time, or pass time=False if the rows "
            "are independent."
        )
    elif timing.by == "rows" and result is not None and result.periods is not None:
        sentences.append(
            f"This series takes its rows as independent, but the errors vary with "
            f"{names([result.time])} by more than chance, so an alarm may be false. Pass "
            f"time={result.time!r}, and after an alarm also {NEW_SERIES}."
        )
    elif state.rests_on_one_batch:
        sentences.append(_ONE_BATCH)
    if result is None:
        return joined(*sentences)
    if result.tolerance.is_too_wide:
        sentences.append(
            "This tolerance is so wide that a model which never predicts the rarer classes could "
            f"raise no alarm. For a scaled one, leave delta out and pass {NEW_SERIES}."
        )
    if result.segments is not None:
        sentences.append(_SEGMENTS)
    return joined(*sentences, loss_sentence(result))


def earlier_columns_sentence(columns: Sequence[str]) -> str:
    """Say that columns which are now left out still count in the earlier batches' evidence."""
    if not columns:
        return ""
    return (
        f"This batch was tested without {names(columns)}, but the evidence of earlier batches was "
        f"not. To drop that evidence, pass {NEW_SERIES}."
    )


def evidence_sentence(
    log10_evidence: float, log10_threshold: float, tolerance: Tolerance | None, has_alarmed: bool
) -> str:
    """Word the evidence as odds. With no ``tolerance``, it is that of the model's own past."""
    claim = f"a misfit beyond {tolerance_phrase(tolerance)}" if tolerance else "harm"
    needed = f"{10**log10_threshold:.3g} to 1"
    if has_alarmed and log10_evidence < log10_threshold:
        return (
            f"The evidence for {claim} reached the {needed} that the alarm needs. It has fallen "
            "since, but an alarm stays on: a lasting error comes to look usual."
        )
    if log10_evidence <= 0:
        return f"The batches do not favour {claim}. The alarm needs evidence of {needed} for it."
    odds = "over a million" if log10_evidence > 6 else significant(10**log10_evidence)
    return f"The evidence for {claim} is {odds} to 1, and the alarm needs {needed}."

"""A series' status after a call of ``monitor``, and where that is shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import log, log10
from typing import Any

from ..config import Options
from ..core.tolerance import Tolerance
from ..errors import warn
from ..monitoring.growth import NO_EVIDENCE
from ..monitoring.inputs import alarming
from ..monitoring.past import Past
from ..report.artifacts import prefixed
from ..report.changes import alarm_words, changes_sentence, with_the_inputs_now
from ..report.monitor import Words, evidence_sentence, notes, quiet_words, status_words
from ..report.sentences import joined, loss_sentence
from ..report.text import bullets, paragraphs, wrapped
from ..result import FORMAT_VERSION, GofResult
from ..tracking.promotion import tag_alarm
from ..tracking.series import Series
from ..tracking.series_summary import store_summary
from ..tracking.sources import ModelSource
from .status import tag_status


@dataclass(frozen=True)
class MonitorStatus:
    """A series after one more batch.

    Attributes
    ----------
    alarm : bool
        Whether the model has got worse, or an input that it relies on has died. An alarm stays on.
    cause : str or None
        ``"input"`` if an input died, ``"drift"`` if the errors grew, and ``"misfit"`` if they were
        too large from the start. ``None`` with no alarm.
    advice : str or None
        What an alarm calls for: ``"mend"`` the data, ``"adapt"`` the model, or ``"retrain"`` it.
    changed_inputs : dict
        What has happened to this batch's inputs, by name, the most relied on first: ``"dead"``,
        ``"moved"``, ``"new levels"`` or ``"unrelated"``.
    log10_evidence, log10_threshold : float
        The evidence that the errors have grown or exceed ``delta``, and its alarm level.
    n_batches : int
        Batches counted so far.
    duplicate : bool
        Whether this batch had been counted already.
    result : GofResult or None
        The test of this batch alone; ``None`` for a duplicate, or with too few labels.
    run_id : str
        The run that holds the series.
    delta : float or None
        The tolerance of that test, or of the series.
    time : object
        The column that the series takes as its time, if any.
    alarm_in_doubt : bool
        Whether the alarm is on, and a broken assumption could have produced it. Mend the data
        then, and do not retrain.
    reason : str
        The status in words: ``news``, then ``note``, then the evidence.
    news : str
        The first sentence, which says whether there is an alarm.
    note : str
        What to do, and anything else that bears on the status.
    """

    alarm: bool
    cause: str | None
    advice: str | None
    changed_inputs: dict[str, str]
    log10_evidence: float
    log10_threshold: float
    n_batches: int
    duplicate: bool
    run_id: str
    result: GofResult | None = field(repr=False)
    delta: float | None
    time: Any
    note: str = field(repr=False)
    news: str = field(repr=False)
    alarm_in_doubt: bool
    _is_by_tolerance: bool = field(repr=False)

    @property
    def reason(self) -> str:
        """The status in words."""
        return joined(self.news, self.note, self._figures)

    @property
    def _figures(self) -> str:
        if self.cause == "input" or not self.n_batches:  # no label bears on either
            return ""
        tolerance = None
        if self._is_by_tolerance and self.delta is not None:
            tolerance = self.result.tolerance if self.result else Tolerance(self.delta)
        return evidence_sentence(self.log10_evidence, self.log10_threshold, tolerance, self.alarm)

    def to_dict(self) -> dict[str, Any]:
        """Return the status as JSON values."""
        result = None if self.result is None else self.result.to_dict()
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"format_version": FORMAT_VERSION, **public, "result": result}

    def __str__(self) -> str:
        findings = self.result.findings if self.result and self.alarm else []
        warnings = self.result.warnings if self.result else []
        return paragraphs(
            wrapped(joined(self.news, self.note)),
            bullets("Findings in this batch", map(str, findings)),
            wrapped(self._figures),
            bullets("Warnings", warnings),
        )


def status_of(
    stored: Series,
    options: Options,
    result: GofResult | None,
    changes: Mapping[str, str],
    remarks: Sequence[str] = (),
    is_duplicate: bool = False,
) -> tuple[MonitorStatus, Words]:
    """Return the status and its words, and bring the series' charts up to date."""
    states, threshold, alarm = stored.states[1:], -log10(options.alpha), stored.alarm
    evidence = [state.log_evidence / log(10) for state in states]
    alarms = [*(state.has_alarmed for state in states[:-1]), stored.has_alarmed][: len(states)]
    if stored.has_alarmed:
        stored.mark_alarm()
    paths = {
        "monitor_log10_evidence": evidence,
        "monitor_log10_threshold": [threshold] * len(evidence),
        "monitor_alarm": [float(is_on) for is_on in alarms],
    }
    stored.chart(prefixed(paths, options.metric_prefix))

    n_batches, at = stored.state.n_batches, alarms.index(True) if any(alarms) else None
    is_by_tolerance = stored.is_alarm_by_tolerance if alarm else stored.tests_misfit
    is_by_tolerance = is_by_tolerance and bool(states)
    if is_by_tolerance:
        words = status_words(stored.batches, n_batches, at, result)
    elif alarm is None:
        words = quiet_words(stored.batches, n_batches)
    else:
        numbered = {s.n_batches: batch for s, batch in zip(states, stored.batches, strict=True)}
        number = 0 if at is None else states[at].n_batches
        words = alarm_words(alarm, numbered, number, (stored.past or Past()).scores)
    dead = alarming(changes, (stored.past or Past()).profiles)
    if alarm is not None:
        words = with_the_inputs_now(words, alarm, dead)
    if is_by_tolerance:
        note = notes(stored.state, stored.timing, result)
    else:
        note = loss_sentence(result) if result else ""
    # A change is news once. It stays in `changed_inputs` for as long as it lasts.
    told = stored.batches[-2].changed if result and len(states) > 1 else {}
    named = [*dead, *(alarm.columns if alarm and alarm.cause == "input" else ())]
    news = {k: what for k, what in changes.items() if told.get(k) != what and k not in named}
    delta = stored.delta if result is None else result.tolerance.delta
    if delta is None and stored.state.scaling_rows:
        delta = stored.state.scaled_delta
    status = MonitorStatus(
        alarm=stored.has_alarmed,
        cause=alarm.cause if alarm else None,
        advice=words.advice,
        changed_inputs=dict(changes),
        log10_evidence=evidence[-1] if evidence else NO_EVIDENCE / log(10),
        log10_threshold=threshold,
        n_batches=n_batches,
        duplicate=is_duplicate,
        run_id=stored.run_id,
        result=result,
        delta=delta,
        time=stored.timing.column,
        note=joined(
            words.action, changes_sentence(news, with_advice=alarm is None), note, *remarks
        ),
        news=words.news,
        alarm_in_doubt=words.is_in_doubt,
        _is_by_tolerance=is_by_tolerance,
    )
    return status, words


def publish(
    source: ModelSource, stored: Series, words: Words, tag: bool, has_new_inputs: bool = False
) -> None:
    """Store the series' summary. With ``tag``, also show its state in the registry."""
    store_summary(stored, words.is_in_doubt, has_new_inputs)
    if not tag:
        return
    if stored.has_alarmed and not stored.has_tagged_version:
        tag_alarm(source, stored.run_id, words.is_in_doubt)
        stored.mark_version_tagged()
    tag_status(source)


def warn_and_return(
    status: MonitorStatus, words: Words, others: Sequence[str] = ()
) -> MonitorStatus:
    """Warn, and return the status. This comes last, so a warning that raises loses no batch."""
    for message in others:
        warn(message)
    if words.is_warning:
        warn(joined(words.news, words.action))
    return status

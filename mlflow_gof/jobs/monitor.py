"""When should the model be retrained?"""

from __future__ import annotations

import time as clock
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import log, log10
from typing import Any

from typing_extensions import Unpack

from ..analysis import conclude
from ..compat import OpensOldPickles
from ..config import Options
from ..core.tolerance import Tolerance
from ..diagnostics.events import Event
from ..errors import GofError, warn
from ..keywords import Column, DataLike, GateOptions, ModelLike
from ..mlflow_internals import autologging_paused
from ..monitoring.timing import NEW_SERIES, Timing
from ..monitoring.update import measure_batch
from ..report.advice import summary
from ..report.artifacts import prefixed
from ..report.sentences import joined, loss_sentence, names, tolerance_phrase
from ..report.series import series_page
from ..report.text import bullets, paragraphs, wrapped
from ..result import FORMAT_VERSION, GofResult
from ..stats.formatting import shortened
from ..stats.uncertainty import LARGEST_DEFAULT
from ..stats.units import FEWEST_PERIODS
from ..tracking.results import keeping, log_files, log_result
from ..tracking.runs import describe_run, job_run
from ..tracking.series import Series, digest
from ..tracking.series_history import history_of, store_learners, stored_learners
from ..tracking.sources import Source
from .tables import open_table

_NEW_SERIES = 'For a scaled one, leave delta out and pass series="a-new-name" (--series).'
_SEGMENTS = "The alarm is for all rows together; segments are judged in each batch's report."
_ONE_BATCH = (
    "The alarm rests on one batch. If a batch's rows share their luck, as one day's do, start a "
    "new series with time=True, which alarms only on an error that lasts."
)
_LOOKS_WRONG = (
    "The latest batch looks wrong, but one batch can by chance. Keep watching, or retrain now and "
    'let `check(rule="better")` decide.'
)
_FIXED_TOO_WIDE = (
    "This tolerance is so wide that a model which never predicts the rarer classes could raise no "
    f"alarm. {_NEW_SERIES}"
)


@dataclass(frozen=True)
class MonitorStatus(OpensOldPickles):
    """A series after one more batch.

    Attributes
    ----------
    alarm : bool
        Whether the evidence has ever reached the threshold. An alarm stays on.
    log10_evidence, log10_threshold : float
        The evidence that the misfit exceeds ``delta``, and its alarm level, ``1 / alpha``.
    n_batches : int
        Batches counted so far.
    duplicate : bool
        Whether this batch had been counted already.
    result : GofResult or None
        The test of this batch alone, for diagnosis; ``None`` for a duplicate.
    run_id : str
        The run that holds the series.
    delta : float
        The tolerance that was used.
    time : object
        The column that the series takes as its time, if any.
    """

    alarm: bool
    log10_evidence: float
    log10_threshold: float
    n_batches: int
    duplicate: bool
    run_id: str
    result: GofResult | None = field(repr=False)
    delta: float = LARGEST_DEFAULT
    time: Any = None
    note: str = field(default="", repr=False)

    @property
    def reason(self) -> str:
        """The status in words."""
        return joined(*self._opening(), self._figures())

    def _opening(self) -> tuple[str, str]:
        """What happened; and what to do, with anything that bears on it."""
        batches = f"{self.n_batches} batch{'es' * (self.n_batches != 1)}"
        if self.alarm:
            news = "ALARM. The model's probabilities have become more wrong than you tolerate."
            action = 'Retrain it, and gate the new version with `check(rule="better")`.'
        else:
            news = f"No alarm after {batches}."
            action = _LOOKS_WRONG if self.result and self.result.reject else "The model can stay."
        has_segments = self.result is not None and self.result.segments is not None
        too_wide = _FIXED_TOO_WIDE if self._tolerance.is_too_wide else ""
        return news, joined(action, self.note, too_wide, _SEGMENTS if has_segments else "")

    def _figures(self) -> str:
        return (
            f"After batch {self.n_batches}, the evidence of a misfit beyond "
            f"{tolerance_phrase(self._tolerance)} is {self.log10_evidence:.1f} on a log10 scale, "
            f"and the alarm level is {self.log10_threshold:.1f}."
        )

    @property
    def _tolerance(self) -> Tolerance:
        return self.result.tolerance if self.result else Tolerance(self.delta)

    def to_dict(self) -> dict[str, Any]:
        result = None if self.result is None else self.result.to_dict()
        return {"format_version": FORMAT_VERSION, **vars(self), "result": result}

    def __str__(self) -> str:
        repeat = " This batch had been counted already." if self.duplicate else ""
        findings = self.result.findings if self.result and self.alarm else []
        return paragraphs(
            wrapped(joined(*self._opening()) + repeat),
            bullets("Findings in this batch", map(str, findings)),
            wrapped(self._figures()),
            bullets("Warnings", self.result.warnings if self.result else []),
        )


@autologging_paused()
def monitor(
    model: ModelLike | Source | None,
    data: DataLike,
    targets: Column | None = None,
    *,
    delta: float | None = None,
    series: str | None = None,
    batch_id: str | None = None,
    **options: Unpack[GateOptions],
) -> MonitorStatus:
    """Add a batch of newly labelled rows to a model's evidence of misfit.

    Parameters
    ----------
    model : str
        A model URI, or ``None`` if ``data`` holds the probabilities. Each version has its own
        series, so moving an alias starts afresh.
    data : table, Spark DataFrame or mlflow.data dataset
        Rows that are in no other batch.
    targets : str
        The column of true labels. A dataset may name it itself.
    delta : float, optional
        The misfit to tolerate. By default it is scaled to the model's uncertainty on the series'
        first rows. It and ``alpha`` are fixed for the life of a series.
    series : str, optional
        A name, to keep several series for one model. Needed if the model is not a logged one.
    batch_id : str, optional
        A batch with the same rows as an earlier one is never counted again. With an ID, such as
        the date, neither is a retry whose rows differ.
    **options
        As for :func:`gof_test`.

    Notes
    -----
    A model whose misfit stays within ``delta`` alarms with probability at most ``alpha`` over
    its whole life, however often this is called. That is proved for independent rows. With a date
    column or ``time``, only an error that lasts raises the alarm, and the rate rests on simulation.
    """
    parsed, source = Options.parse({**options, "delta": delta}), Source.resolve(model)
    if parsed.sample_weights is not None:
        raise GofError(
            "monitor cannot take sample_weights: its e-values need a bound on the weights of all "
            "future rows. Pass unweighted rows, or run check on each weighted batch."
        )
    id_digest = None if batch_id is None else digest(str(batch_id))
    # Here time=True makes the batch one period, and says nothing of the order within it.
    within = replace(parsed, time=False) if parsed.time is True else parsed

    with open_table(data, targets, within) as table:
        # Load the series, and stop if it has counted this batch.
        stored = Series.find(_series_key(source, series), parsed.alpha, parsed.delta)
        subject = _subject(table.targets, parsed)
        if stored.runs:
            stored.check_subject(subject)
            stored.timing.check(parsed)
        (content, row_sum), doubts = table.digests(), list(_about_stored_tolerance(stored, parsed))
        if stored.has_counted(content, id_digest, row_sum):
            for message in doubts:
                warn(message)
            return _status(stored, parsed, None)

        # Test the batch alone, for its report.
        earlier, within = stored.period_sums(), replace(within, delta=stored.settings["delta"])
        alone = stored.timing.for_the_batch_alone(within, earlier.are_overdispersed())
        rows = table.with_model(source, alone, for_monitor=True)
        rows = replace(rows, sample=rows.sample.with_warnings(doubts))
        scaled = stored.state.scaled_on(rows.totals.n_rows, rows.totals.uncertainty).scaled_delta
        result = conclude(rows, within, scaled)

        # Measure what it adds to the series' evidence.
        timing = stored.timing if stored.runs else Timing.chosen(parsed, table.rows, rows.sample)
        times = timing.times(table.rows, parsed, stored.state.n_batches)
        times = None if times is None else times[rows.sample.rows]
        known = stored_learners(stored), times, earlier, stored.began_in_format >= 3
        batch, learners = measure_batch(rows, within, result.tolerance.delta, *known)

    event = Event.of(rows.sample, parsed)
    batch = replace(
        batch,
        rates=event.rates(rows.totals),
        content_digest=content,
        sum_digest=row_sum,
        id_digest=id_digest,
        name=None if batch_id is None else shortened(batch_id),
    )
    # Log the batch. The series decides on the alarm once it holds the batch.
    with keeping(result):
        name = " ".join(filter(None, ["gof monitor", source.uri, series]))
        stored = stored.started(name, source.tags, timing, subject)
        stored.check_subject(subject)
        if (within.delta, timing) != (stored.settings["delta"], stored.timing):
            raise GofError("Another job began this series on its own terms. Run this one again.")
        name = f"batch {stored.state.n_batches + 1 if batch_id is None else batch_id}"
        parameters = {**result.options, "targets": targets, "series": series, "batch_id": batch_id}
        with job_run(name, source, table.dataset, parameters, parent=stored.runs[0]) as run:
            log_result(result, run)
            store_learners(learners, learners.seen_in(rows.sample, times), run.run_id)
            stored = stored.add(replace(batch, time=clock.time(), run_id=run.run_id), subject)
            status = _status(stored, parsed, result)
            describe_run(run.run_id, joined(status.reason, summary(result, with_size=False)))
        if parsed.report:
            history = history_of(stored, status.log10_threshold, event.name, learners, rows.sample)
            page = series_page(*status._opening(), status._figures(), history, result)
            log_files(stored.run_id, prefixed({"report.html": page}, parsed.metric_prefix))
    return status


def _subject(targets: Any, options: Options) -> dict[str, Any]:
    """What a series watches, as short texts."""
    predictions = sorted(map(str, options.prediction_names)) or "unnamed"
    values = {
        "targets": targets,
        "predictions": predictions,
        "params": sorted((options.params or {}).items()) or "unset",
    }
    return {name: str(value)[:250] for name, value in values.items()}


def _about_classes(stored: Series) -> str:
    failed = stored.state.failed_classes() if stored.has_alarmed else []
    if not failed:
        return ""
    return f"The error is in {names(failed)}: a rare class is held to its own scale."


def _about_stored_tolerance(stored: Series, options: Options) -> Iterator[str]:
    if options.delta is None and stored.began_in_format == 1:
        delta = stored.settings["delta"]
        yield f"This series keeps its fixed tolerance of {delta:g}. {_NEW_SERIES}"


def _about_time(stored: Series, result: GofResult | None) -> str:
    timing, period_evidence = stored.timing, stored.batches[-1].period_evidence
    if period_evidence is None:
        if result is not None and result.periods is not None:
            return (
                "This series takes its rows as independent, but the errors swing with "
                f"{names([result.time])}, so an alarm may be false. You can {NEW_SERIES}."
            )
        return _ONE_BATCH if stored.state.rests_on_one_batch else ""
    found = ""
    if timing.is_found:
        period = "Each batch" if timing.by == "batch" else f"Each {names([timing.column])}"
        found = (
            f"{period} counts as a period in time, so that only an error that lasts raises the "
            "alarm; time=False takes the rows as independent."
        )
    if stored.has_alarmed or period_evidence.n_periods >= FEWEST_PERIODS:
        return found
    seen = f"{period_evidence.n_periods} period{'s' * (period_evidence.n_periods > 1)}"
    return joined(found, f"The series has only {seen} so far, too few to show such an error.")


def _status(stored: Series, options: Options, result: GofResult | None) -> MonitorStatus:
    states, threshold = stored.states[1:], -log10(options.alpha)
    evidence = [state.log_evidence / log(10) for state in states]
    alarms = [*(state.has_alarmed for state in states[:-1]), stored.has_alarmed]
    if stored.has_alarmed:
        stored.mark_alarm()
    paths = {
        "monitor_log10_evidence": evidence,
        "monitor_log10_threshold": [threshold] * len(evidence),
        "monitor_alarm": [float(alarm) for alarm in alarms],
    }
    stored.chart(prefixed(paths, options.metric_prefix))
    delta = stored.settings["delta"] if result is None else result.tolerance.delta
    status = MonitorStatus(
        stored.has_alarmed,
        evidence[-1],
        threshold,
        stored.state.n_batches,
        result is None,
        stored.run_id,
        result,
        stored.state.scaled_delta if delta is None else delta,
        stored.timing.column,
        joined(
            _about_classes(stored),
            _about_time(stored, result),
            loss_sentence(result) if result else "",
        ),
    )
    if result is not None and stored.has_room:
        describe_run(stored.run_id, status.reason)
    return status


def _series_key(source: Source, series: str | None) -> str:
    model_uuid = getattr(source.metadata, "model_uuid", None)
    if model_uuid is None and source.uri is None and series is None:
        raise GofError(
            'Without a logged model, the series needs a name: pass series="..." (--series).'
        )
    return digest(source.name, source.version, model_uuid or source.uri, series)

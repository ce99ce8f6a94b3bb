"""When should the model be retrained?"""

from __future__ import annotations

import time as clock
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import log, log10
from typing import Any

from typing_extensions import Unpack

from ..analysis import conclude
from ..config import Options
from ..core.tolerance import Tolerance, with_delta_in_place_of_odds
from ..credentials import public_params
from ..diagnostics.events import Event
from ..errors import GofError, warn
from ..holdout.time.series import BatchTimes
from ..holdout.violations import Violation, forbidding
from ..keywords import Column, DataLike, GateOptions, ModelLike
from ..monitoring import repeats
from ..monitoring.constant_columns import changes_to_report, columns_after
from ..monitoring.state import Batch
from ..monitoring.update import SeriesSoFar, measure_batch
from ..report.answer import summary
from ..report.artifacts import prefixed
from ..report.monitor import (
    NEW_SERIES,
    Words,
    earlier_columns_sentence,
    evidence_sentence,
    notes,
    status_words,
    wrong_batch_sentence,
)
from ..report.sentences import joined
from ..report.series import series_page
from ..report.text import bullets, paragraphs, wrapped
from ..result import FORMAT_VERSION, GofResult
from ..running import as_a_job
from ..stats.formatting import shortened
from ..tracking.permissions import require_editing, require_logging
from ..tracking.promotion import PROMOTED_BY, require_version, tag_alarm, version_tag
from ..tracking.results import keeping, log_files, log_result
from ..tracking.runs import describe_run, job_run
from ..tracking.series import Series, digest
from ..tracking.series_history import has_failed, history_of, store_learners, stored_learners
from ..tracking.sources import ModelSource
from ..tracking.tables import Table
from .tables import open_table


@dataclass(frozen=True)
class MonitorStatus:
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
    log10_evidence: float
    log10_threshold: float
    n_batches: int
    duplicate: bool
    run_id: str
    result: GofResult | None = field(repr=False)
    delta: float
    time: Any
    note: str = field(repr=False)
    news: str = field(repr=False)
    alarm_in_doubt: bool

    @property
    def reason(self) -> str:
        """The status in words."""
        return joined(self.news, self.note, self._figures)

    @property
    def _figures(self) -> str:
        tolerance = self.result.tolerance if self.result else Tolerance(self.delta)
        return evidence_sentence(self.log10_evidence, self.log10_threshold, tolerance, self.alarm)

    def to_dict(self) -> dict[str, Any]:
        """Return the status as JSON values."""
        result = None if self.result is None else self.result.to_dict()
        return {"format_version": FORMAT_VERSION, **vars(self), "result": result}

    def __str__(self) -> str:
        findings = self.result.findings if self.result and self.alarm else []
        warnings = self.result.warnings if self.result else []
        return paragraphs(
            wrapped(joined(self.news, self.note)),
            bullets("Findings in this batch", map(str, findings)),
            wrapped(self._figures),
            bullets("Warnings", warnings),
        )


@as_a_job()
def monitor(
    model: ModelLike | ModelSource | None,
    data: DataLike,
    targets: Column | None = None,
    *,
    delta: float | None = None,
    series: str | None = None,
    batch_id: str | None = None,
    tag: bool = False,
    **options: Unpack[GateOptions],
) -> MonitorStatus:
    """Add a batch of newly labelled rows to a model's evidence of misfit.

    Parameters
    ----------
    model : str
        A model URI, or ``None`` if ``data`` holds the probabilities. Each version has its own
        series. A promotion by :func:`check` starts it afresh, if the version held no other alias.
    data : table, Spark DataFrame or mlflow.data dataset
        Rows that are in no other batch.
    targets : str
        The column of true labels. A dataset may name it itself.
    delta : float, optional
        The misfit to tolerate. By default it is scaled to the model's uncertainty on the series'
        first rows, with no look at their labels, until they hold about 30 expected events. From
        then on it is fixed for the life of a series, as ``alpha`` is. With the option
        ``odds_factor``, it is fixed on the first batch, again with no look at the labels.
    series : str, optional
        A name, to keep several series for one model. Needed if the model is not a logged one.
    batch_id : str, optional
        A batch with the same rows as an earlier one is never counted again. With an ID, such as
        the date, neither is a retry whose rows differ.
    tag : bool
        When the alarm goes on, set the model version's tag ``gof.alarm`` to the series' run ID.
        That is done once, so a registry webhook fires once. If a broken assumption could have
        produced the alarm, the tag is ``gof.alarm_in_doubt``.
    **options
        As for :func:`gof_test`.

    Returns
    -------
    MonitorStatus
        Whether the alarm is on, the evidence so far, and the test of this batch alone.

    Notes
    -----
    A model whose misfit stays within ``delta`` alarms with probability at most ``alpha`` over
    its whole life, however often this is called. That is proved for independent rows. With
    ``groups``, a date column or ``time``, the rate rests on simulation. In time order, only an
    error that lasts raises the alarm.

    No alarm does not show that the model fits. The monitor looks for simple, lasting errors, and
    misses most of the scattered misfit that :func:`check` finds.
    """
    parsed = Options.parse({**options, "delta": delta})
    source = ModelSource.resolve(model)
    if tag:
        require_version(source, "tag=True needs")
        require_editing(source.name, "for tag=True")
    if parsed.cv is not None:
        raise GofError("monitor watches one fitted model, and cv tests an algorithm. Leave cv out.")
    if parsed.sample_weights is not None:
        raise GofError(
            "monitor cannot take sample_weights: its e-values need a bound on the weights of all "
            "future rows. Pass unweighted rows, or run check on each weighted batch."
        )
    # Here time=True makes the batch one period, and says nothing of the order within it.
    within_batch = replace(parsed, time=False) if parsed.time is True else parsed
    with open_table(data, targets, within_batch) as table:
        parsed = table.with_named_predictions(source, parsed)
        # Load the series, and stop if it has counted this batch.
        key = _series_key(source, series)
        stored = Series.find(key, parsed.alpha, parsed.delta, parsed.odds_factor)
        require_logging(stored.run_id if stored.runs else None)
        params, timing = parsed.params or {}, stored.timing.under(parsed)
        subject = _subject(table.targets, parsed, public_params(params))
        in_full = _subject(table.targets, parsed, params)  # as series of 0.5 and earlier have it
        stored.check_subject(subject, in_full)
        identity, share_seen = _identify(table, batch_id, stored)
        earlier = stored.counted_as(*identity.digests)
        warnings: list[str | Violation] = []
        if not parsed.has_tolerance and stored.has_fixed_default_delta:
            warnings.append(
                f"This series keeps its fixed tolerance of {stored.delta:g}. For a scaled one, "
                f"leave delta out and pass {NEW_SERIES}."
            )
        if earlier:
            warnings.extend(repeats.retry_warnings(earlier, identity))
        else:
            warnings.extend(repeats.overlap_violations(share_seen))
        if earlier is not None or repeats.is_repeat(share_seen):
            repeated = list(map(str, warnings))
            remarks = list(repeated)
            if earlier is not None and has_failed(earlier, parsed.metric_prefix):
                remarks.insert(
                    0, wrong_batch_sentence("fail")
                )  # the first call may have been killed
            status, words = _status(stored, parsed, None, remarks)
            if tag:  # the job that counted the batch may have been killed before this step
                _tag_once(source, stored, words)
            return _warn_and_return(status, words, repeated)

        # Test the batch alone, for its report.
        so_far = SeriesSoFar(
            timing, stored.tracks(), stored_learners(stored), stored.tests_rare_classes
        )
        offered = BatchTimes.read(table.rows, parsed, timing)
        as_stored = replace(parsed, delta=stored.delta, odds_factor=stored.odds_factor)
        alone = so_far.for_the_batch_alone(as_stored, offered.usable)
        rows = table.with_model(source, alone, for_monitor=True)
        rows = replace(rows, sample=rows.sample.with_warnings(warnings))
        alone = with_delta_in_place_of_odds(alone, rows.sample)
        scaled = stored.state.scaled_on(rows.totals.n_rows, rows.totals.uncertainty).scaled_delta
        result = conclude(rows, alone, scaled)

        # Measure what it adds to the series' evidence.
        measured, after = measure_batch(rows, offered, alone, result.tolerance.delta, so_far)
        batch_sums = after.sums_of_latest(rows.sample, offered)
        number = stored.state.n_batches + 1
        columns = columns_after(stored.constant_columns, table.rows, number, stored.has_alarmed)

    event = Event.of(rows.sample, parsed)
    forbidding_either = [
        *forbidding("alarm", result.violations),
        *forbidding("all clear", result.violations),
    ]
    violations = [violation.to_dict() for violation in dict.fromkeys(forbidding_either)]
    batch = replace(measured, **{name: getattr(identity, name) for name in _IDENTITY})
    batch = replace(batch, rates=event.rates(rows.totals), violations=violations)

    # Log the batch. The series decides on the alarm once it holds the batch.
    with keeping(result):
        series_name = " ".join(filter(None, ["gof monitor", source.uri, series]))
        stored = stored.with_delta(alone.delta).started(
            series_name, source.tags, after.timing, subject
        )
        stored.check_subject(subject, in_full)
        if alone.delta != stored.delta:
            raise GofError("Another job began this series on its own terms. Run this one again.")
        name = f"batch {stored.state.n_batches + 1 if batch_id is None else batch_id}"
        name = f"{shortened(name)} ({result.verdict})"
        parameters = {**result.options, "targets": targets, "series": series, "batch_id": batch_id}
        with job_run(name, source, table.dataset, parameters, parent=stored.runs[0]) as run:
            log_result(result, run)
            store_learners(after.learners, batch_sums, run.run_id)
            batch = replace(batch, time=clock.time(), run_id=run.run_id)
            stored = stored.add(batch, subject, columns)
            status, words = _status(stored, parsed, result)
            if stored.has_room:
                stored.caption(series_name, status.reason, is_uncertain=words.is_warning)
            dropped = _no_longer_used(so_far, list(table.rows.columns), parsed)
            status = replace(status, note=joined(status.note, earlier_columns_sentence(dropped)))
            describe_run(run.run_id, joined(status.reason, summary(result, with_size=False)))
        if tag:
            _tag_once(source, stored, words)
        if parsed.report:
            history = history_of(stored, event.name, after.learners, rows.sample)
            parts = status.news, status.note, status._figures
            page = series_page(*parts, history, result, run.subject)
            log_files(stored.run_id, prefixed({"report.html": page}, parsed.metric_prefix))
    return _warn_and_return(status, words)


_IDENTITY = ("content_digest", "sum_digest", "id_digest", "name", "sketch", "label_counts")


def _identify(table: Table, batch_id: str | None, stored: Series) -> tuple[Batch, float]:
    """Return a batch with only its ``_IDENTITY``, and the share of its rows already counted."""
    row_sum = table.row_sum()
    batch = Batch(
        n_rows=table.n_rows,
        log_e=[],
        content_digest=table.digest(),
        sum_digest=row_sum.digest,
        id_digest=None if batch_id is None else digest(str(batch_id)),
        name=None if batch_id is None else shortened(batch_id),
        sketch=row_sum.sketch.to_dict(repeats.SKETCHED),
        label_counts=repeats.commonest(table.label_counts()),
    )
    return batch, repeats.share_counted(row_sum.sketch, (old.sketch for old in stored.batches))


def _subject(targets: Any, options: Options, params: dict[str, Any]) -> dict[str, Any]:
    """Return what a series watches, as short texts: its targets, predictions and parameters."""
    values = {
        "targets": targets,
        "predictions": sorted(map(str, options.prediction_names)) or "unnamed",
        "params": sorted(params.items()) or "unset",
    }
    return {name: str(value)[:250] for name, value in values.items()}


def _no_longer_used(so_far: SeriesSoFar, columns: Sequence[Any], options: Options) -> list[str]:
    """Return the columns that earlier batches used, and that the options now rule out."""
    ruled_out = set(options.exclude or ())
    if options.features is not None:
        ruled_out |= set(columns) - {*options.named_features, *(options.segments or ())}
    texts = set(map(str, ruled_out))
    return [name for name in so_far.learners.by_rows.scales if name in texts]


def _status(
    stored: Series, options: Options, result: GofResult | None, remarks: Sequence[str] = ()
) -> tuple[MonitorStatus, Words]:
    """Return the status and its words, and bring the series' charts up to date."""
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
    alarm_at = alarms.index(True) if stored.has_alarmed else None
    n_batches = stored.state.n_batches
    changes = changes_to_report(stored.constant_columns, n_batches, stored.has_alarmed)
    words = status_words(stored.batches, n_batches, alarm_at, result, changes)
    delta = stored.delta if result is None else result.tolerance.delta
    repeat = joined("This batch had been counted already.", *remarks) if result is None else ""
    status = MonitorStatus(
        alarm=stored.has_alarmed,
        log10_evidence=evidence[-1],
        log10_threshold=threshold,
        n_batches=n_batches,
        duplicate=result is None,
        run_id=stored.run_id,
        result=result,
        delta=stored.state.scaled_delta if delta is None else delta,
        time=stored.timing.column,
        note=joined(words.action, notes(stored.state, stored.timing, result), repeat),
        news=words.news,
        alarm_in_doubt=words.is_in_doubt,
    )
    return status, words


def _tag_once(source: ModelSource, stored: Series, words: Words) -> None:
    """Tag the version if the alarm is on, unless this series has done so before."""
    if stored.has_alarmed and not stored.has_tagged_version:
        tag_alarm(source, stored.run_id, words.is_in_doubt)
        stored.mark_version_tagged()


def _warn_and_return(
    status: MonitorStatus, words: Words, others: Sequence[str] = ()
) -> MonitorStatus:
    """Warn, and return the status. This comes last, so a warning that raises loses no batch."""
    for message in others:
        warn(message)
    if words.is_warning:
        warn(joined(words.news, words.action))
    return status


def _series_key(source: ModelSource, series: str | None) -> str:
    """Return the digest that identifies a series: of the model, ``series`` and any promotion."""
    model_uuid = getattr(source.metadata, "model_uuid", None)
    if model_uuid is None and source.uri is None and series is None:
        raise GofError(
            'Without a logged model, the series needs a name: pass series="..." (--series).'
        )
    promotion = filter(None, [version_tag(source, PROMOTED_BY)])
    return digest(source.name, source.version, model_uuid or source.location, series, *promotion)

"""When should the model be retrained?"""

from __future__ import annotations

import time as clock
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import log, log10
from typing import Any

from typing_extensions import Unpack

from ..config import Options
from ..engine.events import Event
from ..engine.testing import conclude
from ..engine.weighing import weigh
from ..errors import GofError, warn
from ..keywords import Column, DataLike, GateOptions, ModelLike
from ..mlflow_internals import autologging_paused
from ..report.advice import summary
from ..report.artifacts import prefixed
from ..report.sentences import joined, loss_sentence, names, tolerance_phrase
from ..report.series import series_page
from ..report.text import bullets, paragraphs, wrapped
from ..result import FORMAT_VERSION, GofResult
from ..stats.formatting import shortened
from ..stats.tolerance import LARGEST_DEFAULT, Tolerance
from ..stats.units import FEWEST_PERIODS
from ..tracking.results import keeping, log_files, log_result
from ..tracking.runs import describe_run, job_run
from ..tracking.sources import Source
from .history import history_of, keep, recall
from .series import Series, digest
from .standing import Batch
from .tables import open_table
from .timing import NEW_SERIES, Timing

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of format 1 has the tolerance in its result alone.
        stored = {"delta": state["result"].tolerance.delta} if state["result"] else {}
        vars(self).update({**stored, **state})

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
        notes = self.note, _FIXED_TOO_WIDE * self._tolerance.is_too_wide, _SEGMENTS * has_segments
        return news, joined(action, *notes)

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
    parsed = Options.parse({**options, "delta": delta})
    if parsed.sample_weights is not None:
        raise GofError(
            "monitor cannot take sample_weights: its bets need a bound on the weights of all "
            "future rows. Pass unweighted rows, or run check on each weighted batch."
        )
    source, id_digest = Source.resolve(model), None if batch_id is None else digest(str(batch_id))
    # Here time=True makes the batch one period, and says nothing of the order within it.
    within = replace(parsed, time=False) if parsed.time is True else parsed
    with open_table(data, targets, within) as table:
        state = Series.find(_series_key(source, series), parsed.alpha, parsed.delta)
        watched = _subject(table.targets, parsed)
        if state.runs:
            state.check_subject(watched)
            state.timing.check(parsed)
        (content, row_sum), doubts = table.digests(), list(_about_stored_tolerance(state, parsed))
        if state.has_counted(content, id_digest, row_sum):
            for message in doubts:
                warn(message)
            return _status(state, parsed, None)
        earlier = state.course()
        within = replace(within, delta=state.settings["delta"])
        entry = table.enter(
            source, state.timing.for_the_batch_alone(within, earlier.swings()), weighable=False
        )
        timing = state.timing if state.runs else Timing.chosen(parsed, table.rows, entry.holdout)
        times = timing.times(table.rows, parsed, state.standing.wealth.n_batches)
        holdout = entry.holdout.with_warnings(doubts)
        by_class = state.began_in_format >= 3 and within.delta is None and len(holdout.classes) > 2
        holdout = holdout if by_class else replace(holdout, rare_classes=())
        entry = replace(entry, holdout=holdout)
        (trial,) = table.trials([entry], within, for_bets=True)
        totals = trial.totals
        scaled = state.standing.scaled_on(totals.n_rows, totals.uncertainty).scaled_delta
        result = conclude(trial, within, scaled)
        times = None if times is None else times[trial.sample.rows]
        weighed = weigh(trial, within, result.tolerance.delta, recall(state), times, earlier)
    own_sums = weighed.learned.seen_in(trial.sample, times)
    event = Event.of(trial.sample, parsed)
    with keeping(result):
        name = " ".join(filter(None, ["gof monitor", source.uri, series]))
        state = state.started(name, source.tags, timing, watched)
        state.check_subject(watched)
        if (within.delta, timing) != (state.settings["delta"], state.timing):
            raise GofError("Another job began this series on its own terms. Run this one again.")
        name = f"batch {state.standing.wealth.n_batches + 1 if batch_id is None else batch_id}"
        parameters = {**result.options, "targets": targets, "series": series, "batch_id": batch_id}
        with job_run(name, source, table.dataset, parameters, parent=state.runs[0]) as run:
            log_result(result, run)
            keep(weighed.learned, own_sums, run.run_id)
            batch = Batch(
                position=state.standing.wealth.n_batches,
                time=clock.time(),
                content_digest=content,
                id_digest=id_digest,
                n_rows=result.n_rows,
                log_e=weighed.log_e,
                uncertainty=totals.uncertainty,
                run_id=run.run_id,
                rates=event.rates(totals),
                name=None if batch_id is None else shortened(batch_id),
                sum_digest=row_sum,
                n_classes=len(holdout.classes) * by_class,
                log_e_by_class=weighed.log_e_by_class,
                judgement=weighed.judgement,
                course=weighed.course.to_dict() if weighed.course else None,
            )
            state = state.add(batch, watched)
            status = _status(state, parsed, result)
            describe_run(run.run_id, joined(status.reason, summary(result, with_size=False)))
        if parsed.report:
            history = history_of(
                state, status.log10_threshold, event.name, weighed.learned, trial.sample
            )
            page = {
                "report.html": series_page(*status._opening(), status._figures(), history, result)
            }
            log_files(state.run_id, prefixed(page, parsed.metric_prefix))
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


def _about_classes(state: Series) -> str:
    failed = state.standing.failed_classes() if state.has_alarmed else []
    return f"The error is in {names(failed)}: a rare class is held to its own scale." * bool(failed)


def _about_stored_tolerance(state: Series, options: Options) -> Iterator[str]:
    if options.delta is None and state.began_in_format == 1:
        yield f"This series keeps its fixed tolerance of {state.settings['delta']:g}. {_NEW_SERIES}"


def _about_time(state: Series, result: GofResult | None) -> str:
    timing, judgement = state.timing, state.batches[-1].judgement
    if judgement is None:
        if result is not None and result.periods is not None:
            return (
                "This series takes its rows as independent, but the errors swing with "
                f"{names([result.time])}, so an alarm may be false. You can {NEW_SERIES}."
            )
        return _ONE_BATCH * state.standing.rests_on_one_batch
    found = ""
    if timing.is_found:
        period = "Each batch" if timing.by == "batch" else f"Each {names([timing.column])}"
        found = (
            f"{period} counts as a period in time, so that only an error that lasts raises the "
            "alarm; time=False takes the rows as independent."
        )
    if state.has_alarmed or judgement.n_periods >= FEWEST_PERIODS:
        return found
    seen = f"{judgement.n_periods} period{'s' * (judgement.n_periods > 1)}"
    return joined(found, f"The series has only {seen} so far, too few to show such an error.")


def _status(state: Series, options: Options, result: GofResult | None) -> MonitorStatus:
    standings, threshold = state.standings[1:], -log10(options.alpha)
    evidence = [standing.log_evidence / log(10) for standing in standings]
    alarms = [*(standing.has_alarmed for standing in standings[:-1]), state.has_alarmed]
    if state.has_alarmed:
        state.mark_alarm()
    paths = {
        "monitor_log10_evidence": evidence,
        "monitor_log10_threshold": [threshold] * len(evidence),
        "monitor_alarm": [float(alarm) for alarm in alarms],
    }
    state.chart(prefixed(paths, options.metric_prefix))
    delta = state.settings["delta"] if result is None else result.tolerance.delta
    status = MonitorStatus(
        state.has_alarmed,
        evidence[-1],
        threshold,
        state.standing.wealth.n_batches,
        result is None,
        state.run_id,
        result,
        state.standing.scaled_delta if delta is None else delta,
        state.timing.column,
        joined(
            _about_classes(state),
            _about_time(state, result),
            loss_sentence(result) if result else "",
        ),
    )
    if result is not None and state.has_room:
        describe_run(state.run_id, status.reason)
    return status


def _series_key(source: Source, series: str | None) -> str:
    model_uuid = getattr(source.metadata, "model_uuid", None)
    if model_uuid is None and source.uri is None and series is None:
        raise GofError(
            'Without a logged model, the series needs a name: pass series="..." (--series).'
        )
    return digest(source.name, source.version, model_uuid or source.uri, series)

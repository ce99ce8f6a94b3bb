"""Has the model got worse, and why?"""

from __future__ import annotations

import time as clock
from dataclasses import replace

from mlflow.data import Dataset
from mlflow.entities import Metric
from typing_extensions import Unpack

from ..config import Options
from ..diagnostics.events import Event
from ..errors import GofError
from ..holdout.violations import Violation
from ..keywords import Column, DataLike, GateOptions, ModelLike
from ..monitoring import repeats
from ..monitoring.state import Batch
from ..report.answer import summary
from ..report.artifacts import prefixed
from ..report.monitor import NEW_SERIES, earlier_columns_sentence, wrong_batch_sentence
from ..report.sentences import joined
from ..report.series import series_page
from ..running import as_a_job
from ..stats.formatting import shortened
from ..table import Table
from ..tracking.datasets import content_of
from ..tracking.permissions import require_editing, require_logging
from ..tracking.promotion import PROMOTED_BY, require_version, version_tag
from ..tracking.results import log_files, log_metric_points, log_result, saved_if_unlogged
from ..tracking.runs import describe_run, job_run
from ..tracking.series import Series, digest, subject_of
from ..tracking.series_history import has_failed, history_of, past_of, store_learners
from ..tracking.sources import ModelSource
from .monitor_batch import measure
from .monitor_inputs import watch_inputs
from .monitor_status import MonitorStatus, publish, status_of, warn_and_return
from .tables import open_table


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
    """Compare a batch of new rows with the model's own past, and alarm if it has got worse.

    Parameters
    ----------
    model : str
        A model URI, or ``None`` if ``data`` holds the probabilities. Each version has its own
        series. A promotion by :func:`check` starts it afresh, if the version held no other alias.
    data : table, Spark DataFrame or mlflow.data dataset
        Rows that are in no other batch.
    targets : str, optional
        The column of true labels. A dataset may name it itself. Without one, only the inputs are
        checked, and the same rows count once they come again with their labels.
    delta : float, optional
        With this or the option ``odds_factor``, a misfit beyond it raises the alarm too. It is
        fixed for the life of a series, as ``alpha`` is.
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

    Raises
    ------
    GofError
        As for :func:`check`, and if the series began on other terms, has lost a ledger, or has
        counted a part of this batch as a whole one.
    LoggingError
        If the work was done, but MLflow did not record it. It holds the result.

    Notes
    -----
    The past is the rows of the check that accepted the version, and the series' earlier batches.
    Each batch may have luck of its own, unless ``time=False``. A model that has not changed should
    alarm with probability at most ``alpha`` over its whole life, which rests on simulation.

    No alarm does not show that the model fits. The monitor looks for simple, lasting errors, and
    misses most of the scattered misfit that :func:`check` finds.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.random(2000)
    >>> rows = pd.DataFrame({"risk": truth, "p": truth, "y": rng.random(2000) < truth})
    >>> monitor(None, rows, "y", predictions="p", series="example").alarm
    False
    >>> unlabelled = rows.drop(columns="y").assign(risk=np.nan)
    >>> monitor(None, unlabelled, predictions="p", series="example").changed_inputs
    {'risk': 'dead'}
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
    key = _series_key(source, series)
    name = " ".join(filter(None, ["gof monitor", source.uri, series]))
    family = None if source.name is None else digest(source.name, series)
    terms = parsed.alpha, parsed.delta, parsed.odds_factor, parsed.gives_labels
    if targets is None and (not isinstance(data, Dataset) or content_of(data, None)[1] is None):
        return watch_inputs(source, data, Series.find(key, *terms), name, family, parsed, tag)

    # Here time=True makes the batch one period, and says nothing of the order within it.
    within_batch = replace(parsed, time=False) if parsed.time is True else parsed
    with open_table(data, targets, within_batch) as table:
        parsed = table.with_named_predictions(source, parsed)
        # Load the series, and stop if it has counted this batch.
        stored = Series.find(key, *terms)
        require_logging(stored.run_id if stored.runs else None)
        subject = subject_of(table.targets, parsed)
        in_full = subject_of(table.targets, parsed, in_full=True)  # as series of 0.5 have it
        stored.check_subject(subject, in_full)
        identity, share_seen = _identify(table, batch_id, stored)
        as_of_old = [table.old_digest()] if stored.has_old_digests else []
        earlier = stored.counted_as(*as_of_old, *identity.digests)
        if earlier and [earlier.content_digest] == as_of_old:
            identity = replace(identity, content_digest=earlier.content_digest)
        warnings = _repeat_warnings(stored, parsed, identity, earlier, share_seen)
        if earlier is not None or repeats.is_repeat(share_seen):
            remarks = ["This batch had been counted already.", *map(str, warnings)]
            # The first call may have been killed before it said so.
            if earlier and stored.tests_misfit and has_failed(earlier, parsed.metric_prefix):
                remarks.insert(1, wrong_batch_sentence("fail"))
            changes = earlier.changed if earlier else {}
            status, words = status_of(stored, parsed, None, changes, remarks, is_duplicate=True)
            publish(source, stored, words, tag)  # the first job may have been killed before this
            return warn_and_return(status, words, list(map(str, warnings)))
        measured = measure(source, table, stored, parsed, warnings)

    # Compare it with the past.
    past, period, growth = past_of(stored, source, subject, family).after(
        measured.rows,
        stored.periods,
        stored.state.n_batches + 1,
        are_independent=parsed.time is False,
        tests_level=not stored.tests_misfit,
    )
    batch = replace(measured.batch, **{name: getattr(identity, name) for name in _IDENTITY})
    batch = replace(batch, errors=period.errors, changed=dict(period.noticed), growth=growth)
    result, so_far = measured.result, measured.after

    # Log the batch. The series decides on the alarm once it holds the batch.
    with saved_if_unlogged(result):
        stored = stored.with_delta(measured.delta).started(
            name, source.tags, so_far.timing, subject, family
        )
        stored.check_subject(subject, in_full)
        if measured.delta != stored.delta:
            raise GofError("Another job began this series on its own terms. Run this one again.")
        title = shortened(f"batch {stored.state.n_batches + 1 if batch_id is None else batch_id}")
        title = f"{result.verdict}: {title}" if result else title
        parameters = result.options if result else parsed.to_dict()
        parameters = {**parameters, "targets": targets, "series": series, "batch_id": batch_id}
        with job_run(title, source, table.dataset, parameters, parent=stored.runs[0]) as run:
            if result is not None:
                log_result(result, run)
            if stored.tests_misfit:
                store_learners(so_far.learners, measured.batch_sums, run.run_id)
            stored.keep(past)
            stored = stored.add(replace(batch, time=clock.time(), run_id=run.run_id), subject)
            _chart_performance(stored, batch, parsed)
            status, words = status_of(stored, parsed, result, batch.changed)
            if stored.has_room:
                stored.caption(name, status.reason, is_uncertain=words.is_warning)
            left_out = earlier_columns_sentence(measured.no_longer_used)
            status = replace(status, note=joined(status.note, left_out))
            alone = summary(result, with_size=False, with_advice=False) if result else ""
            describe_run(run.run_id, joined(status.reason, alone))
        publish(source, stored, words, tag)
        if parsed.report and result is not None:
            event = Event.of(measured.rows, parsed)
            history = history_of(stored, event.name, so_far.learners, measured.rows)
            parts = status.news, status.note, status._figures
            page = series_page(*parts, history, result, run.subject)
            log_files(stored.run_id, prefixed({"report.html": page}, parsed.metric_prefix))
    return warn_and_return(status, words)


def _repeat_warnings(
    stored: Series, options: Options, new: Batch, earlier: Batch | None, share_seen: float
) -> list[str | Violation]:
    """Return the warnings on a batch that repeats rows. Raise if it extends an earlier batch."""
    warnings: list[str | Violation] = []
    if not options.has_tolerance and stored.has_fixed_default_delta:
        warnings.append(
            f"This series keeps its fixed tolerance of {stored.delta:g}. To do without, leave "
            f"delta out and pass {NEW_SERIES}."
        )
    if earlier:
        return [*warnings, *repeats.retry_warnings(earlier, new)]
    repeats.require_no_extension(new, stored.batches)
    return [*warnings, *repeats.overlap_violations(share_seen)]


def _chart_performance(stored: Series, batch: Batch, options: Options) -> None:
    """Log the batch's scores and rates to the series' run, at its step."""
    values = {name: batch.scores.get(name) for name in ("roc_auc", "brier", "log_loss")}
    values |= dict(zip(("predicted_rate", "observed_rate"), batch.rates or (), strict=False))
    named = {f"monitor_{name}": value for name, value in values.items() if value is not None}
    now, step = int(clock.time() * 1000), stored.state.n_batches
    points = [Metric(k, v, now, step) for k, v in prefixed(named, options.metric_prefix).items()]
    log_metric_points(stored.run_id, points)


_IDENTITY = ("content_digest", "sum_digest", "id_digest", "name", "sketch", "label_counts")


def _identify(table: Table, batch_id: str | None, stored: Series) -> tuple[Batch, float]:
    """Return a batch with only its ``_IDENTITY``, and the share of its rows already counted."""
    row_sum = table.row_sum()
    batch = Batch(
        n_rows=table.n_rows,
        log_e=[],
        content_digest=row_sum.digest,
        sum_digest=row_sum.digest,
        id_digest=None if batch_id is None else digest(str(batch_id)),
        name=None if batch_id is None else shortened(batch_id),
        sketch=row_sum.sketch.to_dict(repeats.SKETCHED),
        label_counts=repeats.commonest(table.label_counts()),
    )
    return batch, repeats.share_counted(row_sum.sketch, (old.sketch for old in stored.batches))


def _series_key(source: ModelSource, series: str | None) -> str:
    """Return the digest that identifies a series: of the model, ``series`` and any promotion."""
    model_uuid = getattr(source.metadata, "model_uuid", None)
    if model_uuid is None and source.uri is None and series is None:
        raise GofError(
            'Without a logged model, the series needs a name: pass series="..." (--series).'
        )
    promotion = filter(None, [version_tag(source, PROMOTED_BY)])
    return digest(source.name, source.version, model_uuid or source.location, series, *promotion)

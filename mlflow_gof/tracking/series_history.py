"""What a series keeps beside its evidence: the online learners, and the history for its report."""

from __future__ import annotations

import json
import logging
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import inf, log, log10
from pathlib import Path
from typing import Any

import mlflow
import numpy as np
import pandas as pd

from ..compat.series import current_learners
from ..holdout.holdout import Holdout
from ..monitoring.alarm import PeriodEvidence
from ..monitoring.drift import batches_since_change, pooled
from ..monitoring.learner import FORMAT_VERSION, OnlineLearner
from ..monitoring.past import Past
from ..monitoring.state import Batch
from ..monitoring.update import Learners
from ..report.series import History
from .absence import unless_absent
from .promotion import PROMOTED_BY, version_tag
from .results import log_files, verdict_tag
from .series import Series
from .sources import ModelSource

_logger = logging.getLogger(__name__)
_LEARNERS, _ACCEPTED = "gof_memory.json", "gof_accepted.json"
# A cost cap: dating a drift downloads one artifact for each of this many batches.
_LOOK_BACK = 16


def stored_learners(series: Series) -> Learners:
    """Return the learners after the last counted batch, or new ones if they cannot be read.

    They have not seen the next batch, so no batch is scored by a fit to itself.
    """
    run_id = series.batches[-1].run_id if series.batches else None
    stored = _stored(run_id)
    if stored is None and run_id is not None:  # the e-values are valid without them
        _logger.warning(
            "Cannot read the online learner in run %s, so the monitor learns afresh.", run_id
        )
    return Learners() if stored is None else Learners.from_dict(stored)


def has_failed(batch: Batch, metric_prefix: str) -> bool:
    """Return whether a counted batch's own test failed, as far as its run still tells."""
    if batch.run_id is not None:
        with unless_absent():
            tags = mlflow.get_run(batch.run_id).data.tags
            return tags.get(verdict_tag(metric_prefix)) == "fail"
    return False


def store_accepted(past: Past, subject: dict[str, Any], run_id: str) -> None:
    """Log what a series of this ``subject`` will take as its past, to the run of a passed check."""
    stored = {"format_version": FORMAT_VERSION, "subject": subject, **past.to_dict()}
    log_files(run_id, {_ACCEPTED: json.dumps(stored).encode()})


def past_of(
    series: Series, source: ModelSource, subject: dict[str, Any], family: str | None
) -> Past:
    """Return a series' past. A new one has its check's, and what its predecessor learned."""
    if (stored := series.past) is not None:
        if series.batches or not stored.errors or "targets" not in subject:
            return stored
        # Batches with no labels took the check's past on trust. It may be of another target.
        return replace(stored, errors=_accepted_past(source, subject).errors)
    past = _accepted_past(source, subject)
    earlier = Series.latest_of(family) if family and not series.batches else None
    if earlier is None or earlier.past is None:
        return past
    alarm = earlier.alarm
    until = alarm.onset if alarm and alarm.cause != "misfit" else None
    return past.following(earlier.past, [p for p in earlier.periods if p.number < (until or inf)])


def _accepted_past(source: ModelSource, subject: dict[str, Any]) -> Past:
    """Return the past from the check that promoted or passed this version, or else an empty one."""
    has_passed = version_tag(source, "gof.verdict") == "pass"
    run_ids = version_tag(source, PROMOTED_BY), has_passed and version_tag(source, "gof.run_id")
    for run_id in filter(None, run_ids):
        stored = _artifact(str(run_id), _ACCEPTED)
        if stored and all(stored["subject"][name] == value for name, value in subject.items()):
            return Past.from_dict(stored)
    return Past()


def _stored(run_id: str | None) -> dict[str, Any] | None:
    """Return a batch's stored learners, if they can be read."""
    stored = _artifact(run_id, _LEARNERS)
    return stored and current_learners(stored, OnlineLearner().to_dict())


def _artifact(run_id: str | None, name: str) -> dict[str, Any] | None:
    """Return a run's JSON artifact, or ``None`` if it is gone, cut short or too new."""
    client, files = mlflow.MlflowClient(), []
    # A failed download does not say whether the file exists, and a listing does.
    with unless_absent():
        files = [file.path for file in client.list_artifacts(run_id)] if run_id else []
    if run_id is None or name not in files:
        return None
    with tempfile.TemporaryDirectory() as folder:
        content = Path(client.download_artifacts(run_id, name, folder)).read_bytes()
    try:
        stored = json.loads(content)
    except ValueError:
        return None
    return None if stored["format_version"] > FORMAT_VERSION else dict(stored)


def store_learners(learners: Learners, batch_sums: OnlineLearner, run_id: str) -> None:
    """Log the learners after a batch to its run, with the sums of that batch alone."""
    stored = {**learners.to_dict(), "batch": batch_sums.to_dict()}
    log_files(run_id, {_LEARNERS: json.dumps(stored).encode()})


def history_of(series: Series, subject: str, learners: Learners, latest: Holdout) -> History:
    """Return the evidence and rates by batch, any drift's onset, and the columns it follows."""
    rows = [
        (s.n_batches, b.name, s.log_evidence / log(10), *(b.rates or [np.nan] * 2))
        for b, s in zip(series.batches, series.states[1:], strict=True)
    ]
    batches = pd.DataFrame(rows, columns=["number", "name", "evidence", "predicted", "observed"])
    for name in ("log_loss", "roc_auc"):
        batches[name] = [batch.scores.get(name, np.nan) for batch in series.batches]
    threshold, sums_of = -log10(series.settings["alpha"]), cache(_batch_sums)
    accepted, alarm = (series.past or Past()).scores, series.alarm
    onset = alarm.onset if alarm is not None and alarm.cause != "misfit" else None
    if not series.tests_misfit or (alarm is not None and alarm.cause == "input"):
        return History(batches, threshold, onset, subject, [], accepted, series.has_alarmed)
    if series.is_alarm_by_tolerance:
        onset = _onset(series, sums_of)
    count = series.state.n_batches + 1 - onset if onset else 0
    since = series.batches[-count:] if 0 < count <= _LOOK_BACK else []
    drifted = pooled([sums_of(batch.run_id) for batch in since])
    suspects = learners.suspects(latest, drifted)
    return History(batches, threshold, onset, subject, suspects, accepted, series.has_alarmed)


def _batch_sums(run_id: str | None) -> OnlineLearner:
    """Return the learner's sums of one batch alone, which are empty if they cannot be read."""
    stored = _stored(run_id)
    return OnlineLearner() if stored is None else OnlineLearner.from_dict(stored["batch"])


def _onset(series: Series, sums_of: Callable[[str | None], OnlineLearner]) -> int | None:
    """Return the number of the batch with which the drift most likely began.

    It comes from the learner's sums up to the alarm, if they show a clear effect. If that effect
    reaches back to the first batch with sums, the drift may be older, and the evidence's onset is
    taken if it is earlier.
    """
    alarm = next((k for k, s in enumerate(series.states[1:]) if s.has_alarmed), None)
    if alarm is None:  # it was raised before batches that arrived at once changed places
        return series.state.onset
    by_evidence = _onset_of_evidence(series, series.batches[alarm].period_evidence)
    batch_sums = [sums_of(batch.run_id) for batch in series.batches[: alarm + 1][-_LOOK_BACK:]]
    count = batches_since_change(batch_sums)
    if count is None:
        return by_evidence
    by_effect = series.states[alarm + 1].n_batches + 1 - count
    was_cut_short = count == len(batch_sums) or not batch_sums[-count - 1].sums
    return min(by_effect, by_evidence or by_effect) if was_cut_short else by_effect


def _onset_of_evidence(series: Series, at_alarm: PeriodEvidence | None) -> int | None:
    """Return the onset by the rows' CUSUM, or by the change point if only the periods counted."""
    if at_alarm is None or at_alarm.admits_rows:
        return series.state.onset
    for state, batch in zip(series.states[1:], series.batches, strict=True):
        if batch.period_evidence and batch.period_evidence.latest >= at_alarm.onset:
            return state.n_batches
    return series.state.n_batches

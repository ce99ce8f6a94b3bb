"""What a series keeps beside its evidence: the learner's memory, and a page."""

from __future__ import annotations

import json
import logging
import tempfile
from math import log
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd

from ..engine.memory import FORMAT_VERSION
from ..engine.weighing import Learned
from ..report.series import History
from ..tracking.results import log_files
from .series import Series

_logger = logging.getLogger(__name__)
_MEMORY = "gof_memory.json"


def recall(series: Series) -> Learned:
    """From a batch that is already counted, so that no batch can meet its own rows."""
    run_id = series.batches[-1].run_id if series.batches else None
    if run_id is None:
        return Learned()
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = mlflow.MlflowClient().download_artifacts(run_id, _MEMORY, folder)
            stored = json.loads(Path(path).read_bytes())
    except (mlflow.MlflowException, OSError, ValueError):  # bets are valid without it
        _logger.warning("Cannot read the memory in run %s, so the monitor learns afresh.", run_id)
        return Learned()
    return Learned.from_dict(stored) if stored["format_version"] <= FORMAT_VERSION else Learned()


def keep(learned: Learned, run_id: str) -> None:
    log_files(run_id, {_MEMORY: json.dumps(learned.to_dict()).encode()})


def history_of(series: Series, threshold: float, subject: str, learned: Learned) -> History:
    rows = [
        (s.wealth.n_batches, b.name, s.log_evidence / log(10), *(b.rates or [np.nan] * 2))
        for b, s in zip(series.batches, series.standings[1:], strict=True)
    ]
    batches = pd.DataFrame(rows, columns=["number", "name", "evidence", "predicted", "observed"])
    onset = _onset(series) if series.has_alarmed else None
    return History(batches, threshold, onset, subject, learned.suspects())


def _onset(series: Series) -> int | None:
    """The number of the batch with which the drift likeliest began."""
    numbered = list(zip(series.standings[1:], series.batches, strict=True))
    at_alarm = next((batch.judgement for s, batch in numbered if s.has_alarmed), None)
    if at_alarm is None or at_alarm.admits_rows:
        return series.standing.onset
    since = (
        s for s, batch in numbered if batch.judgement and batch.judgement.latest >= at_alarm.onset
    )
    return next(since).wealth.n_batches

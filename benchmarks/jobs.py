"""The jobs' statistics without a tracking store, which would only add time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from mlflow_gof.analysis import run_test
from mlflow_gof.config import Options
from mlflow_gof.core.model_rows import ModelRows
from mlflow_gof.core.preparing import prepare
from mlflow_gof.data.labels import Labels
from mlflow_gof.holdout.cases import Cases
from mlflow_gof.holdout.holdout import Holdout
from mlflow_gof.holdout.prediction import Prediction
from mlflow_gof.holdout.time.series import Timing
from mlflow_gof.holdout.time.timeline import Times
from mlflow_gof.monitoring.state import MonitorState
from mlflow_gof.monitoring.update import SeriesSoFar, measure_batch
from mlflow_gof.outputs.output import Output

from .scenarios import Sample

VERDICTS = ("pass", "inconclusive", "fail")


def holdout_of(sample: Sample, options: Options, is_scored_table: bool = False) -> Holdout:
    """Return the holdout that ``gof_test`` makes, or else the one that ``check`` does."""
    output = Output(sample.proba, classes=list(range(sample.proba.shape[1])))
    labels = Labels.read(sample.y)
    prediction = Prediction.of(
        output, labels, options, columns=list(sample.X) if is_scored_table else []
    )
    return prepare(Cases.read(sample.X, labels, options), prediction, options)


def verdict(sample: Sample, seed: int = 0, **given: Any) -> str:
    options = Options.parse({"seed": seed, "n_jobs": 1, "report": False, **given})
    return run_test(holdout_of(sample, options), options).verdict


def first_alarm(
    batches: Iterable[Sample], delta: float | None = None, remembers: bool = True, **given: Any
) -> float:
    """The number of the batch at which a tolerance alarms with ``time=False``, or infinity."""
    options = Options(n_jobs=1, delta=delta, **given)
    holdouts = (holdout_of(sample, options) for sample in batches)
    return _watch(holdouts, options, Timing("rows"), None, remembers)


def day_of_alarm(life: Sample) -> float:
    """The same, with each ``date`` as a batch and a period. The table is read only once."""
    options, times = Options(n_jobs=1, time=False), Times.read(life.X["date"])
    holdout = holdout_of(life, options)
    days = (holdout.take(times.values == day) for day in np.unique(times.values))
    return _watch(days, options, Timing("column", "date"), times, True)


def _watch(
    batches: Iterable[Holdout],
    options: Options,
    timing: Timing,
    times: Times | None,
    remembers: bool,
) -> float:
    state, past = MonitorState(), SeriesSoFar(timing)
    for holdout in batches:
        rows = ModelRows.of(holdout)
        scaled = state.scaled_on(rows.totals.n_rows, rows.totals.uncertainty).scaled_delta
        delta = scaled if options.delta is None else options.delta
        batch, after = measure_batch(rows, times, options, delta, past)
        past, state = after if remembers else past, state.after(batch, options.alpha)
        if state.has_alarmed:
            return state.n_batches
    return float("inf")

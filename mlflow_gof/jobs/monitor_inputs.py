"""A batch whose labels have not come: only its inputs are compared with the past."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from mlflow.data import Dataset

from ..config import Options
from ..data.frames import as_pandas, require_columns
from ..errors import GofError
from ..holdout.selection import ModelInputs, choose_features
from ..models.loading import holding_models
from ..tracking.datasets import content_of
from ..tracking.permissions import require_logging
from ..tracking.series import Series, subject_of
from ..tracking.series_history import past_of
from ..tracking.sources import ModelSource
from .monitor_status import MonitorStatus, publish, status_of, warn_and_return

# Cost caps: the rows that are collected from Spark, and those on which the model is run.
_MOST_ROWS, _MOST_SCORED = 20_000, 3000


def watch_inputs(
    source: ModelSource,
    data: Any,
    stored: Series,
    name: str,
    family: str | None,
    options: Options,
    tag: bool,
) -> MonitorStatus:
    """Check the inputs, and raise the alarm if one has died. The batch is not counted."""
    require_logging(stored.run_id if stored.runs else None)
    rows, scores = _in_memory(data, options), None
    subject = {k: value for k, value in subject_of(None, options).items() if k != "targets"}
    past = past_of(stored, source, subject, family)
    if past.needs_profiles(len(rows)):
        rows = rows.iloc[:: 1 + len(rows) // _MOST_SCORED]
        with holding_models():
            rows, scores = _inputs_and_scores(source, rows, options)
    else:
        rows = rows.drop(columns=options.exclude or [], errors="ignore")
    past, changes = past.after_inputs(rows, scores)

    stored = stored.started(name, source.tags, stored.timing.under(options), None, family)
    stored.keep(past)
    if alarm := past.dead_input(changes, stored.state.n_batches + 1):
        stored = stored.with_input_alarm(alarm)
    remarks = ["This batch has no labels, so only its inputs were checked."]
    if not past.profiles:
        remarks = ["This batch has no labels, and too few rows or inputs to check."]
    status, words = status_of(stored, options, None, changes, remarks)
    if alarm and stored.has_room:
        stored.caption(name, status.reason, is_uncertain=False)
    publish(source, stored, words, tag, has_new_inputs=True)
    return warn_and_return(status, words)


def _in_memory(data: Any, options: Options) -> pd.DataFrame:
    """Return the table, or a random sample of a Spark table."""
    data = content_of(data, None)[0] if isinstance(data, Dataset) else data
    if hasattr(data, "mapInArrow"):
        return data.sample(min(1.0, _MOST_ROWS / max(data.count(), 1)), options.seed).toPandas()
    if not isinstance(data := as_pandas(data), pd.DataFrame) or data.empty:
        raise GofError("The data must be a table with rows: pandas, polars, Arrow or Spark.")
    return data


def _inputs_and_scores(
    source: ModelSource, rows: pd.DataFrame, options: Options
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return the columns to follow, and the model's outputs if they are numbers."""
    inputs, scores = None, None
    if source.model is None:
        if not options.prediction_names:
            raise GofError("There is no model, so name the column of its scores in predictions.")
        require_columns(list(rows.columns), options.prediction_names, "the predictions")
        outputs = rows[options.prediction_names].to_numpy()
    else:
        caller = source.model.caller(options)
        inputs, outputs = ModelInputs(caller.known_inputs(rows[:1])), caller.on_whole(rows).values
    with suppress(TypeError, ValueError):
        scores = np.asarray(outputs, dtype=float)
    return choose_features(rows, options, inputs), scores

"""A job's own run: always a new one, and marked finished only if it is."""

from __future__ import annotations

import logging
import os
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import inf
from typing import Any

import mlflow
from mlflow.data import Dataset
from mlflow.entities import Param, Run

from .absence import unless_absent
from .results import Destination, set_tags
from .sources import ModelSource

_logger = logging.getLogger(__name__)
# With either of these, start_run resumes an existing run, even when it is asked to nest.
_RUN_ID = "MLFLOW_RUN_ID"
_RESUMPTION = "MLFLOW_ENABLE_SGC_RUN_RESUMPTION_FOR_DATABRICKS_JOBS"
_ENVIRONMENT = threading.RLock()
NAME_TAG = "mlflow.runName"
DESCRIPTION_TAG = "mlflow.note.content"
LONGEST_NAME = 200  # characters; stores allow 250
_EXPERIMENTS_PER_SEARCH, _PAGE = 100, 1000  # the most that Databricks takes
_LONGEST_PARAMETER = 250  # characters, which the oldest stores allow
_LONGEST_DESCRIPTION = 1200  # characters; the strictest stores allow 5,000 bytes


def enclosing_run() -> Run | None:
    """Return the active run, or else the one that ``mlflow run`` or a platform has started."""
    with _ENVIRONMENT:
        run_id = os.environ.get(_RUN_ID)
    if mlflow.active_run() is None and run_id:
        with unless_absent():  # it may be in another store
            return mlflow.get_run(run_id)
    return mlflow.active_run()


@contextmanager
def new_run(name: str, tags: Mapping[str, str], parent: Run | None) -> Iterator[Run]:
    """Start a run under ``parent``, and end it as finished, failed or killed with the block."""
    lineage = {"mlflow.parentRunId": parent.info.run_id} if parent else {}
    with _without_resuming():
        run = mlflow.start_run(
            run_name=name[:LONGEST_NAME],
            experiment_id=parent.info.experiment_id if parent else None,
            nested=True,
            tags={**tags, **lineage},
        )
    try:
        yield run
    except BaseException as error:
        try:
            with _without_resuming():
                mlflow.end_run("KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
        except Exception:  # the server is gone, and the first error already says so
            _logger.debug("Could not end the run.", exc_info=True)
        raise
    with _without_resuming():  # ending a run clears the variable, which the user's code needs
        mlflow.end_run()


@contextmanager
def job_run(
    name: str,
    source: ModelSource | None,
    dataset: Dataset,
    parameters: Mapping[str, Any],
    tags: Mapping[str, str] | None = None,
    parent: Run | None = None,
) -> Iterator[Destination]:
    """Start a job's run, log its parameters and dataset, and yield where its results go.

    It is nested in the user's run if there is one, so that nothing of theirs is overwritten, and
    otherwise in ``parent``.
    """
    tags = {**(source.tags if source else {}), **(tags or {})}
    with new_run(name, tags, enclosing_run() or parent) as run:
        log_parameters(run.info.run_id, parameters)
        yield with_inputs(run, source, dataset)


@contextmanager
def without_logging_hints() -> Iterator[None]:
    """Silence MLflow's advice on how to log, about which the user can do nothing."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Hint: Inferred schema contains integer")
        warnings.filterwarnings("ignore", ".*An input example was not provided")
        yield


def with_inputs(run: Run, source: ModelSource | None, dataset: Dataset) -> Destination:
    """Log the dataset as an input of the active run, and return ``run`` as a destination."""
    with without_logging_hints():
        mlflow.log_input(dataset, context="eval")
    model_id = source.model_id if source else None
    model_name = source.description if source else None
    return Destination(run.info.run_id, model_id, dataset.name, dataset.digest, model_name)


def log_parameters(run_id: str, parameters: Mapping[str, Any]) -> None:
    """Log the parameters that are neither ``None`` nor empty, cut to a length that stores allow."""
    texts = {name: str(value) for name, value in parameters.items() if value is not None}
    shown = [Param(name, text[:_LONGEST_PARAMETER]) for name, text in texts.items() if text]
    mlflow.MlflowClient().log_batch(run_id, params=shown, synchronous=True)


def describe_run(run_id: str, sentence: str) -> None:
    """Describe a run that the job has just made. For any other run, see ``captions``."""
    set_tags(run_id, {DESCRIPTION_TAG: as_description(sentence)})


def as_description(sentence: str) -> str:
    """Return the text cut short and escaped, since the UI shows a description as Markdown."""

    def escaped(match: re.Match[str]) -> str:
        return match["code"] or f"&#{ord(match[0])};"

    special = r"(?P<code>`[^`\n]+`)|[\\`*\[\]&~\n]|<(?![\d ])|(?<![^\W_])_|_(?![^\W_])|:(?=//)"
    text = re.sub(special, escaped, sentence[:_LONGEST_DESCRIPTION])
    return text[: 4 * _LONGEST_DESCRIPTION]


@contextmanager
def _without_resuming() -> Iterator[None]:
    """Override the environment variables that would make ``start_run`` resume a run."""
    with _ENVIRONMENT:
        before = {k: os.environ.pop(k) for k in (_RUN_ID, _RESUMPTION) if k in os.environ}
        os.environ[_RESUMPTION] = "false"
        try:
            yield
        finally:
            os.environ.pop(_RESUMPTION, None)
            os.environ.update(before)


def runs_where(condition: str, most: int | None = None) -> list[Run]:
    """Return the runs that meet a search's condition, or the newest ``most``, the newest first.

    Every experiment is searched, since a job on another machine may have had another one active.
    """
    ids = [experiment.experiment_id for experiment in mlflow.search_experiments()]
    client = mlflow.MlflowClient()
    runs: list[Run] = []
    for start in range(0, len(ids), _EXPERIMENTS_PER_SEARCH):
        some, token, limit = ids[start:][:_EXPERIMENTS_PER_SEARCH], None, len(runs) + (most or inf)
        while len(runs) < limit:
            size = int(min(limit - len(runs), _PAGE))
            page = client.search_runs(some, condition, max_results=size, page_token=token)
            runs += page
            if not (token := page.token):
                break
    return sorted(runs, key=lambda run: run.info.start_time, reverse=True)[:most]


def standing_run(run_id: str | None, name: str) -> Run:
    """Return the run ``run_id``, or a new one if it is gone, in which to nest later jobs' runs."""
    with unless_absent():
        if run_id and (run := mlflow.get_run(run_id)).info.lifecycle_stage == "active":
            return run
    with new_run(name, {}, enclosing_run()) as run:
        return run

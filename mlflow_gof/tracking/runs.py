"""A job's run, which is marked finished only if it is."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import mlflow
from mlflow.data import Dataset

from .results import Destination
from .sources import Source

_logger = logging.getLogger(__name__)


@contextmanager
def job_run(
    name: str,
    source: Source | None,
    dataset: Dataset,
    tags: Mapping[str, str] | None = None,
    experiment_id: str | None = None,
    reuse_active: bool = False,
) -> Iterator[Destination]:
    """A new run, nested in the active one if there is one, so that no metric is overwritten."""
    parent = mlflow.active_run()
    if parent is not None and reuse_active:
        yield _with_inputs(parent, source, dataset)
        return
    run = mlflow.start_run(
        run_name=name,
        experiment_id=experiment_id or (parent.info.experiment_id if parent else None),
        nested=parent is not None,
        tags={**(source.tags if source else {}), **(tags or {})},
    )
    try:
        yield _with_inputs(run, source, dataset)
    except BaseException as error:
        try:
            mlflow.end_run("KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
        except Exception:  # the server is gone, and the first error already says so
            _logger.debug("Could not end the run.", exc_info=True)
        raise
    mlflow.end_run()


def _with_inputs(run: Any, source: Source | None, dataset: Dataset) -> Destination:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Hint: Inferred schema contains integer")
        mlflow.log_input(dataset, context="eval")
    model_id = getattr(source.model, "model_id", None) if source else None
    return Destination(run.info.run_id, model_id, dataset.name, dataset.digest)

"""What the jobs share: a labelled table, and a run that is marked finished only if it is."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import mlflow
import pandas as pd

from ..config import Options
from ..gof import run_test
from ..inputs.holdout import Holdout
from ..inputs.labels import Labels
from ..inputs.tables import holdout_of, split_targets
from ..lineage import about_training_data
from ..result import GofResult
from ..tracking import Destination, keeping, log_result
from .sources import Source

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class LabelledTable:
    table: pd.DataFrame  # without the labels
    labels: Labels
    dataset: Any  # MLflow's record of it

    @classmethod
    def of(cls, data: Any, targets: Any) -> LabelledTable:
        table, labels = split_targets(data, targets)
        # MLflow's digest and schema need names that are text, each used once.
        named = data.rename(columns=str)
        named = named.loc[:, ~named.columns.duplicated()] if named.columns.has_duplicates else named
        datasets: Any = mlflow.data
        return cls(table, labels, datasets.from_pandas(named, targets=str(targets)))

    def holdout(self, source: Source, options: Options) -> Holdout:
        holdout = holdout_of(source.model, self.table, self.labels, options)
        return holdout.with_warnings(self.doubts(source))

    def doubts(self, source: Source) -> list[str]:
        return list(about_training_data(source.model, self.dataset.digest, self.table, None))


@contextmanager
def job_run(
    name: str,
    source: Source | None,
    dataset: Any,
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


def _with_inputs(run: Any, source: Source | None, dataset: Any) -> Destination:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Hint: Inferred schema contains integer")
        mlflow.log_input(dataset, context="eval")
    model_id = getattr(source.model, "model_id", None) if source else None
    return Destination(run.info.run_id, model_id, dataset.name, dataset.digest)


def evaluate_table(model: Any, data: Any, targets: Any, options: Options) -> tuple[GofResult, str]:
    """The evaluator's work for a table in hand. Returns the result and its run's ID."""
    labelled, source = LabelledTable.of(data, targets), Source.resolve(model)
    result = run_test(labelled.holdout(source, options), options)
    with keeping(result), job_run("gof evaluate", source, labelled.dataset) as destination:
        log_result(result, destination)
    return result, destination.run_id

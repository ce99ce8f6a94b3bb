"""From what MLflow hands an evaluator to a logged result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import mlflow
import pandas as pd
from mlflow.data.dataset import Dataset
from mlflow.models import EvaluationResult

from ..analysis import run_test
from ..config import Options
from ..core.preparing import prepare
from ..data.labels import Labels
from ..errors import GofError, LoggingError
from ..holdout.cases import Cases
from ..holdout.violations import Violation
from ..mlflow_internals import evaluate_arguments
from ..models.loading import holding_models
from ..models.predicting import predict
from ..running import as_a_job
from ..tracking.lineage import about_training_data
from ..tracking.results import Destination, keeping, log_result
from ..tracking.sources import Source
from .models import model_to_run


@as_a_job()
@holding_models()
def evaluate_dataset(
    model: Any,
    dataset: Any,
    config: dict[str, Any],
    *,
    model_type: Any,
    predictions: Any,
    run_id: str,
    mlflow_logs_metrics: bool,
) -> EvaluationResult:
    if model_type != "classifier":
        raise GofError(
            f"The gof evaluator tests classifiers, but model_type is {model_type!r}. "
            'Pass model_type="classifier", or remove "gof" from evaluators.'
        )
    options, table = Options.parse(config), dataset.features_data
    if dataset.has_predictions:  # MLflow has taken that column out of the table
        predictions = dataset.predictions_name
    if options.predictions is None and options.probability_columns is None:
        options = replace(options, predictions=predictions)
    if dataset.has_predictions and options.predictions == predictions:
        table = table.copy(deep=False)
        table[predictions] = dataset.predictions_data
    labels = Labels.read(dataset.labels_data)
    array = None if isinstance(table, pd.DataFrame) else table
    if array is not None:
        table = pd.DataFrame(array, columns=dataset.feature_names, copy=False)
    cases = Cases.read(table, labels, options)
    to_run, options = model_to_run(model, options)
    holdout = prepare(cases, predict(to_run, table, cases, options, array=array), options)
    given = evaluate_arguments().get("data")
    digest = getattr(given, "digest", None)
    metadata, digests = getattr(model, "metadata", None), _digests(given)
    doubts: list[str | Violation] = [
        *about_training_data(metadata, digests, dataset.features_data, dataset.labels_data),
        *_about_spark_cut(given, len(table)),
        *_about_unused_arguments(evaluate_arguments()),
    ]
    result = run_test(holdout.with_warnings(doubts), options)
    model_id, name = getattr(model, "model_id", None), dataset.name
    if isinstance(given, Dataset):  # MLflow 2 does not pass its name on
        name = given.name
    destination = Destination(run_id, model_id, name, digest, Source(model).description)
    try:
        with keeping(result):
            return log_result(result, destination, with_metrics=not mlflow_logs_metrics)
    except LoggingError as error:
        # Left active, the run would be ended on the way out, and that failure would hide ours.
        if _is_connection_error(error):
            with suppress(Exception):
                mlflow.end_run("FAILED")
        raise


def _digests(given: Any) -> Iterator[str | None]:
    """It is computed only if the model has a training set on record."""
    datasets: Any = mlflow.data
    yield getattr(
        datasets.from_pandas(given) if isinstance(given, pd.DataFrame) else given, "digest", None
    )


def _is_connection_error(error: BaseException | None) -> bool:
    while error is not None and not type(error).__name__.endswith("ConnectionError"):
        error = error.__cause__ or error.__context__
    return error is not None


def _about_spark_cut(given: Any, n_rows: int) -> Iterator[str]:
    table = getattr(given, "df", given)
    if type(table).__module__.startswith("pyspark") and table.limit(n_rows + 1).count() > n_rows:
        yield (
            f"MLflow cut the Spark table to its first {n_rows:,} rows, which may be unlike the "
            "rest. To test every row, use mlflow_gof.spark.evaluate."
        )


def _about_unused_arguments(call: dict[str, Any]) -> Iterator[str]:
    unused = [
        name for name in ("extra_metrics", "custom_metrics", "custom_artifacts") if call.get(name)
    ]
    named = call.get("evaluators")  # by now, MLflow may have put its own records in their place
    if unused and isinstance(named, str | list) and (named == "gof" or len(named) == 1):
        yield (
            f"The gof evaluator does not compute {' or '.join(unused)}, and no other was named. "
            'Pass evaluators=["default", "gof"] to get them.'
        )

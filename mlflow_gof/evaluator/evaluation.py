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
from . import NAME
from .models import model_to_run


@as_a_job()
@holding_models()
def evaluate_dataset(
    *,
    model_type: str | None,
    dataset: Any,
    run_id: str,
    evaluator_config: dict[str, Any] | None,
    model: Any = None,
    predictions: Any = None,
    model_id: str | None = None,
    **unused: Any,
) -> EvaluationResult:
    if model_type != "classifier":
        raise GofError(
            f"The gof evaluator tests classifiers, but model_type is {model_type!r}. "
            'Pass model_type="classifier", or remove "gof" from evaluators.'
        )
    config = dict(evaluator_config or {})
    if isinstance(config.get(NAME), dict):  # nested, although evaluators="gof" takes it flat
        config = {**config.pop(NAME), **config}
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
    # MLflow 2 does not pass a dataset's name on.
    name = given.name if isinstance(given, Dataset) else dataset.name
    own_id = getattr(model, "model_id", None)
    destination = Destination(run_id, own_id, name, digest, Source(model).description)
    try:
        with keeping(result):
            # MLflow logs the metrics itself if it has passed a model's ID.
            return log_result(result, destination, with_metrics=model_id is None)
    except LoggingError as error:
        # Left active, the run would be ended on the way out, and that failure would hide ours.
        if _is_connection_error(error):
            with suppress(Exception):
                mlflow.end_run("FAILED")
        raise


def _digests(given: Any) -> Iterator[str | None]:
    """It is computed only if the model has a training set on record."""
    datasets: Any = mlflow.data
    dataset = datasets.from_pandas(given) if isinstance(given, pd.DataFrame) else given
    yield getattr(dataset, "digest", None)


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
    for_others = ("extra_metrics", "custom_metrics", "custom_artifacts")
    unused = [name for name in for_others if call.get(name)]
    named = call.get("evaluators")  # by now, MLflow may have put its own records in their place
    if unused and isinstance(named, str | list) and (named == NAME or len(named) == 1):
        yield (
            f"The gof evaluator does not compute {' or '.join(unused)}, and no other was named. "
            'Pass evaluators=["default", "gof"] to get them.'
        )

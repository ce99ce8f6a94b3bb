"""From what MLflow hands an evaluator to a logged result."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import mlflow
from mlflow.data.dataset import Dataset
from mlflow.models import EvaluationResult

from ..analysis import conclude
from ..config import Options
from ..errors import GofError, LoggingError
from ..holdout.violations import CUT_TABLE, Violation
from ..jobs.tables import open_table
from ..jobs.training_data import training_rows_of
from ..mlflow_internals import evaluate_arguments
from ..models.loading import holding_models
from ..result import GofResult
from ..running import as_a_job
from ..table import Table
from ..tracking.captions import caption_evaluation
from ..tracking.results import Destination, log_result, saved_if_unlogged
from . import NAME
from .models import LoadedSource, model_to_run
from .tables import table_of

_logger = logging.getLogger(__name__)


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
    """Test the model on MLflow's evaluation dataset, and log the result to the run ``run_id``."""
    if model_type != "classifier":
        raise GofError(
            f"The gof evaluator tests classifiers, but model_type is {model_type!r}. "
            'Pass model_type="classifier", or remove "gof" from evaluators.'
        )
    config = dict(evaluator_config or {})
    if isinstance(config.get(NAME), dict):  # nested, although evaluators="gof" takes it flat
        config = {**config.pop(NAME), **config}
    options, user_data = Options.parse(config), evaluate_arguments().get("data")
    if not options.prediction_names:  # beside a model, MLflow's argument names one of its outputs
        options = replace(options, predictions=predictions)
    table = replace(table_of(dataset, user_data), read_training=training_rows_of)
    to_run, options = model_to_run(model, options)
    source = LoadedSource(model, to_run=to_run)
    options = table.with_named_predictions(source, options)
    warnings: list[str | Violation] = [*_unused_arguments_warnings(evaluate_arguments())]
    result = None
    if (whole := _uncut(user_data, table)) is not None:
        try:
            with open_table(whole, table.targets, options) as every_row:
                result = _test(every_row, source, options, warnings)
        except Exception as error:  # such as a model that cannot be sent to the executors
            _logger.warning("The whole Spark table cannot be tested: %s", error)
            warnings.append(_cut_violation(table.n_rows))
    result = result or _test(table, source, options, warnings)
    # MLflow 2 does not pass a dataset's name on.
    name = user_data.name if isinstance(user_data, Dataset) else dataset.name
    loaded_id, digest = getattr(model, "model_id", None), getattr(user_data, "digest", None)
    destination = Destination(run_id, loaded_id, name, digest, source.description)
    try:
        with saved_if_unlogged(result):
            caption_evaluation(run_id, source, result)
            # MLflow logs the metrics itself if it has passed a model's ID.
            return log_result(result, destination, with_metrics=model_id is None)
    except LoggingError as error:
        # Left active, the run would be ended on the way out, and that failure would hide ours.
        if _is_connection_error(error):
            with suppress(Exception):
                mlflow.end_run("FAILED")
        raise


def _is_connection_error(error: BaseException | None) -> bool:
    """Return whether this error, or any in the chain of its causes, is a connection error."""
    while error is not None and not type(error).__name__.endswith("ConnectionError"):
        error = error.__cause__ or error.__context__
    return error is not None


def _test(
    table: Table, source: LoadedSource, options: Options, warnings: list[str | Violation]
) -> GofResult:
    rows = table.with_model(source, options)
    return conclude(replace(rows, sample=rows.sample.with_warnings(warnings)), options)


def _uncut(user_data: Any, passed_on: Table) -> Any:
    """Return the user's Spark table, if it has more rows than MLflow passed on."""
    table, n_rows = getattr(user_data, "df", user_data), passed_on.n_rows
    if (
        not type(table).__module__.startswith("pyspark")
        or table.limit(n_rows + 1).count() <= n_rows
    ):
        return None
    # MLflow's feature_names may have narrowed the columns.
    return table.drop(*(name for name in table.columns if name not in passed_on.whole))


def _cut_violation(n_rows: int) -> Violation:
    return Violation(
        CUT_TABLE,
        f"MLflow cut the Spark table to its first {n_rows:,} rows, which may be unlike the rest, "
        "and the whole could not be tested. The log says why.",
        "Use mlflow_gof.spark.evaluate, or pass a random sample as a pandas table.",
    )


def _unused_arguments_warnings(call: dict[str, Any]) -> Iterator[str]:
    """Yield a warning if the call asks for custom metrics or artifacts that no evaluator makes."""
    for_others = ("extra_metrics", "custom_metrics", "custom_artifacts")
    unused = [name for name in for_others if call.get(name)]
    evaluators = call.get(
        "evaluators"
    )  # by now, MLflow may have put its own records in their place
    if (
        unused
        and isinstance(evaluators, str | list)
        and (evaluators == NAME or len(evaluators) == 1)
    ):
        yield (
            f"The gof evaluator does not compute {' or '.join(unused)}, and no other was named. "
            'Pass evaluators=["default", "gof"] to get them.'
        )

"""The test on every row of a Spark DataFrame."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

from typing_extensions import Unpack

from .config import Options
from .errors import GofError
from .jobs.evaluate import evaluate_table
from .keywords import AllOptions, ModelLike

if TYPE_CHECKING:
    from mlflow.models import EvaluationResult
    from pyspark.ml import Transformer
    from pyspark.sql import DataFrame

__all__ = ["evaluate"]


def evaluate(
    model: ModelLike | Transformer | None,
    data: DataFrame,
    targets: str,
    *,
    key: str | None = None,
    **options: Unpack[AllOptions],
) -> EvaluationResult:
    """Test a model on a Spark table, and log the evaluator's metrics and artifacts.

    Parameters
    ----------
    model : str, function, Spark ML classifier or None
        The URI of a pyfunc or of a Spark ML classifier, such a classifier itself, or a function of
        a pandas table. ``None`` if ``data`` holds the probabilities, named by ``predictions`` or
        ``probability_columns``.
    data : pyspark.sql.DataFrame
        Rows that the model never saw. The driver collects only a bounded sample of them.
    targets : str
        The column of true labels.
    key : str, optional
        A column that is unique to each row, and not a feature. Folds and label draws follow it.
        Without one they follow each row's content.
    **options
        As for :func:`mlflow_gof.gof_test`. ``groups`` and ``sample_weights`` must be columns.

    Returns
    -------
    mlflow.models.EvaluationResult
        The metrics and artifacts that were logged.

    Raises
    ------
    GofError
        If PySpark is missing, an argument or the data is invalid, or Spark fails.
    LoggingError
        If the work was done, but MLflow did not record it. It holds the result.

    Examples
    --------
    >>> from pyspark.sql import SparkSession
    >>> rows = SparkSession.builder.getOrCreate().range(2000).selectExpr("rand(0) as p")
    >>> rows = rows.selectExpr("p", "int(rand(99) < p * p * p) as y")
    >>> evaluate(None, rows, "y", predictions="p").metrics["gof_verdict"]
    -1.0
    """
    if find_spec("pyspark") is None:
        raise GofError('This needs PySpark. Install the spark extra: pip install ".[spark]".')
    if not hasattr(data, "mapInArrow"):
        raise GofError(
            f"The data must be a Spark DataFrame; got a {type(data).__name__}. "
            "For a pandas table, use mlflow.models.evaluate."
        )
    return evaluate_table(model, data, targets, Options.parse(options), key)[1]

"""A model and a table, or a table that already holds predictions, to a holdout."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..config import Options
from ..errors import GofError, examples
from ..holdout.frames import require_columns
from ..holdout.holdout import Holdout, build_holdout, read_groups
from ..holdout.labels import Labels
from ..holdout.limits import check_enough
from ..holdout.outputs import Output, read_output
from ..holdout.selection import ModelInputs, feature_names, options_for_table
from .predictor import Predictor


def split_targets(data: Any, targets: Any) -> tuple[pd.DataFrame, Labels]:
    """The table without its labels, and the labels."""
    if not isinstance(data, pd.DataFrame):
        is_spark = type(data).__module__.startswith("pyspark")
        fix = "Use mlflow_gof.spark.evaluate" if is_spark else "Convert it to one"
        raise GofError(f"The data must be a pandas DataFrame; got a {type(data).__name__}. {fix}.")
    if not pd.api.types.is_scalar(targets):
        raise GofError("targets must be the name of the column that holds the labels.")
    require_columns(list(data.columns), [targets], "targets")
    return data.drop(columns=[targets]), Labels.read(data[targets])


def predictions_for(model: Any, table: Any, options: Options) -> Output:
    if model is not None:
        return Predictor.of(model, options)(table)
    require_prediction_columns(list(table.columns), options)
    return read_output(table, len(table), options)


def require_prediction_columns(columns: list[Any], options: Options) -> None:
    if options.predictions is None and options.probability_columns is None:
        raise GofError(
            "There is no model, and no column of probabilities was named. Pass a model, or "
            f'predictions="..." or probability_columns=[...] from {examples(columns, 20)}.'
        )


def holdout_of(
    model: Any, table: Any, labels: Labels, options: Options, array_columns: Any = None
) -> Holdout:
    """``table`` has no label column. With no ``model`` it holds the predictions.

    An array goes to the model as it is, and ``array_columns`` names its columns for the rest.
    """
    is_array = not isinstance(table, pd.DataFrame)
    frame = pd.DataFrame(table, columns=array_columns, copy=False) if is_array else table
    table_options = options_for_table(options, has_model=model is not None)
    check_before_predicting(frame, labels, table_options)
    if model is None:
        return build_holdout(frame, labels, predictions_for(None, frame, options), options)
    predictor = Predictor.of(model, options)
    inputs = ModelInputs(list(frame.columns)) if is_array else predictor.inputs_in(table)
    return build_holdout(frame, labels, predictor(table), table_options, inputs)


def check_before_predicting(table: Any, labels: Labels, options: Options) -> None:
    """Mistakes that should not have to wait for a slow model."""
    check_enough(len(labels.codes), options.n_folds)
    read_groups(table, options, len(labels.codes))
    feature_names(list(table.columns), options, ModelInputs([]))

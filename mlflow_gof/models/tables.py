"""A model and a table, or a table that already holds predictions, to a holdout."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..config import Options
from ..errors import GofError, examples
from ..holdout.building import build_holdout
from ..holdout.holdout import Holdout
from ..holdout.labels import Labels
from ..holdout.limits import check_column_count, check_enough
from ..holdout.outputs import Output, read_columns
from ..holdout.rows import read_groups, read_weights
from ..holdout.selection import ModelInputs, feature_names, options_for_table
from .predictor import Predictor


def predictions_in(table: pd.DataFrame, options: Options) -> Output:
    require_prediction_columns(list(table.columns), options)
    return read_columns(table, options)


def require_prediction_columns(columns: list[Any], options: Options) -> None:
    if not options.prediction_names:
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
        return build_holdout(frame, labels, predictions_in(frame, options), options)
    predictor = Predictor.of(model, options)
    output = predictor(table)
    inputs = ModelInputs(list(frame.columns)) if is_array else predictor.inputs_in(table)
    return build_holdout(frame, labels, output, table_options, inputs)


def check_before_predicting(table: Any, labels: Labels, options: Options) -> None:
    """Mistakes that should not have to wait for a slow model."""
    check_enough(len(labels.codes), options.n_folds)
    check_column_count(table.shape[1])
    read_groups(table, options, len(labels.codes))
    read_weights(table, options, len(labels.codes))
    feature_names(list(table.columns), options, ModelInputs([]))

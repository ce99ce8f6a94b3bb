"""A model's prediction for a table, or the one that the table already holds."""

from __future__ import annotations

from typing import Any

from ..config import Options
from ..data.labels import Labels
from ..errors import GofError, examples
from ..holdout.prediction import Prediction
from ..holdout.selection import ModelInputs
from ..outputs.forms import read_columns
from .predictor import Predictor


def predict(
    model: Any, table: Any, labels: Labels, options: Options, array: Any = None
) -> Prediction:
    """A table that the user gave as an ``array`` goes to the model as that array."""
    columns = list(table.columns)
    if model is None:
        if not options.prediction_names:
            raise GofError(
                "There is no model, and no column of probabilities was named. Pass a model, or "
                f'predictions="..." or probability_columns=[...] from {examples(columns, 20)}.'
            )
        return Prediction.of(read_columns(table, options), labels, options, columns=columns)
    predictor = Predictor.of(model, options)
    if array is not None:
        return Prediction.of(predictor(array), labels, options, inputs=ModelInputs(columns))
    output, inputs = predictor(table), predictor.inputs_in(table)
    return Prediction.of(output, labels, options, columns=predictor.columns(columns), inputs=inputs)

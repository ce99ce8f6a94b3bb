"""A model's prediction for a table, or the one that the table already holds."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ..config import Options
from ..errors import GofError, examples
from ..holdout.cases import Cases
from ..holdout.prediction import Prediction, with_new_classes
from ..holdout.selection import ModelInputs
from ..outputs.forms import read_columns
from ..outputs.inference import infer_reading
from ..outputs.output import Output
from .loading import Model
from .predictor import reacts_to, run_model


def predict(
    model: Model | None,
    table: Any,
    cases: Cases,
    options: Options,
    *,
    array: Any = None,
    is_alone: bool = True,
) -> Prediction:
    """A table that the user gave as an ``array`` goes to the model as that array."""
    columns, labels = list(table.columns), cases.labels
    if model is None:
        if not options.prediction_names:
            raise GofError(
                "There is no model, and no column of probabilities was named. Pass a model, or "
                f'predictions="..." or probability_columns=[...] from {examples(columns, 20)}.'
            )
        return Prediction.of(read_columns(table, options), labels, options, columns=columns)
    caller, check = model.caller(options), partial(_check_early, cases, options, is_alone)
    if array is not None:
        output, taken, inputs = run_model(caller, array, options, check), [], ModelInputs(columns)
    else:
        taken = caller.columns(columns)
        output = run_model(caller, table if taken == columns else table[taken], options, check)
        # The model may have been released by the time that this is called.
        inputs = ModelInputs(
            caller.known_inputs(table[:1]),
            lambda name: reacts_to(model.caller(options), table, name),
        )
    output = replace(output, doubts=(*output.doubts, *model.about_versions(options)))
    return Prediction.of(output, labels, options, columns=taken, inputs=inputs)


def _check_early(cases: Cases, options: Options, is_alone: bool, output: Output) -> None:
    """Check the output on a few rows, and refuse only what more rows could not change."""
    if options.gives_labels or not _can_be_judged(output):
        return
    reading = infer_reading(output, cases.labels, options)
    if reading.form == "columns" and reading.order in ("named", "given") and is_alone:
        if not options.drop_bad_labels:
            cases.require_among(with_new_classes(reading, options))
    elif not is_alone:
        cases.require_some_among(reading.classes)
    try:
        reading.probabilities(output.take(slice(1)), allow_gaps=True)
    except GofError:  # the first row is wrong, and the others tell best why
        try:
            reading.probabilities(output, allow_gaps=True)
        except GofError as error:
            raise GofError(f"On a sample of the rows: {error}") from None


def _can_be_judged(output: Output) -> bool:
    """A few rows of a rare event's probabilities can pass for hard labels, or hide percentages."""
    if pd.isna(output.values).all():
        return False
    if output.values.shape[1] > 1 or output.stated is not None:
        return True
    numbers = pd.to_numeric(pd.Series(output.values[:, 0]), errors="coerce").astype(float).dropna()
    if (numbers > 1).any() and (numbers >= 0).all():
        return False
    return not numbers.isin([0, 1]).all() or output.values.dtype.kind != "f"

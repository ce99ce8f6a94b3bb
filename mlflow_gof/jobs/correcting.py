"""What ``repair`` and ``adapt`` both do before a corrected model is logged."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..adaptation.correction import OnlineCorrection
from ..config import Options
from ..data.frames import CELL_SHAPE
from ..errors import GofError, examples
from ..holdout.holdout import Holdout
from ..holdout.prediction import Prediction
from ..models.levels import Levels
from ..models.repaired import EncodedCorrection, Recipe
from ..table import Table
from ..tracking.lineage import sketches
from ..tracking.sources import ModelSource

_MOST_RECORDED = 6  # tables that a model remembers; a cap on the size of its MLmodel file


def require_correctable(source: ModelSource, options: Options, job: str) -> str:
    """Return the model's URI, or raise an error if the job cannot correct this model."""
    if source.uri is None:
        raise GofError(f"{job} copies the model's files, so it needs the URI of a logged model.")
    if options.cv is not None:
        raise GofError(f"{job} corrects one fitted model, and cv tests an algorithm. Leave cv out.")
    if options.output == "sampled":
        raise GofError(f"{job} corrects probabilities, and output='sampled' has none.")
    if "spark" in source.metadata.flavors:
        raise GofError(f"{job} wraps a Python model, and cannot wrap a Spark ML one.")
    return source.uri


def rows_to_correct(
    source: ModelSource, table: Table, options: Options
) -> tuple[Prediction, Holdout]:
    """Return the model's prediction and holdout. A Spark table gives only the driver's sample."""
    prepared = table.in_memory(source, options, "corrected")
    prediction, holdout = prepared.prediction, prepared.holdout
    if new := holdout.classes[len(prediction.reading.classes) :]:
        raise GofError(f"A correction cannot add the classes {examples(new)}. Retrain the model.")
    return prediction, holdout


def recipe_of(
    prediction: Prediction,
    table: pd.DataFrame,
    features: list[Any],
    correction: EncodedCorrection | OnlineCorrection,
) -> Recipe:
    """Return what a corrected model needs to call the original, read its output and correct it."""
    known = prediction.inputs.names if prediction.inputs else None
    inputs, output = table[known or prediction.columns], prediction.output
    options = ("output", "predictions", "probability_columns", "classes")
    settings = {name: getattr(prediction.options, name) for name in options}
    return Recipe(
        model_columns=list(inputs.columns),
        categories={k: Levels.of(c) for k, c in inputs.select_dtypes("category").items()},
        feature_columns=features,
        output_options={**settings, "params": prediction.options.to_dict()["params"]},
        route=output.origin,
        output_names=output.names,
        output_width=output.values.shape[1],
        reading=prediction.reading,
        correction=correction,
        cell_shape=table.attrs.get(CELL_SHAPE, ()),
        takes_any_columns=known is None,
    )


def with_these_rows(earlier: dict[str, Any], table: Table, recipe: Recipe) -> dict[str, Any]:
    """Return the ``earlier`` record for ``lineage``, with this table's sketches added."""
    latest = sketches(table.rows, table.whole[table.targets], recipe.model_columns)
    return {**earlier, "tables": [*earlier["tables"], latest][-_MOST_RECORDED:]}


def returns_original(returns: str | None, by_default: bool) -> bool:
    """Return whether a corrected model is to answer as its original does."""
    if returns not in (None, "original", "probabilities"):
        raise GofError(f"returns must be 'original' or 'probabilities'; got {returns!r}.")
    return by_default if returns is None else returns == "original"

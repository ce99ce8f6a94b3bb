"""Call a model as it will be served, before it is logged or promoted."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..errors import GofError, TrialError
from ..holdout.prediction import Prediction
from ..models.column_types import for_signature
from ..models.loading import Model, holding_models
from ..models.repaired import Recipe
from ..models.routes import named_specs, predict_route, record_spec, tensor_specs
from .sources import ModelSource

_ROWS = 32  # more would meet more kinds of values, and cost more calls to a slow model
_FEW_ROWS = 13  # an unlikely number of columns or classes
_ROUNDING = 1e-4  # in a probability; single precision varies less between batches of other sizes
_NOISE_MARGIN = 4  # times the original's difference from itself, which is measured only once


def require_an_answer_per_row(source: ModelSource, table: pd.DataFrame, options: Options) -> None:
    """Raise an error if the pyfunc answers for another number of rows than it is given.

    The test may have reached the model inside by another route, which no server takes.
    """
    if source.model is None or "spark" in source.metadata.flavors:
        return
    rows = table.iloc[:_FEW_ROWS]
    shape = source.model.caller(options).served_shape(rows)
    if shape is not None and len(rows) not in shape:
        raise GofError(
            f"{source.label} cannot be promoted: for {len(rows)} rows, its pyfunc returns "
            f"{shape[0]}. A text pipeline that is served a table reads only the columns' names. "
            "Log it with a first step that picks the column, or with a signature for texts."
        )


def try_out(
    folder: Path,
    schema: Any,
    source: ModelSource,
    recipe: Recipe,
    table: pd.DataFrame,
    prediction: Prediction,
) -> None:
    """Raise ``TrialError`` unless the saved model gives the probabilities that the job expects.

    ``schema`` is that of its inputs, and ``prediction`` is the original's on the ``table``.
    """
    covered = np.flatnonzero(prediction.is_covered)
    chosen = covered[np.linspace(0, len(covered) - 1, min(_ROWS, len(covered))).astype(int)]
    rows, options = table.iloc[chosen], prediction.options

    def corrected(proba: np.ndarray) -> np.ndarray:
        return recipe.correction.corrected(rows[recipe.feature_columns], proba)

    expected = corrected(prediction.proba[chosen])
    takes_records = record_spec(schema) is not None
    sent = list(dict.fromkeys([*recipe.columns, *(prediction.columns if takes_records else ())]))
    # The original's description decides where it runs: in this process, or in one of its own.
    model = Model(None, str(folder), source.metadata)
    try:
        with holding_models(), _leaving_no_path_into(folder):
            try:
                plain = Options(env_manager=options.env_manager, params=options.params)
                caller = model.caller(plain, _route(schema, recipe))
                served = np.asarray(caller.on_whole(rows[sent]).values, dtype=float)
            finally:
                model.release()
    except GofError as error:
        raise _refusal(source, f"failed when it was tried from its own files. {error}") from error

    difference = np.abs(served - expected).max()
    if difference <= _ROUNDING:
        return
    # The original may differ from itself too: if it samples or computes in half precision, or if
    # the signature's single precision moves a value across one of its splits.
    rows = _rounded(rows, schema)
    assert source.model is not None
    with holding_models():
        again = source.model.caller(options, recipe.route).on_whole(rows[prediction.columns])
    noise = np.abs(corrected(recipe.probabilities(again)) - expected).max()
    if not difference <= _ROUNDING + _NOISE_MARGIN * noise:
        raise _refusal(
            source,
            f"gave other probabilities than expected, by up to {difference:.2g}, when it was "
            "loaded from its own files. Check that the original's answers depend only on its own "
            "files and on the columns of its signature.",
        )


def _rounded(rows: pd.DataFrame, schema: Any) -> pd.DataFrame:
    """Return the rows with their fractions in the precision that the signature gives them."""
    if tensors := tensor_specs(schema):
        is_single = any(spec.type == np.float32 for spec in tensors)
        return rows.astype(dict.fromkeys(rows.select_dtypes("float64") if is_single else (), "f4"))
    return for_signature(rows, named_specs(schema), strictly=False)


def _route(schema: Any, recipe: Recipe) -> str:
    """Return the route that feeds the corrected model as the original is fed."""
    if record_spec(schema) is not None:
        return predict_route("records")
    if tensor_specs(schema):
        return predict_route("tensors")
    for feed in ("documents", "arrays", "tensors"):
        is_fed_so = recipe.route.endswith(predict_route(feed).removeprefix("predict"))
        takes_one_text = feed != "documents" or len(recipe.columns) == 1
        if is_fed_so and takes_one_text and schema is None:
            return predict_route(feed)
    return predict_route("table")


def _refusal(source: ModelSource, what_happened: str) -> TrialError:
    return TrialError(
        f"No model was logged or registered, since the corrected copy of {source.uri} "
        f"{what_happened}"
    )


@contextmanager
def _leaving_no_path_into(folder: Path) -> Iterator[None]:
    """Remove the folder's entries from ``sys.path`` when the block ends.

    MLflow puts a model's code on the path for good, and this folder is about to be deleted.
    """
    try:
        yield
    finally:
        sys.path[:] = [entry for entry in sys.path if not Path(entry).is_relative_to(folder)]

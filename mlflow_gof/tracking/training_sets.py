"""Whether a table is one that an MLflow run recorded as its training set.

MLflow keeps a digest of the object that was logged, so the table is put back into each form that
this object may have had:

- A frame, from ``log_input``, scikit-learn or LightGBM: the columns that the record names.
- An array with its targets, from those or Keras. The targets may be class numbers, or one-hot.
- A float32 array without targets, from XGBoost, with category codes and 0 for a missing value.
  ``XGBClassifier`` trains on a ``QuantileDMatrix``, which has only each value's bin left.

The record also gives the size, so a table of any other size costs nothing.
"""

from __future__ import annotations

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from mlflow.entities import Run

from ..errors import warn
from ..mlflow_internals import earlier_pandas_digest
from .absence import is_absence, is_refusal

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class LabelledTable:
    """A table with its labels, and the columns that one model got from it."""

    whole: pd.DataFrame  # with the labels
    targets: Any
    inputs: list[Any]  # the columns that the model got, in its order
    digest: str | None  # of the user's dataset, which on Spark has more rows than `whole`


def is_training_set(table: LabelledTable, run_id: str) -> bool:
    """Return whether the run has this very table among its inputs, in a training context."""
    if (run := _training_run(run_id)) is None:
        return False
    records = [
        used.dataset
        for used in (run.inputs.dataset_inputs if run.inputs else [])
        if any(
            tag.key == "mlflow.data.context" and tag.value.lower().startswith("train")
            for tag in used.tags
        )
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return any(r.digest in _digests(table, r, run.data.params) for r in records)
        except Exception:  # a table that MLflow cannot digest is not the one that it logged
            _logger.debug("Could not digest the table as run %s did.", run_id, exc_info=True)
            return False


def _training_run(run_id: str) -> Run | None:
    """Return the run, unless it is gone, is in another store or is closed to this user."""
    try:
        return mlflow.MlflowClient().get_run(run_id)
    except mlflow.MlflowException as error:
        if is_refusal(error):
            warn(
                f"You may not read the model's run {run_id}, so these rows were not compared with "
                "its training set. Ask for read permission on its experiment."
            )
        elif not is_absence(error):
            raise
        return None


def _digests(table: LabelledTable, record: Any, params: dict[str, str]) -> Iterator[str | None]:
    """Yield the table's digest in each form that fits the record's size."""
    datasets: Any = mlflow.data
    yield table.digest
    profile, n_rows = _parsed(record.profile), len(table.whole)
    shape, targets_shape = profile.get("features_shape"), profile.get("targets_shape")
    if not isinstance(shape, list):
        if profile.get("num_rows", n_rows) == n_rows:
            yield from _frame_digests(table, record)
    elif shape[0] == n_rows:
        inputs = table.whole[table.inputs]
        targets = _target_arrays(table.whole[table.targets], targets_shape)
        for features in _feature_arrays(inputs, shape):
            yield from (datasets.from_numpy(features, targets=form).digest for form in targets)
        if targets_shape is None and list(inputs.shape) == shape:
            yield from (datasets.from_numpy(a).digest for a in _xgboost_arrays(inputs, params))


def _parsed(text: str | None) -> dict[str, Any]:
    """Read a record's profile or schema, which a custom dataset may write in any form."""
    with suppress(ValueError):
        if isinstance(parsed := json.loads(text or "{}"), dict):
            return parsed
    return {}


def _frame_digests(table: LabelledTable, record: Any) -> Iterator[str]:
    """Yield the table's digest as a frame, for each choice of columns that may have been logged."""
    datasets: Any = mlflow.data
    columns = list(table.whole.columns)
    spelled = {str(name): name for name in columns}
    recorded = [str(spec.get("name")) for spec in _parsed(record.schema).get("mlflow_colspec", ())]
    choices = [columns, [name for name in columns if name != table.targets], table.inputs]
    if recorded and set(recorded) <= set(spelled):
        choices.insert(0, [spelled[name] for name in recorded])
    for names in dict.fromkeys(map(tuple, choices)):
        frame = table.whole[list(names)]
        # The record does not say which library's frame it was of. MLflow cannot have logged a form
        # that it cannot digest.
        with suppress(TypeError, ValueError):
            yield datasets.from_pandas(frame).digest
            yield earlier_pandas_digest(frame)
        with suppress(TypeError, ValueError, ImportError, AttributeError):
            import polars

            yield datasets.from_polars(polars.from_pandas(frame)).digest


def _feature_arrays(inputs: pd.DataFrame, shape: list[int]) -> Iterator[np.ndarray]:
    """Yield the inputs as an array of the recorded shape, in each type, if their size fits."""
    values = inputs.to_numpy()
    if values.shape[1] == 1 and np.ndim(values[0, 0]):  # an array in each cell
        values = np.stack(list(values[:, 0]))
    if values.size == np.prod(shape):
        yield from _in_each_type(values.reshape(shape))


def _target_arrays(labels: pd.Series, shape: list[int] | None) -> list[np.ndarray | None]:
    """Return the labels in each form that fits the shape: as given, as numbers or one-hot."""
    if shape is None:
        return [None]
    given = np.array(labels.tolist())
    # An ordered categorical's codes follow its levels, and an encoder's the sorted labels.
    numbers = [pd.factorize(column, sort=True)[0] for column in (labels, labels.astype(object))]
    forms = [given, *numbers]
    if len(shape) == 2 and shape[1] > 1:
        forms += [(codes[:, None] == np.arange(shape[1])).astype(int) for codes in numbers]
    fitting = [form.reshape(shape) for form in forms if form.size == np.prod(shape)]
    return [typed for form in fitting for typed in _in_each_type(form)]


def _in_each_type(values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the values as they are, and as floats of each width. Integers all hash alike."""
    yield values
    for kind in (np.float64, np.float32):
        if values.dtype != kind:
            with suppress(TypeError, ValueError):  # they are not numbers
                yield values.astype(kind)


def _xgboost_arrays(inputs: pd.DataFrame, params: dict[str, str]) -> Iterator[np.ndarray]:
    """Yield what XGBoost's two kinds of matrix give back of these inputs."""
    try:
        import xgboost
    except ImportError:
        return
    bins = {"max_bin": int(params["max_bin"])} if params.get("max_bin", "").isdigit() else {}
    kinds: list[Any] = [(xgboost.DMatrix, {}), (xgboost.QuantileDMatrix, bins)]
    for matrix, settings in kinds:
        with suppress(TypeError, ValueError):  # XGBoost does not take these columns
            yield matrix(inputs, enable_categorical=True, **settings).get_data().toarray()

"""From an ``mlflow.data`` dataset to a table, and from a table to MLflow's record of it."""

from __future__ import annotations

from typing import Any

import mlflow
import numpy as np
import pandas as pd
from mlflow.data import Dataset
from mlflow.data.code_dataset_source import CodeDatasetSource
from mlflow.data.meta_dataset import MetaDataset

from ..credentials import public_uri
from ..data.frames import CELL_SHAPE, as_frame
from ..holdout.digests import RowSum
from .runs import without_logging_hints

_LONGEST_SCHEMA = 60_000  # characters; some stores allow 65,535
_SCHEMA_PER_COLUMN = 55  # characters of JSON besides its name


def content_of(dataset: Any, targets: Any) -> tuple[Any, Any]:
    """Return the table in an ``mlflow.data`` dataset, and the name of its labels' column."""
    dataset_targets = getattr(dataset, "targets", None)
    holds_arrays = hasattr(dataset, "features")
    if holds_arrays and dataset_targets is not None and not isinstance(dataset_targets, str):
        features, name = dataset.features, "target" if targets is None else targets
        table = _frame_of(features)
        table.attrs[CELL_SHAPE] = () if isinstance(features, dict) else features.shape[1:]
        return table.assign(**{str(name): list(dataset_targets)}), name
    table = next((getattr(dataset, a) for a in ("df", "ds") if hasattr(dataset, a)), dataset)
    return table, dataset_targets if targets is None else targets


def _frame_of(features: Any) -> pd.DataFrame:
    """Return an array, or a dictionary of arrays, as a table."""
    if not isinstance(features, dict):
        return as_frame(features)
    return pd.DataFrame({name: v if np.ndim(v) == 1 else list(v) for name, v in features.items()})


def record_of(data: pd.DataFrame, targets: Any, given: Dataset | None) -> Dataset:
    """Return the dataset to log for a table: the ``given`` one, or else a new one.

    A wide table is recorded without its schema, which MLflow would refuse.
    """
    # MLflow's digest and schema need names that are text, each used once.
    named = data.rename(columns=str)
    named = named.loc[:, ~named.columns.duplicated()] if named.columns.has_duplicates else named
    datasets: Any = mlflow.data
    if sum(len(name) + _SCHEMA_PER_COLUMN for name in named.columns) <= _LONGEST_SCHEMA:
        if given is not None:
            return _without_credentials(given)
        dataset = datasets.from_pandas(named, targets=str(targets))
        # MLflow infers a schema cell by cell, which took a fifth of a check's time.
        with without_logging_hints():
            dataset.schema = datasets.from_pandas(_rows_for_schema(named)).schema
        return dataset
    stub = given or datasets.from_pandas(named.iloc[:, :1], digest=RowSum.of(data).digest[-8:])
    return _without_credentials(MetaDataset(stub.source, stub.name, stub.digest))  # type: ignore[abstract]


def _without_credentials(dataset: Dataset) -> Dataset:
    """Return the dataset, or else its name and digest if its source has a password in a URI."""
    places = [value for value in dataset.source.to_dict().values() if isinstance(value, str)]
    if all(public_uri(place) == place for place in places):
        return dataset
    return MetaDataset(CodeDatasetSource({}), dataset.name, dataset.digest)  # type: ignore[abstract]


def _rows_for_schema(table: pd.DataFrame) -> pd.DataFrame:
    """Return the first rows, and for each column a row where it is missing and one where not."""
    is_missing = table.isna().to_numpy()
    examples = np.r_[is_missing.argmax(axis=0), is_missing.argmin(axis=0)] if len(table) else []
    return table.iloc[np.union1d(np.arange(min(len(table), 100)), examples).astype(int)]

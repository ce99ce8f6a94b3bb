"""A user's table with its labels, and MLflow's record of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import mlflow
import pandas as pd
from mlflow.data import Dataset
from mlflow.data.meta_dataset import MetaDataset

from ..config import Options
from ..errors import GofError
from ..holdout.digests import content_digest
from ..holdout.frames import as_frame, as_pandas, require_columns
from ..holdout.holdout import Holdout
from ..holdout.labels import Labels
from ..holdout.limits import check_column_count
from ..models.tables import holdout_of
from .lineage import about_training_data
from .sources import Source

_LONGEST_SCHEMA = 60_000  # characters; some stores allow 65,535
_SCHEMA_PER_COLUMN = 55


@dataclass(frozen=True)
class LabelledTable:
    whole: pd.DataFrame
    table: pd.DataFrame  # without the labels
    labels: Labels
    dataset: Dataset

    @classmethod
    def of(cls, data: Any, targets: Any) -> LabelledTable:
        """``data`` is a pandas, polars or Arrow table, or an ``mlflow.data`` dataset."""
        dataset = data if isinstance(data, Dataset) else None
        if dataset is not None:
            data, targets = _content(dataset, targets)
        data = as_pandas(data)
        if not isinstance(data, pd.DataFrame):
            raise GofError(
                f"The data must be a table; got a {type(data).__name__}. Pass a pandas, polars or "
                "Arrow table, or an mlflow.data dataset. For arrays, use gof_test."
            )
        if targets is None or not pd.api.types.is_scalar(targets):
            raise GofError("targets must be the name of the column that holds the labels.")
        check_column_count(data.shape[1])
        require_columns(list(data.columns), [targets], "targets")
        table, labels = data.drop(columns=[targets]), Labels.read(data[targets])
        return cls(data, table, labels, _record(data, targets, dataset))

    def holdout(self, source: Source, options: Options) -> Holdout:
        holdout = holdout_of(source.model, self.table, self.labels, options)
        return holdout.with_warnings(self.doubts(source))

    def doubts(self, source: Source) -> list[str]:
        return list(about_training_data(source.model, self.dataset.digest, self.table, None))


def _content(dataset: Any, targets: Any) -> tuple[Any, Any]:
    own = getattr(dataset, "targets", None)
    if hasattr(dataset, "features") and own is not None and not isinstance(own, str):  # arrays
        features, name = dataset.features, "target" if targets is None else targets
        table = pd.DataFrame(features) if isinstance(features, dict) else as_frame(features)
        return table.assign(**{str(name): list(own)}), name
    table = next((getattr(dataset, a) for a in ("df", "ds") if hasattr(dataset, a)), dataset)
    return table, own if targets is None else targets


def _record(data: pd.DataFrame, targets: Any, given: Dataset | None) -> Dataset:
    """A wide table is recorded without its schema, which MLflow would refuse."""
    # MLflow's digest and schema need names that are text, each used once.
    named = data.rename(columns=str)
    named = named.loc[:, ~named.columns.duplicated()] if named.columns.has_duplicates else named
    datasets: Any = mlflow.data
    if sum(len(name) + _SCHEMA_PER_COLUMN for name in named.columns) <= _LONGEST_SCHEMA:
        return given or datasets.from_pandas(named, targets=str(targets))
    stub = given or datasets.from_pandas(named.iloc[:, :1], digest=content_digest(data)[:8])
    return MetaDataset(stub.source, stub.name, stub.digest)  # type: ignore[abstract]

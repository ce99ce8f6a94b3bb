"""Any table that a job may be given."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mlflow.data import Dataset

from ..config import Options
from ..tracking.tables import Table, content_of


def open_table(data: Any, targets: Any, options: Options) -> AbstractContextManager[Table]:
    dataset = data if isinstance(data, Dataset) else None
    if dataset is not None:
        data, targets = content_of(dataset, targets)
    if not hasattr(data, "mapInArrow"):
        return nullcontext(Table.of(data, targets, dataset))
    from ..spark.table import open_spark_table

    return open_spark_table(data, targets, options, given=dataset)

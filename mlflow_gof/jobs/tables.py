"""Any table that a job may be given."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mlflow.data import Dataset

from ..config import Options
from ..errors import GofError
from ..models.loading import holding_models
from ..table import Table
from ..tracking.datasets import content_of
from .training_data import training_rows_of


@contextmanager
def open_table(
    data: Any,
    targets: Any,
    options: Options,
    *,
    key: str | None = None,
    isolates_models: bool = False,
) -> Iterator[Table]:
    """Yield the user's data as a ``Table``, in memory or on Spark.

    Models are run only while it is open. ``key`` names a column that is unique to each row of a
    Spark table, and ``isolates_models`` is as for ``holding_models``.
    """
    dataset = data if isinstance(data, Dataset) else None
    if dataset is not None:
        data, targets = content_of(dataset, targets)
    with holding_models(isolates_models=isolates_models):
        if not hasattr(data, "mapInArrow"):
            yield replace(Table.of(data, targets, dataset), read_training=training_rows_of)
            return
        if options.cv is not None:
            raise GofError("cv is for a table that fits in memory. Pass data.toPandas().")
        from ..distributed.table import open_spark_table

        with open_spark_table(data, targets, options, key, dataset) as table:
            table.read_training = training_rows_of
            yield table

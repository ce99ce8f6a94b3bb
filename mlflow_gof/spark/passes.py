"""Run one step over a whole table, on the executors."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from ..errors import GofError
from . import workers
from .shipping import shipped
from .workers import ERROR


def extended_by(table: Any, step: Any, kept: list[str], added: pa.Schema, caches: ExitStack) -> Any:
    """Run a step on the executors, once, and raise any error that it met."""
    schema = StructType([*(table.schema[name] for name in kept), *from_arrow_schema(added)])
    task = shipped(partial(workers.extend, step, kept, added))
    extended = cached(table.mapInArrow(task, schema.add(ERROR, "string")), caches)
    message = extended.agg(F.min(ERROR)).first()[0]
    if message is not None:
        note = " (Rows are counted within one batch of the Spark table.)" * (" row" in message)
        raise GofError(message + note)
    return extended.drop(ERROR)


def cached(table: Any, caches: ExitStack) -> Any:
    with suppress(PySparkException):  # serverless Spark cannot cache, and recomputes instead
        table = table.persist(StorageLevel.DISK_ONLY)
        caches.callback(table.unpersist)
    return table

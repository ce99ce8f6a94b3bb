"""Which tables are kept on the executors' disks between passes."""

from __future__ import annotations

import io
import re
from contextlib import ExitStack, redirect_stdout, suppress
from typing import Any

_PLAIN_STEP = re.compile(r"[\s+\-*()\d]*(Project(?!.* AS )|ColumnarToRow|FileScan (parquet|orc))\b")


def cached(table: Any, caches: ExitStack) -> Any:
    """Keep the table on the executors' disks until ``caches`` closes, if Spark can cache."""
    from pyspark import StorageLevel
    from pyspark.errors import PySparkException

    with suppress(PySparkException):  # serverless Spark cannot cache, and recomputes instead
        table = table.persist(StorageLevel.DISK_ONLY)
        caches.callback(table.unpersist)
    return table


def is_plain_scan(table: Any) -> bool:
    """Return whether the table only reads columns from Parquet or ORC files.

    Such files are read again as fast as a cache, which is slow to fill. A computed column or a
    filter may depend on the time or on chance, so neither is plain.
    """
    with redirect_stdout(io.StringIO()) as plan:  # no public call returns it
        table.explain()
    steps = [line for line in plan.getvalue().splitlines()[1:] if line.strip()]
    return bool(steps) and all(map(_PLAIN_STEP.match, steps))

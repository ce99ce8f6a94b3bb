"""Arrow batches as pandas tables, on the driver and on the executors alike."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import GofError

ROW, UNIT, CONTENT = "row", "unit", "content"
KEPT_AT, IS_PLAIN = "kept_at", "is_plain"  # of the driver's sample


def frame_of(rows: Any, names: dict[str, str]) -> pd.DataFrame:
    """Return the columns of Arrow ``rows`` that are in ``names``, under the user's names."""
    if not names:
        return pd.DataFrame(index=range(rows.num_rows))
    frame = rows.select(list(names)).to_pandas(maps_as_pydicts="strict")
    return frame.set_axis(list(names.values()), axis=1)


def checksum(hashes: np.ndarray) -> int:
    """Return the sum of the hashes modulo 2**64, which adds up over parts of a table."""
    return int(hashes.astype(np.int64).view(np.uint64).sum())


def check_same(first: int, second: int) -> None:
    """Raise an error unless two checksums of the table's rows agree modulo 2**64."""
    if (first - second) % 2**64:
        raise GofError(
            "The Spark table gave other rows when it was read again, as one with a random number, "
            "the current time or a changing source can. Write it to a table first, and pass that."
        )


def regrouped(size: int, batches: Iterator[Any]) -> Iterator[Any]:
    """Yield Arrow tables of ``size`` rows, or as many more as end a group, and then the rest.

    Where Arrow's batches begin and end plays no part.
    """
    waiting: list[Any] = []
    for batch in batches:
        waiting.append(batch)
        while sum(map(len, waiting)) > size:
            table = pa.Table.from_batches(waiting)
            units = table.column(UNIT).slice(size - 1).to_numpy()
            if not (units != units[0]).any():
                break
            end = size - 1 + int(np.argmax(units != units[0]))
            yield table.slice(0, end)
            waiting = table.slice(end).to_batches()
    if sum(map(len, waiting)):
        yield pa.Table.from_batches(waiting)

"""The one hash of a row, by which copies, retried batches and training rows are recognised.

It is stored with a monitor's batches and with corrected models, so any change here would count a
retried batch twice. Its twin is ``distributed.rows.Rows.hashed``, which Spark computes itself
to sample and split a table.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..features.columns import as_numbers, seconds_of
from ..features.dates import ISO
from .sketch import RowSketch

_NUMERIC_KINDS = ("date", "integer", "floating", "mixed-integer-float", "decimal", "boolean")


@dataclass(frozen=True)
class RowSum:
    """The sum of the rows' hashes, modulo 2^64.

    It adds up over parts of a table, and is the same whether pandas or Spark has typed the cells.
    """

    n_rows: int
    total: int
    sketch: RowSketch

    @classmethod
    def of(cls, data: pd.DataFrame) -> RowSum:
        return cls.of_hashes(row_hashes(data))

    @classmethod
    def of_hashes(cls, hashes: np.ndarray) -> RowSum:
        return cls(len(hashes), int(hashes.sum()), RowSketch.of(hashes))

    @property
    def digest(self) -> str:
        return f"{self.n_rows:016x}{self.total % 2**64:016x}"


def row_hashes(data: pd.DataFrame) -> np.ndarray:
    """Return 64 bits for each row, whatever the columns' order and whichever library typed them."""
    by_name = np.argsort([str(name) for name in data.columns], kind="stable")
    return hashes_across((data.iloc[:, position] for position in by_name), len(data))


def hashes_across(columns: Iterable[pd.Series | np.ndarray], n_rows: int) -> np.ndarray:
    """Return 64 bits for each row of these columns. An array must hold numbers."""
    hashes = np.zeros(n_rows, dtype=np.uint64)
    for column in columns:
        hashes = pd.util.hash_array(hashes) + _cell_hashes(column)
    return pd.util.hash_array(hashes)


def _cell_hashes(column: pd.Series | np.ndarray) -> np.ndarray:
    """Return 64 bits for each cell, and 0 for a missing one. Dates are hashed as seconds."""
    if isinstance(column, np.ndarray):
        values = rounded(column.astype(float))
    else:
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind.startswith("date"):
            column = seconds_of(column, ISO)
        if kind.startswith(_NUMERIC_KINDS):
            values = rounded(as_numbers(column).to_numpy())
        else:
            values = as_texts(column, _text)
    return np.where(pd.isna(column), np.uint64(0), pd.util.hash_array(values))


def as_texts(column: pd.Series, write: Callable[[Any], str]) -> np.ndarray:
    """Return each cell as ``write`` spells it, and "" for a missing one."""
    return column.astype(object).map(write, na_action="ignore").fillna("").to_numpy(object)


def _text(cell: Any) -> str:
    """Return a cell as text, which is the same for a list, a tuple or an array of equal values."""
    if not isinstance(cell, list | tuple | np.ndarray):
        return str(cell)
    values = np.asarray(cell, dtype=None if all(map(np.isscalar, cell)) else object)
    return str((rounded(values.astype(float)) if values.dtype.kind in "biuf" else values).tolist())


def rounded(values: np.ndarray) -> np.ndarray:
    """Round fractions to single precision, since a text file can change their last digit."""
    return np.where(values == np.rint(values), values, values.astype(np.float32))

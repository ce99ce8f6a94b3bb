"""Digests by which a monitor recognises a batch that it has already counted.

They are stored with each batch, so any change here would count a retried batch twice.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..features.columns import as_numbers, seconds_of
from ..features.dates import ISO
from .sketch import RowSketch


def content_digest(data: pd.DataFrame) -> str:
    """SHA-256 of the sorted row hashes. It ignores the order of rows and of columns."""
    return hashlib.sha256(np.sort(row_hashes(data)).tobytes()).hexdigest()[:32]


def row_hashes(data: pd.DataFrame) -> np.ndarray:
    """Hashes of shape (rows,), over the columns in order of name. The multiplier is FNV's prime."""
    hashes, columns = np.zeros(len(data), dtype=np.uint64), [c for _, c in data.items()]
    for position in np.argsort([str(name) for name in data.columns], kind="stable"):
        column = columns[position]
        if pd.api.types.is_numeric_dtype(column):
            values = _rounded(column.to_numpy(dtype=float, na_value=np.nan))
        else:
            values = _texts(column, str)
        hashes = hashes * np.uint64(0x100000001B3) + pd.util.hash_array(values)
    return hashes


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
        return cls.of_hashes(portable_hashes(data))

    @classmethod
    def of_hashes(cls, hashes: np.ndarray) -> RowSum:
        return cls(len(hashes), int(hashes.sum()), RowSketch.of(hashes))

    @property
    def digest(self) -> str:
        return f"{self.n_rows:016x}{self.total % 2**64:016x}"


def portable_hashes(data: pd.DataFrame) -> np.ndarray:
    """64 bits for each row, whichever library has typed its cells."""
    hashes = np.zeros(len(data), dtype=np.uint64)
    for position in np.argsort([str(name) for name in data.columns], kind="stable"):
        hashes = pd.util.hash_array(hashes) + _cell_hashes(data.iloc[:, position])
    return pd.util.hash_array(hashes)


def _cell_hashes(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind.startswith("date"):
        column = seconds_of(column, ISO)
    if kind.startswith(
        ("date", "integer", "floating", "mixed-integer-float", "decimal", "boolean")
    ):
        values = _rounded(as_numbers(column).to_numpy())
    else:
        values = _texts(column, _text)
    return np.where(column.isna(), np.uint64(0), pd.util.hash_array(values))


def _texts(column: pd.Series, write: Callable[[Any], str]) -> np.ndarray:
    return column.astype(object).map(write, na_action="ignore").fillna("").to_numpy(object)


def _text(cell: Any) -> str:
    if not isinstance(cell, list | tuple | np.ndarray):
        return str(cell)
    values = np.asarray(cell, dtype=None if all(map(np.isscalar, cell)) else object)
    return str((_rounded(values.astype(float)) if values.dtype.kind in "biuf" else values).tolist())


def _rounded(values: np.ndarray) -> np.ndarray:
    """Rounds fractions to single precision, since a text file can change their last digit."""
    return np.where(values == np.rint(values), values, values.astype(np.float32))

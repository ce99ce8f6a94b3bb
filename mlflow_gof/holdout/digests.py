"""What identifies a table's rows. Stored monitor state depends on it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..features.columns import as_numbers, seconds_of
from ..features.dates import ISO


def content_digest(data: pd.DataFrame) -> str:
    """Blind to the order of rows and columns, which a rerun of a query may change."""
    return hashlib.sha256(np.sort(row_hashes(data)).tobytes()).hexdigest()[:32]


def row_hashes(data: pd.DataFrame) -> np.ndarray:
    hashes, columns = np.zeros(len(data), dtype=np.uint64), [c for _, c in data.items()]
    for position in np.argsort([str(name) for name in data.columns], kind="stable"):
        column = columns[position]
        if pd.api.types.is_numeric_dtype(column):
            values = _rounded(column.to_numpy(dtype=float, na_value=np.nan))
        else:
            values = column.astype(object).map(str, na_action="ignore").fillna("").to_numpy(object)
        hashes = hashes * np.uint64(0x100000001B3) + pd.util.hash_array(values)
    return hashes


@dataclass(frozen=True)
class RowSum:
    """A digest that adds up over parts of a table, whichever library has typed its cells."""

    n_rows: int
    total: int

    @classmethod
    def of(cls, data: pd.DataFrame) -> RowSum:
        hashes, columns = np.zeros(len(data), dtype=np.uint64), [c for _, c in data.items()]
        for position in np.argsort([str(name) for name in data.columns], kind="stable"):
            hashes = pd.util.hash_array(hashes) + _cell_hashes(columns[position])
        return cls(len(data), int(pd.util.hash_array(hashes).sum()))

    @property
    def digest(self) -> str:
        return f"{self.n_rows:016x}{self.total % 2**64:016x}"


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
        values = column.astype(object).map(_text, na_action="ignore").fillna("").to_numpy(object)
    return np.where(column.isna(), np.uint64(0), pd.util.hash_array(values))


def _text(cell: Any) -> str:
    if not isinstance(cell, list | tuple | np.ndarray):
        return str(cell)
    values = np.asarray(cell, dtype=None if all(map(np.isscalar, cell)) else object)
    return str((_rounded(values.astype(float)) if values.dtype.kind in "biuf" else values).tolist())


def _rounded(values: np.ndarray) -> np.ndarray:
    """Single precision, since a trip through a text file can move the last digit."""
    return np.where(values == np.rint(values), values, values.astype(np.float32))

"""What identifies a table's rows. Stored monitor state depends on it."""

from __future__ import annotations

import hashlib

import numpy as np
import pandas as pd


def content_digest(data: pd.DataFrame) -> str:
    """Blind to the order of rows and columns, which a rerun of a query may change."""
    return hashlib.sha256(np.sort(row_hashes(data)).tobytes()).hexdigest()[:32]


def row_hashes(data: pd.DataFrame) -> np.ndarray:
    hashes, columns = np.zeros(len(data), dtype=np.uint64), [c for _, c in data.items()]
    for position in np.argsort([str(name) for name in data.columns], kind="stable"):
        column = columns[position]
        if pd.api.types.is_numeric_dtype(column):
            # Single precision, since a trip through a text file can move the last digit.
            values = column.to_numpy(dtype=float, na_value=np.nan)
            values = np.where(values == np.rint(values), values, values.astype(np.float32))
        else:
            values = column.astype(object).map(str, na_action="ignore").fillna("").to_numpy(object)
        hashes = hashes * np.uint64(0x100000001B3) + pd.util.hash_array(values)
    return hashes

"""Tables of any kind: frames, arrays, tensors and sparse matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import GofError, examples, suggestion, summarised
from .limits import check_column_count

CELL_SHAPE = "gof.cell_shape"  # in the attrs of a frame whose rows are flattened images or the like


def as_table(X: Any, n_rows: int) -> Any:
    """Return the features as a data frame, an array or a CSR matrix of ``n_rows`` rows.

    ``None`` gives an array with no columns. Any other number of rows raises.
    """
    if X is None:
        return np.zeros((n_rows, 0))
    if sparse.issparse(X):
        table = X.tocsr()
    elif isinstance(X, pd.Series | dict) or (isinstance(X, list) and X and isinstance(X[0], dict)):
        table = pd.DataFrame(X)
    elif isinstance(frame := as_pandas(X), pd.DataFrame):
        table = frame
        check_column_count(table.shape[1])
    else:
        table = np.asarray(X)
        if table.dtype.kind in "US" and isinstance(X, list):  # keep numbers beside text numbers
            table = np.asarray(X, dtype=object)
    n_given = table.shape[0] if table.ndim else 0
    if n_given != n_rows:
        raise GofError(
            f"The features have {n_given:,} rows but there are {n_rows:,} labels. "
            "Pass one row of features per label, or None for no features."
        )
    return table


def as_pandas(data: Any) -> Any:
    """Convert a polars or Arrow table to pandas, and return anything else as it is."""
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if isinstance(data, pd.DataFrame) or type(data).__module__.startswith("pyspark"):
        return data
    if not hasattr(data, "to_pandas") and hasattr(data, "__arrow_c_stream__"):
        import pyarrow

        data = pyarrow.table(data)
    return pd.DataFrame(data.to_pandas()) if hasattr(data, "to_pandas") else data


def as_frame(table: Any) -> pd.DataFrame:
    """Return a dense table as a data frame. An array's columns are named x0, x1, and so on."""
    if isinstance(table, pd.DataFrame):
        return table
    if table.dtype.names:
        return pd.DataFrame(table)
    flat = table.reshape(len(table), int(np.prod(table.shape[1:])))
    return pd.DataFrame(flat, columns=[f"x{j}" for j in range(flat.shape[1])], copy=False)


def take_rows(table: Any, rows: Any) -> Any:
    return table.iloc[rows] if isinstance(table, pd.DataFrame) else table[rows]


def require_columns(available: Sequence[Any], wanted: Sequence[Any], role: str) -> None:
    """Raise unless every ``wanted`` column is available. ``role`` says what they are needed as."""
    present = set(available)
    missing = [name for name in wanted if name not in present]
    if missing:
        error = GofError(
            f"Cannot find {examples(missing)}, needed as {role}."
            f"{suggestion(missing[0], available)} The columns are {examples(available, 20)}."
        )
        raise summarised(error, f"the table lacks {examples(missing)}, needed as {role}")

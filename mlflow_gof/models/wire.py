"""Messages between two processes whose NumPy and pandas may be years apart.

Neither library's pickles open in an older version, so their objects travel as plain values.
"""

from __future__ import annotations

import io
import pickle
from datetime import datetime, timedelta, timezone
from typing import IO, Any

import numpy as np
import pandas as pd

# The pickle protocol is fixed, because the two processes may run different versions of Python.
_PROTOCOL = 4
READY = b"mlflow-gof is ready\n"  # the worker's first words


def send(value: Any, pipe: IO[bytes], is_foreign: bool) -> None:
    """Pickle ``value`` to the pipe, with plain values if the other environment ``is_foreign``.

    Nothing is written unless the whole message can be.
    """
    buffer = io.BytesIO()
    (_PlainPickler if is_foreign else pickle.Pickler)(buffer, _PROTOCOL).dump(value)
    pipe.write(buffer.getbuffer())
    pipe.flush()


class _PlainPickler(pickle.Pickler):
    """A pickler that reduces NumPy's and pandas' objects to plain values."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            columns = [_parts(column) for _, column in value.items()]
            return _frame, (columns, list(value.columns), value.index.tolist(), dict(value.attrs))
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return _objects, (value.ravel().tolist(), value.shape)
            return _array, (value.tobytes(), value.dtype.str, value.shape)
        if isinstance(value, pd.Timestamp):
            return _timestamp, (value.isoformat(),)
        if isinstance(value, pd.Timedelta):
            return pd.Timedelta, (value.value,)
        if isinstance(value, pd.Period):
            return pd.Period, (str(value), value.freqstr)
        if isinstance(value, np.generic):
            return _scalar, (np.asarray(value),)
        return NotImplemented


def _parts(column: pd.Series) -> tuple[Any, ...]:
    """Split a column into its kind and the values from which ``_column`` rebuilds it."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _parts(dtype.categories.to_series())
        return "category", column.cat.codes.to_numpy(), levels, dtype.ordered
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", column.sparse.to_dense().to_numpy(), dtype.fill_value
    if isinstance(dtype, pd.ArrowDtype) and issubclass(dtype.type, datetime | timedelta):
        return _parts(column.array.__arrow_array__().to_pandas())
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zone", column.dt.tz_convert(None).to_numpy(), _zone(dtype.tz)
    if isinstance(dtype, np.dtype):
        return "plain", column.to_numpy()
    cells = column.to_numpy(object, na_value=np.nan)
    if dtype.kind in "biuf":
        return "nullable", cells, pd.array(np.zeros(1, dtype.numpy_dtype)).dtype.name
    return "plain", cells


def _zone(zone: Any) -> Any:
    """Return a time zone in a form that any version of pandas can read.

    That is its name, or else an object of the standard library or of dateutil, which pandas needs.
    """
    if (offset := zone.utcoffset(None)) is not None:
        return timezone(offset)
    return zone if type(zone).__module__.startswith("dateutil") else str(zone)


def _column(kind: str, values: Any, *more: Any) -> pd.Series:
    """Rebuild a column from what ``_parts`` returned."""
    if kind == "category":
        return pd.Series(pd.Categorical.from_codes(values, _column(*more[0]), more[1]))
    if kind == "sparse":
        return pd.Series(pd.arrays.SparseArray(values, fill_value=more[0]))
    if kind == "zone":
        return pd.Series(values).dt.tz_localize("UTC").dt.tz_convert(more[0])
    return pd.Series(values, dtype=more[0] if kind == "nullable" else None)


def _frame(columns: list[Any], names: list[Any], index: list[Any], attrs: Any) -> pd.DataFrame:
    frame = pd.DataFrame({j: _column(*parts) for j, parts in enumerate(columns)}, range(len(index)))
    frame.columns, frame.index, frame.attrs = names, index, attrs
    return frame


def _array(content: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(content, dtype).reshape(shape).copy()


def _objects(cells: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells)).reshape(shape)


def _scalar(array: np.ndarray) -> Any:
    return array[()]


def _timestamp(text: str) -> pd.Timestamp:
    return pd.Timestamp(text)

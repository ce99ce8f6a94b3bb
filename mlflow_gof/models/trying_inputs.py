"""What a model does with a column, found by changing that column on a few rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import GofError
from ..features.columns import is_number, level_codes
from .caller import Caller
from .wrappers import column_readers

_ROWS, _MOST_LEVELS = 100, 5  # caps on cost
# An input is relied on if it moves the outputs by this share of their own spread.
_MATERIAL = 0.1
_FAR = 10**9  # beyond any split of a tree, and within a 32-bit integer


def reacts_to(caller: Caller, table: pd.DataFrame, name: Any) -> bool:
    """Return whether swapping a column's values between unlike rows changes a prediction."""
    codes = level_codes(table[name])
    is_usual = codes == np.bincount(codes).argmax()
    sample = table.iloc[np.r_[np.flatnonzero(is_usual)[:_ROWS], np.flatnonzero(~is_usual)[:_ROWS]]]
    swapped = sample.copy()
    swapped[name] = sample[name].array[::-1]
    before, after = (pd.DataFrame(caller.on_whole(rows).values) for rows in (sample, swapped))
    return not before.equals(after)


def relies_on(caller: Caller, table: pd.DataFrame, name: Any, is_input: bool) -> bool:
    """Return whether other values in a constant column would change the predictions materially.

    Where that cannot be tried, it is taken to be so if the column ``is_input`` by the model's word.
    """
    sample = table.iloc[:: max(len(table) // _ROWS, 1)][:_ROWS]
    if _is_dropped(caller.record.raw, name):
        return False
    column = caller.inputs_from(sample)[name]
    values, is_empty = _other_values(caller.record.raw, column), column.isna().all()
    try:
        before = _outputs(caller, sample)
        for value in values:
            changed = sample.copy()
            changed[name] = pd.Series(value, sample.index).astype(_type_for(column))
            after = _outputs(caller, changed)
            # Any slope at all saturates so far out, whereas trees go on telling rows apart.
            is_extrapolated = value in (-_FAR, _FAR) and not is_empty and _spread(after) < 1e-6
            if np.abs(after - before).mean() > _MATERIAL * _spread(before) and not is_extrapolated:
                return True
    except (GofError, TypeError, ValueError):
        return is_input
    return is_input and not values


def _other_values(raw: Any, column: pd.Series) -> list[Any]:
    """Return values that the column might have had: levels on record, or else numbers."""
    for part, names in column_readers(raw):
        read: Any = names or getattr(part, "feature_names_in_", [])
        for name, known in zip(read, getattr(part, "categories_", ()), strict=False):
            if name == column.name:
                return list(known[:_MOST_LEVELS])
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories[:_MOST_LEVELS])
    if column.isna().all():
        return [0, 1, -_FAR, _FAR] if column.dtype.kind == "f" else []
    if column.dtype.kind == "b":
        return [not column.iloc[0]]
    if not is_number(column) or column.dtype.kind == "O":
        return []
    value = column.iloc[0]
    return [value - 1, value + 1, value / 2, value * 2, -_FAR, _FAR]


def _type_for(column: pd.Series) -> Any:
    """Return the column's own type, unless it is empty and so says nothing of its values."""
    is_unknown = column.dtype.kind == "f" and column.isna().all()
    return object if is_unknown else column.dtype


def _is_dropped(raw: Any, name: Any) -> bool:
    """Return whether a pipeline's first step sends the column nowhere."""
    for part, _ in column_readers(raw):
        if hasattr(part, "transformers_") and name in getattr(part, "feature_names_in_", ()):
            names = pd.Series(part.feature_names_in_, part.feature_names_in_)
            kept = [np.ravel(columns) for _, step, columns in part.transformers_ if step != "drop"]
            if all(columns.dtype.kind in "biUO" for columns in kept if len(columns)):
                by_place = (names.iloc[c] if c.dtype.kind in "bi" else c for c in kept)
                taken = [column for columns in by_place for column in columns]
                return name not in taken and not any(isinstance(c, slice) for c in taken)
    return False


def _outputs(caller: Caller, rows: pd.DataFrame) -> np.ndarray:
    return np.asarray(caller.on_whole(rows.infer_objects()).values, dtype=float)


def _spread(outputs: np.ndarray) -> float:
    return float(np.abs(outputs - outputs.mean(axis=0)).mean())

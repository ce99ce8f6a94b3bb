"""Give a column the type that a model or its signature expects, or raise. Values never change."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import GofError, examples
from ..features.columns import as_numbers, seconds_of, time_format


def with_columns(table: pd.DataFrame, changed: Mapping[Any, pd.Series]) -> pd.DataFrame:
    """Return the table with the ``changed`` columns replaced, leaving the original as it is."""
    table = table.copy(deep=False) if changed else table
    for name, column in changed.items():
        table[name] = column
    return table


def for_signature(table: pd.DataFrame, specs: Iterable[Any], *, strictly: bool) -> pd.DataFrame:
    """Convert the columns to the types of the signature's ``specs``.

    Signatures have no categories. A categorical column is converted only if ``strictly`` is set.
    """
    dtypes, changed = dict(table.dtypes), {}
    for spec in specs:
        dtype = dtypes.get(spec.name)
        if dtype is None or not hasattr(spec.type, "to_numpy") or dtype == spec.type.to_numpy():
            continue
        if strictly or not isinstance(dtype, pd.CategoricalDtype):
            changed[spec.name] = _as_type(_without_categories(table[spec.name]), spec.type)
    return with_columns(table, changed)


def numbers(column: pd.Series) -> pd.Series:
    """Convert a column to numbers, and refuse a cell that is neither a number nor missing."""
    values = as_numbers(column)
    gaps = column[values.isna() & column.notna()]
    words = gaps[~gaps.astype(str).str.strip().str.lower().isin(["", "nan"])]
    if len(words):
        raise GofError(
            f"The model takes numbers in {column.name!r}, but {len(words):,} of its cells hold "
            f"something else ({examples(words.astype(str).unique(), 4)}). Correct them, or leave "
            "them empty if the value is missing."
        )
    return values


def like(column: pd.Series, levels: pd.Index) -> pd.Series:
    """Convert a column to numbers if the levels are numbers, and to text if they are text."""
    kind = pd.api.types.infer_dtype(levels.astype(object))
    if kind in ("integer", "floating", "mixed-integer-float") and column.dtype.kind not in "biuf":
        return numbers(column)
    if kind != "string" or column.dtype.kind not in "iuf":
        return column
    spelled = dict(zip(as_numbers(levels.to_series()), levels, strict=True))
    return column.astype(object).map(lambda value: spelled.get(value, str(value)), "ignore")


def has_levels(column: pd.Series, levels: pd.Index) -> bool:
    """Return whether most of the column's values are among the ``levels``."""
    try:
        return bool(like(_without_categories(column), levels).dropna().isin(levels).mean() > 0.5)
    except GofError:
        return False


def category(column: pd.Series, levels: pd.Index) -> pd.Series:
    """Convert a column to a categorical that starts with the ``levels``, in their order.

    Unseen levels are kept, for the library to treat as it does when it serves.
    """
    values = like(_without_categories(column), levels)
    unseen = pd.Index(values.dropna().unique()).difference(levels)
    return values.astype(pd.CategoricalDtype(levels.append(unseen) if len(unseen) else levels))


def codes(column: pd.Series) -> pd.Series:
    """Return the column if it suits a model that knows a category by its codes alone, or raise.

    It must be a categorical, or numbers that look like codes from 0.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype.kind in "biuf" and column.min() == 0 and column.nunique() > column.max() / 2:
        return column
    raise GofError(
        f"The model knows the category {column.name!r} only by its codes, as XGBoost did before "
        "3.1, so its values cannot be matched by name. Pass it as a pandas category (or in a "
        "Parquet file) with the training table's levels, in their order."
    )


def _without_categories(column: pd.Series) -> pd.Series:
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return column.astype(object).infer_objects() if is_category else column


def _as_type(column: pd.Series, kind: Any) -> pd.Series:
    """Convert a column to MLflow's data type ``kind``, if that is a number or a time.

    MLflow refuses many columns that hold the right values in another type. Values that do not fit
    an integer type are not cast to it.
    """
    wanted = kind.to_numpy()
    if kind.name == "datetime":
        form = time_format(column.dropna())
        if form is None or (isinstance(column.dtype, np.dtype) and column.dtype.kind == "M"):
            return column
        seconds = seconds_of(column, form.pattern)
        return pd.to_datetime(seconds, unit="s").dt.round("us").astype(wanted)
    if wanted.kind not in "if":
        return column
    values = column if column.dtype.kind in "biuf" else numbers(column)
    floats = values.to_numpy(dtype=float, na_value=np.nan)
    if wanted.kind == "f":
        return pd.Series(floats.astype(wanted), column.index, name=column.name)
    fits = (floats == np.rint(floats)) & (np.abs(floats) <= np.iinfo(wanted).max)
    return values.astype(wanted) if fits.all() else values

"""Columns that are not plain numbers: categories, times, free text and vectors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .dates import ISO, DateFormat, date_format, parse_dates

# A category's codes, with one more for any other level, must fit in a byte.
MAX_LEVELS = 255
FEWEST_TO_LEARN = 3  # rows, from which on a level or a word is encoded
_FEW_NUMBERS = 20  # distinct ones, which beside a word lose nothing as a category
_SECOND = np.timedelta64(1, "s")
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


@dataclass(frozen=True)
class Column:
    """How to encode one column that is not a plain number."""

    position: int
    kind: str  # "category", "time", "cycle" (what recurs of a time), "text" or "vector"
    levels: tuple[str, ...] = ()
    origin: float = 0.0
    width: int = 0
    dates: DateFormat | None = None

    @property
    def pattern(self) -> str:
        return self.dates.pattern if self.dates else ISO

    def numbers(self, series: pd.Series) -> np.ndarray:
        """Encode the cells as (rows, width) numbers, for any kind but a category.

        A text gives its length; its words are tokens. A time gives the moment itself, the day of
        the week and the time of day, and a cycle the last two.
        """
        if self.kind == "text":
            codes, texts = levels_of(series)
            return np.array([[len(text)] for text in texts], dtype=np.float32)[codes]
        if self.kind == "vector":
            gap = np.full(self.width, np.nan)
            cells = [np.ravel(cell) if _vector_size(cell) == self.width else gap for cell in series]
            return np.array(cells, dtype=float).reshape(len(series), self.width)
        seconds = seconds_of(series, self.pattern).to_numpy(dtype=float, na_value=np.nan)
        cycles = weekday_and_hour(seconds)
        return np.c_[seconds - self.origin, cycles] if self.kind == "time" else cycles


class _VectorNames(Sequence[str]):
    """The level names of a column of vectors, followed by "" for a missing one.

    A name is printed only on demand, since that is slow and most callers want only the codes.
    """

    def __init__(self, vectors: np.ndarray) -> None:
        self._levels = [*vectors, ""]

    def __len__(self) -> int:
        return len(self._levels)

    def __getitem__(self, code: Any) -> Any:
        return str(self._levels[code])

    def index(self, value: Any, *bounds: Any) -> int:
        return len(self) - 1 if value == "" else super().index(value, *bounds)


def levels_of(series: pd.Series) -> tuple[np.ndarray, Sequence[str]]:
    """Return the (rows,) codes and the level names, in order of appearance.

    Missing values are the level "", which is always among the names.
    """
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):  # lists and maps cannot be hashed
        cells = series.astype(object)
        if _vector_width(cells.dropna()):
            keys = cells.map(lambda cell: np.asarray(cell).tobytes(), na_action="ignore")
            names = _VectorNames(cells.to_numpy()[keys.notna() & ~keys.duplicated()])
            return pd.factorize(keys)[0] % len(names), names  # a gap's code is -1
        codes, distinct = pd.factorize(cells.map(str, na_action="ignore"))
    # Arrow hands over all its texts at once far faster than one by one.
    values = distinct.tolist() if pd.api.types.is_string_dtype(distinct.dtype) else distinct
    texts = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in values]
    renumbered, unique_names = pd.factorize(np.array([*texts, ""], dtype=object))
    return renumbered[codes], list(unique_names)


def level_codes(series: pd.Series) -> np.ndarray:
    """Return the codes of ``levels_of``, without spelling each of a million numbers."""
    if not (isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"):
        return levels_of(series)[0]
    codes, distinct = pd.factorize(series.to_numpy())
    return codes % (len(distinct) + 1)  # a gap's code is -1


def is_number(series: pd.Series) -> bool:
    """Return whether the column holds numbers or booleans, perhaps as text with stray words."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return False
    if pd.api.types.is_numeric_dtype(series.dtype) or pd.api.types.is_bool_dtype(series.dtype):
        return True
    kind = pd.api.types.infer_dtype(series.dropna())
    if kind not in ("string", "mixed", "mixed-integer"):
        return kind in _NUMBER_KINDS
    present = series.dropna()
    some = present.iloc[:: 1 + len(present) // 200]
    if not all(map(pd.api.types.is_scalar, some)) or as_numbers(some).isna().all():
        return False
    distinct = pd.Series(present.astype(str).unique())
    numbers = as_numbers(distinct)
    if not (n_words := numbers.isna().sum()):
        # Whole numbers in text may be codes, such as postcodes. Fractions are measurements.
        return bool((numbers % 1 > 0).any())
    # It takes only one "unknown" to turn a file's column of numbers into text.
    has_many = numbers.count() > max(_FEW_NUMBERS, 10 * n_words)
    return bool(has_many and not distinct.str.match(r"0\d").any())


def as_numbers(series: pd.Series) -> pd.Series:
    """Return the column as floats, with NaN for a cell that holds something else."""
    if series.dtype.kind in "biuf":
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, series.index, name=series.name)
    return pd.to_numeric(series.astype(object), errors="coerce").astype(float)


def plan_column(
    series: pd.Series, position: int, is_cyclic: bool = False, fewest: int = FEWEST_TO_LEARN
) -> Column | None:
    """Return how to encode a column, or ``None`` if it has nothing to learn from.

    A level is common if it occurs at least three times. A column is free text if common levels
    cover under half of its values, and most of its first 200 hold a space or a non-ASCII character.
    A category keeps the levels that are on at least ``fewest`` rows.
    """
    present = series.dropna()
    if present.empty:
        return None
    head = present.iloc[:200]
    if is_cyclic:
        return Column(position, "cycle", width=2, dates=time_format(present))
    if not isinstance(series.dtype, pd.CategoricalDtype):
        if (form := time_format(present)) is not None:
            # It is stored, so it is near the dates and is none of them.
            origin = float(round(seconds_of(head, form.pattern).fillna(0).mean(), -5))
            return Column(position, "time", origin=origin, width=3, dates=form)
        if width := _vector_width(head):
            return Column(position, "vector", width=width)
    codes, names = levels_of(series)
    counts = np.bincount(codes, minlength=len(names))
    common = [
        k for k in np.argsort(-counts, kind="stable")[:MAX_LEVELS] if counts[k] >= FEWEST_TO_LEARN
    ]
    is_varied = sum(counts[k] for k in common if names[k]) < len(present) / 2
    has_words = [" " in str(cell).strip() or not str(cell).isascii() for cell in head]
    if is_varied and np.mean(has_words) > 0.5:
        return Column(position, "text", width=1)
    # A column of identifiers has no common level, and nothing to learn from.
    levels = tuple(names[k] for k in common if counts[k] >= fewest)
    return Column(position, "category", levels) if levels else None


def time_format(present: pd.Series) -> DateFormat | None:
    """Return the format of moments or durations, or ``None`` if the values are neither.

    ``present`` must have no missing values.
    """
    if len(present) and present.dtype.kind == "M":
        return DateFormat(ISO)
    kind = pd.api.types.infer_dtype(present.iloc[:200].astype(object))
    if kind == "string":
        return date_format(present)
    is_time = kind in ("datetime", "datetime64", "date", "timedelta", "timedelta64", "period")
    return DateFormat(ISO) if is_time else None


def seconds_of(series: pd.Series, pattern: str) -> pd.Series:
    """Return moments as Unix seconds, or durations in seconds. Text is read by ``pattern``."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "M":  # far quicker than below
        return pd.Series((series.to_numpy() - np.datetime64(0, "s")) / _SECOND, series.index)
    kind = pd.api.types.infer_dtype(series.dropna().iloc[:5].astype(object))
    if kind.startswith("timedelta"):
        return pd.to_timedelta(series.astype(object)).dt.total_seconds()
    if kind == "string":
        moments = parse_dates(series, pattern)
    else:
        is_plain = series.dtype.kind == "M" and not isinstance(series.dtype, pd.ArrowDtype)
        moments = pd.to_datetime(series if is_plain else series.astype(object), "coerce", utc=True)
    return (moments - pd.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds()


def as_scale(series: pd.Series, pattern: str | None) -> np.ndarray:
    """Return the column as (rows,) numbers, which are seconds if a time's ``pattern`` is given."""
    return as_numbers(series if pattern is None else seconds_of(series, pattern)).to_numpy()


def category_codes(series: pd.Series, levels: tuple[str, ...]) -> np.ndarray:
    """Return each cell's position in ``levels``, or ``len(levels)`` for any other value."""
    codes, names = levels_of(series)
    known = {level: code for code, level in enumerate(levels)}
    return np.array([known.get(name, len(levels)) for name in names], dtype=np.uint8)[codes]


def weekday_and_hour(seconds: np.ndarray) -> np.ndarray:
    """Return the weekday from Monday and the seconds into the day, as (rows, 2).

    ``seconds`` holds (rows,) Unix times.
    """
    return np.column_stack([(seconds // 86400 + 3) % 7, seconds % 86400])


def _vector_width(cells: pd.Series) -> int:
    """Return the count of numbers in each cell, or 0 unless it is the same in all."""
    sizes = set(map(_vector_size, cells))
    return sizes.pop() if len(sizes) == 1 else 0


def _vector_size(cell: Any) -> int:
    """Return the count of numbers in a cell, or 0 unless it is a list or array of numbers."""
    if not isinstance(cell, list | tuple | np.ndarray):
        return 0
    try:
        values = np.asarray(cell)
    except ValueError:  # ragged
        return 0
    return values.size if values.dtype.kind in "biuf" else 0

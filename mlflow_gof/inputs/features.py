"""Any table, array, tensor or sparse matrix as numbers and category codes.

The encoding never looks at labels, so sharing it between folds leaks nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import GofError, examples, suggestion
from ..stats.sampling import blocks
from .limits import check_feature_size

_MAX_LEVELS = 255
_TEXT_BUCKETS = 64
_MAX_DENSE_CELLS = 20_000_000
_MAX_NARROW_COLUMNS = 300
_LARGEST = 1e30  # stands in for infinity, and fits float32
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


@dataclass(frozen=True)
class Features:
    numbers: Any  # float32 with NaN for missing values, or a CSR matrix if very wide
    categories: np.ndarray  # (rows, columns) codes; the last code of each is "any other"
    category_sizes: np.ndarray
    source: Any
    source_rows: np.ndarray

    @property
    def n_rows(self) -> int:
        return len(self.source_rows)

    @property
    def n_columns(self) -> int:
        return int(self.numbers.shape[1] + self.categories.shape[1])

    @property
    def original(self) -> Any:
        """These rows in the form that the user gave."""
        return take_rows(self.source, self.source_rows)

    def take(self, rows: Any) -> Features:
        return Features(
            self.numbers[rows],
            self.categories[rows],
            self.category_sizes,
            self.source,
            self.source_rows[rows],
        )


@dataclass(frozen=True)
class Column:
    """How to encode one column that is not a plain number."""

    position: int
    kind: str  # "category", "time", "text" or "vector"
    levels: tuple[str, ...] = ()
    origin: float = 0.0
    width: int = 0


@dataclass(frozen=True)
class Encoder:
    number_positions: np.ndarray
    origins: np.ndarray
    others: list[Column]

    @classmethod
    def fit(cls, table: Any) -> Encoder:
        frame = as_frame(table)
        is_number = [_is_number(frame, j, dtype) for j, dtype in enumerate(frame.dtypes)]
        positions = np.flatnonzero(is_number)
        sample = _floats(frame.iloc[:: max(1, len(frame) // 1000)], positions)
        sample[~np.isfinite(sample)] = np.nan
        low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
        # Float32 would blur a timestamp or serial number, so those are moved near 0.
        origins = np.where(np.abs(low) > 1000 * (high - low), low, 0.0)
        others = [_plan(frame.iloc[:, j], j) for j, number in enumerate(is_number) if not number]
        return cls(positions, origins, [column for column in others if column is not None])

    def __call__(self, table: Any) -> Features:
        frame, plain = as_frame(table), len(self.number_positions)
        width = plain + sum(column.width for column in self.others)
        check_feature_size(len(frame), width)
        numbers = np.empty((len(frame), width), dtype=np.float32)
        for block in blocks(len(frame), plain):
            values = _floats(frame.iloc[block], self.number_positions) - self.origins
            numbers[block, :plain] = np.clip(values, -_LARGEST, _LARGEST, out=values)
        start, codes, sizes = plain, [], []
        for column in self.others:
            series = frame.iloc[:, column.position]
            if column.kind == "category":
                codes.append(category_codes(series, column.levels))
                sizes.append(len(column.levels) + 1)
            else:
                values = np.clip(_EXPANDERS[column.kind](series, column), -_LARGEST, _LARGEST)
                numbers[:, start : start + column.width] = values
                start += column.width
        categories = np.array(codes, dtype=np.uint8).reshape(len(codes), len(frame)).T
        return Features(numbers, categories, np.array(sizes, int), table, np.arange(len(frame)))


def encode_features(table: Any) -> Features:
    if not sparse.issparse(table):
        return Encoder.fit(table)(table)
    n_rows, n_columns = table.shape
    no_codes, no_sizes = np.zeros((n_rows, 0), np.uint8), np.zeros(0, int)
    if n_columns <= _MAX_NARROW_COLUMNS or n_rows * n_columns <= _MAX_DENSE_CELLS:
        numbers = encode_features(table.toarray()).numbers
    else:
        numbers = sparse.csr_matrix(table, dtype=float, copy=True)
        numbers.data = np.clip(np.nan_to_num(numbers.data), -1e15, 1e15)
        numbers = numbers.astype(np.float32)
    return Features(numbers, no_codes, no_sizes, table, np.arange(n_rows))


def as_table(X: Any, n_rows: int) -> Any:
    """A data frame, an array or a CSR matrix with one row per label."""
    if X is None:
        return np.zeros((n_rows, 0))
    if sparse.issparse(X):
        table = X.tocsr()
    elif isinstance(X, pd.Series | dict):
        table = pd.DataFrame(X)
    elif hasattr(X, "to_pandas"):
        table = pd.DataFrame(X.to_pandas())
    elif isinstance(X, pd.DataFrame):
        table = X
    elif isinstance(X, list) and X and isinstance(X[0], dict):
        table = pd.DataFrame(X)
    else:
        table = np.asarray(X)
        if table.dtype.kind in "US" and isinstance(X, list):  # keep numbers beside text numbers
            table = np.asarray(X, dtype=object)
    found = table.shape[0] if table.ndim else 0
    if found != n_rows:
        raise GofError(
            f"The features have {found:,} rows but there are {n_rows:,} labels. "
            "Pass one row of features per label, or None for no features."
        )
    return table


def as_frame(table: Any) -> pd.DataFrame:
    """A dense table with named columns; an array's are x0, x1, ..."""
    if isinstance(table, pd.DataFrame):
        return table
    if table.dtype.names:
        return pd.DataFrame(table)
    flat = table.reshape(len(table), int(np.prod(table.shape[1:])))
    return pd.DataFrame(flat, columns=[f"x{j}" for j in range(flat.shape[1])], copy=False)


def take_rows(table: Any, rows: Any) -> Any:
    return table.iloc[rows] if isinstance(table, pd.DataFrame) else table[rows]


def require_columns(available: Sequence[Any], wanted: Sequence[Any], role: str) -> None:
    present = set(available)
    missing = [name for name in wanted if name not in present]
    if missing:
        raise GofError(
            f"Cannot find {examples(missing)}, needed as {role}."
            f"{suggestion(missing[0], available)} The columns are {examples(available, 20)}."
        )


def levels_of(series: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes and level names, in order of appearance. Missing values are the level ""."""
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):  # lists and maps cannot be hashed
        codes, distinct = pd.factorize(series.astype(object).map(str, na_action="ignore"))
    names = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in distinct]
    renumbered, unique_names = pd.factorize(np.array([*names, ""], dtype=object))
    return renumbered[codes], list(unique_names)


def _as_times(series: pd.Series) -> pd.Series:
    return pd.to_datetime(series, errors="coerce", utc=True, format="ISO8601")


def _is_number(frame: pd.DataFrame, position: int, dtype: Any) -> bool:
    if pd.api.types.is_object_dtype(dtype):
        values = frame.iloc[:, position].dropna()
        return pd.api.types.infer_dtype(values) in _NUMBER_KINDS
    return pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_bool_dtype(dtype)


def _floats(frame: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
    chosen = frame if len(positions) == frame.shape[1] else frame.iloc[:, positions]
    if all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(chosen.dtypes)):
        return chosen.to_numpy(dtype=float, copy=True)
    columns = [series.to_numpy(dtype=float, na_value=np.nan) for _, series in chosen.items()]
    return np.column_stack(columns)


def _plan(series: pd.Series, position: int) -> Column | None:
    present = series.dropna()
    if present.empty:
        return None
    head = present.iloc[:200]
    if not isinstance(series.dtype, pd.CategoricalDtype):
        if _is_time(head):
            return Column(position, "time", origin=float(seconds_of(head).iloc[0]), width=3)
        shapes = {_vector_size(cell) for cell in head}
        if len(shapes) == 1 and (size := shapes.pop()):
            return Column(position, "vector", width=size)
    codes, names = levels_of(series)
    counts = np.bincount(codes, minlength=len(names))
    common = [k for k in np.argsort(-counts, kind="stable")[:_MAX_LEVELS] if counts[k] > 2]
    is_varied = sum(counts[k] for k in common if names[k]) < len(present) / 2
    if (
        is_varied
        and np.mean([" " in str(cell).strip() or not str(cell).isascii() for cell in head]) > 0.5
    ):
        return Column(position, "text", width=_TEXT_BUCKETS + 1)
    # A column of identifiers has no common level, and nothing to learn from.
    return Column(position, "category", tuple(names[k] for k in common)) if common else None


def _is_time(values: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(values.astype(object))
    if kind == "string":
        looks_iso = values.astype(str).str.match(r"\d{4}-\d\d-\d\d").all()
        return bool(looks_iso and _as_times(values).notna().all())
    return kind in ("datetime", "datetime64", "date", "timedelta", "timedelta64", "period")


def seconds_of(series: pd.Series) -> pd.Series:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if pd.api.types.infer_dtype(series.dropna().iloc[:5].astype(object)).startswith("timedelta"):
        return pd.to_timedelta(series.astype(object)).dt.total_seconds()
    if not pd.api.types.is_datetime64_any_dtype(series) or isinstance(series.dtype, pd.ArrowDtype):
        series = series.astype(object)
    return (_as_times(series) - pd.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds()


def category_codes(series: pd.Series, levels: tuple[str, ...]) -> np.ndarray:
    codes, names = levels_of(series)
    known = {level: code for code, level in enumerate(levels)}
    return np.array([known.get(name, len(levels)) for name in names], dtype=np.uint8)[codes]


def _expand_time(series: pd.Series, column: Column) -> np.ndarray:
    """The moment itself, the day of the week and the hour."""
    seconds = seconds_of(series).to_numpy(dtype=float, na_value=np.nan)
    return np.column_stack([seconds - column.origin, (seconds // 86400 + 3) % 7, seconds % 86400])


def _expand_text(series: pd.Series, column: Column) -> np.ndarray:
    """Hashed words, and the length."""
    from sklearn.feature_extraction.text import HashingVectorizer

    codes, texts = levels_of(series)
    hasher = HashingVectorizer(
        n_features=_TEXT_BUCKETS, binary=True, norm=None, token_pattern=r"\w+", dtype=np.float32
    )
    lengths = np.array([[len(text)] for text in texts], dtype=np.float32)
    return np.hstack([hasher.transform(texts).toarray(), lengths])[codes]


def _expand_vector(series: pd.Series, column: Column) -> np.ndarray:
    gap = np.full(column.width, np.nan)

    def cells() -> Iterator[np.ndarray]:
        for cell in series:
            yield np.ravel(cell) if _vector_size(cell) == column.width else gap

    return np.array(list(cells()), dtype=float).reshape(len(series), column.width)


def _vector_size(cell: Any) -> int:
    if not isinstance(cell, list | tuple | np.ndarray):
        return 0
    try:
        values = np.asarray(cell)
    except ValueError:  # ragged
        return 0
    return values.size if values.dtype.kind in "biuf" else 0


_EXPANDERS = {"time": _expand_time, "text": _expand_text, "vector": _expand_vector}

"""Write two tables' versions of a column as numbers that are equal where the cells are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..features.columns import as_numbers, seconds_of, time_format
from ..features.dates import ISO
from .digests import hashes_across, rounded

_HEAD_ROWS = 1000  # that tell a column's kind
_FEWEST_VALUES = 5  # with fewer, round numbers may be chance
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_READ_AS_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "None", "null", "NULL", "<NA>"]  # in CSV
_TRUTH_VALUES = {"True": 1, "true": 1, "TRUE": 1, "False": 0, "false": 0, "FALSE": 0}


@dataclass(frozen=True)
class SharedColumn:
    """A column that the holdout and the training rows both have, and how to compare its cells."""

    holdout: pd.Series
    training: pd.Series
    kind: str  # "number", "single" (precision), "time" or "text"
    decimals: int | None = None  # to which one table has rounded the numbers

    @classmethod
    def of(cls, holdout: pd.Series, training: pd.Series) -> SharedColumn:
        """Pair the two versions, and choose a kind in which both can be written."""
        kinds = {_kind(holdout), _kind(training)}
        kind = next(kind for kind in ("time", "single", "number", "text") if kind in kinds)
        return cls(holdout, training, kind, _common_decimals(holdout, training))

    def numbers(self, cells: pd.Series) -> np.ndarray:
        """Return a float for each of these cells of either table, and NaN for a missing one."""
        if cells.dtype.kind in "biufM":
            return self._numbers(cells)
        try:
            codes, distinct = pd.factorize(cells)
        except (TypeError, NotImplementedError):  # lists and maps cannot be hashed
            return _hashed(cells)
        levels = pd.Series(np.asarray(distinct, dtype=object), dtype=object)
        return np.r_[self._numbers(levels.mask(levels.isin(_READ_AS_MISSING))), np.nan][codes]

    def candidates(self, rows: np.ndarray) -> np.ndarray:
        """Drop the training rows whose text is not in the holdout, which is quicker than a hash."""
        kinds = {pd.api.types.infer_dtype(cells) for cells in (self.holdout, self.training)}
        if kinds != {"string"}:
            return rows
        return rows[self.training.isin(self.holdout).to_numpy(bool)[rows]]

    def _numbers(self, cells: pd.Series) -> np.ndarray:
        if self.kind == "text":
            return _hashed(cells)
        if self.kind == "time":
            form = time_format(cells.dropna())
            seconds = seconds_of(cells, form.pattern if form else ISO)
            return np.rint(1000 * seconds.to_numpy(float, na_value=np.nan))
        if cells.dtype == object:
            cells = cells.map(lambda cell: _TRUTH_VALUES.get(cell, cell))
        values = as_numbers(cells).to_numpy()
        if cells.dtype.kind in "biu" and self.kind == "number":
            return values
        if self.decimals is not None:
            values = values.round(self.decimals)
        with np.errstate(over="ignore"):
            values = values.astype(np.float32) if self.kind == "single" else rounded(values)
        values = np.where(np.isnan(values), np.nan, values.astype(float) + 0.0)  # -0.0 becomes 0.0
        if cells.dtype == object:  # a word among numbers is not a missing value
            is_word = np.isnan(values) & cells.notna().to_numpy()
            values[is_word] = _hashed(cells[is_word])
        return values


def shared_columns(holdout: pd.DataFrame, training: pd.DataFrame) -> list[SharedColumn]:
    """Return the columns that both tables have, in the order of their names."""
    first, second = ({str(name): cells for name, cells in t.items()} for t in (holdout, training))
    return [SharedColumn.of(first[name], second[name]) for name in sorted(first.keys() & second)]


def _kind(cells: pd.Series) -> str:
    """Return "single", "number", "time" or "text" for one table's version of a column."""
    if str(cells.dtype).lower() in ("float32", "float[pyarrow]"):
        return "single"
    if cells.dtype.kind in "biuf":
        return "number"
    kind = pd.api.types.infer_dtype(cells.iloc[:_HEAD_ROWS].dropna().astype(object))
    if cells.dtype.kind in "Mm" or kind.startswith(("date", "timedelta", "period")):
        return "time"
    return "number" if kind in _NUMBER_KINDS else "text"


def _common_decimals(*versions: pd.Series) -> int | None:
    """Return the decimals to which one version of a column is rounded, if the other has more."""
    if not all(cells.dtype.kind in "iuf" for cells in versions):
        return None
    counts = []
    for cells in versions:
        values = as_numbers(cells.iloc[:_HEAD_ROWS]).to_numpy()
        values = np.unique(values[np.isfinite(values)])
        if len(values) < _FEWEST_VALUES:
            return None
        is_rounded = (np.allclose(values, values.round(d), rtol=2e-7, atol=0) for d in range(7))
        counts.append(next((d for d, holds in enumerate(is_rounded) if holds), 7))
    return min(counts) if min(counts) < max(counts) else None


def _hashed(cells: pd.Series) -> np.ndarray:
    """Return each cell's hash as a float, and NaN for a missing cell."""
    bits = hashes_across([cells], len(cells)) >> np.uint64(11)  # as many as a float holds
    return np.where(cells.isna(), np.nan, bits.astype(float))

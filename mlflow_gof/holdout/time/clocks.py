"""Columns that say when a row happened, as numbers that put the rows in order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...features.columns import as_numbers, seconds_of, time_format

DAY = 86_400
_YEAR_AND_PART = r"^\s*((?:19|20)\d\d)\s*(?:[-/ ]?[WwQqMm]|[-/])(\d\d?)\s*$"  # 2024-03, 2024-W07
_EPOCH_SECONDS = (5e8, 4e9)  # 1985 to 2096
# The cells that are read to recognise a column (a cost cap), and the share of them that must parse,
# which allows for a few bad ones.
_HEAD = 200
_READABLE = 0.9


@dataclass(frozen=True)
class Clock:
    """How one column encodes the time. "date", "epoch" and "digits" give days since 1970."""

    column: Any
    kind: str  # "date", "epoch", "digits", "year and part", "ordered" or "number"
    pattern: str | None = None

    @classmethod
    def of_dates(cls, column: pd.Series) -> Clock | None:
        """``None`` unless its values alone show that it holds dates."""
        if column.dtype.kind in "iuf":
            head = column.iloc[:_HEAD].dropna()
            is_digits = len(head) and head.between(19_000_101, 21_001_231).all()
            clock = cls(column.name, "digits") if is_digits else None
        elif column.dtype.kind in "bm" or not len(present := column.dropna()):
            return None
        elif form := time_format(present):
            clock = cls(column.name, "date", form.pattern)
        else:
            clock = cls(column.name, "year and part")
        return clock if clock and clock._reads(column.iloc[:_HEAD].dropna()) else None

    @classmethod
    def of_named(cls, column: pd.Series) -> Clock | None:
        """For a column that is known to hold the time, so that any order will do."""
        if clock := cls.of_dates(column):
            return clock
        if getattr(column.dtype, "ordered", False):
            return cls(column.name, "ordered")
        if column.dtype.kind == "m":
            return cls(column.name, "date", "")
        numbers = as_numbers(column).dropna()
        low, high = _EPOCH_SECONDS
        if len(numbers) and any((numbers / unit).between(low, high).all() for unit in (1, 1e3)):
            return cls(column.name, "epoch")
        return cls(column.name, "number") if len(numbers) else None

    @property
    def counts_days(self) -> bool:
        return self.kind in ("date", "epoch", "digits")

    def read(self, column: pd.Series) -> np.ndarray:
        """The times, of shape (rows,), with NaN for a cell that is missing or unreadable."""
        if self.kind == "date":
            values = seconds_of(column, self.pattern or "") // DAY
        elif self.kind == "ordered":
            values = column.cat.codes.where(column.notna())
        elif self.kind == "year and part":
            parts = column.astype(str).str.extract(_YEAR_AND_PART).astype(float)
            values = parts[0] * 100 + parts[1]
        else:
            values = as_numbers(column).replace([np.inf, -np.inf], np.nan)
        if self.kind == "epoch":
            values = values.where(values <= _EPOCH_SECONDS[1], values / 1e3) // DAY
        if self.kind == "digits":
            parts = {"year": values // 10_000, "month": values // 100 % 100, "day": values % 100}
            dates = pd.to_datetime(pd.DataFrame(parts).reset_index(drop=True), errors="coerce")
            values = seconds_of(dates, "") // DAY
        return values.to_numpy(dtype=float, na_value=np.nan)

    def _reads(self, cells: pd.Series) -> bool:
        return bool(len(cells) and np.isfinite(self.read(cells)).mean() >= _READABLE)


def date_clocks(table: Any) -> list[Clock]:
    """A clock for each column whose values show that it holds dates."""
    if not isinstance(table, pd.DataFrame):
        return []
    # Only a number of eight digits can be a date, which spares a look at each of many columns.
    is_plain = np.array([isinstance(t, np.dtype) and t.kind in "biuf" for t in table.dtypes], bool)
    is_candidate = ~is_plain
    is_candidate[is_plain] = table.iloc[:1, is_plain].to_numpy(float)[0] > 19_000_000
    is_candidate &= ~table.columns.duplicated(keep=False)
    found = (Clock.of_dates(table.iloc[:, j]) for j in np.flatnonzero(is_candidate))
    return [clock for clock in found if clock]

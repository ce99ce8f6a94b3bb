"""Find the columns that may say when a row happened, and read them as numbers in order.

The evaluator, the jobs, the monitor and Spark all find and read time here. Whether such a column
*is* the time is decided by ``timeline``.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...features.columns import as_numbers, seconds_of, time_format
from ...features.dates import DAY_FIRST, MONTH_FIRST, parse_dates, words_of

DAY = 86_400
_YEAR_AND_PART = r"^\s*((?:19|20)\d\d)\s*(?:[-/ ]?[WwQqMm]|[-/])(\d\d?)\s*$"  # 2024-03, 2024-W07
# 1985 to 2096. Milli-, micro- and nanoseconds cannot be mistaken for these.
_EPOCH_SECONDS = (5e8, 4e9)
# What databases and spreadsheets write for "no date", in days since 1970: 1753-01-01, 1899-12-30,
# 1899-12-31 and 1900-01-01; any year before 1600; and 2099 or later.
_PLACEHOLDERS, _FIRST_REAL, _LAST_REAL = (-79_257, -25_569, -25_568, -25_567), -135_140, 47_116
# The cells that are read to recognise a column (a cost cap), and the share of them that must parse,
# which allows for a few bad ones.
_HEAD = 200
_READABLE = 0.9
# A number with no telling name is an epoch only within this many days. Amounts and IDs range wider.
_LONGEST_UNNAMED = 3650
_TIME_WORDS = {"time", "timestamp", "ts", "date", "datetime", "dt", "epoch", "unix", "at", "when"}
# A name such as `week` or `pan_day_number`. A plural, or a word such as `of`, makes it a duration
# or a place in a cycle.
_NUMBERED = re.compile(
    r"(?!.*\b(?:of|per|in|since|is)\b)"
    r"(?:.* )?(day|week|month|period)(?: (?:n|no|nr|num|number|id|idx|index|key))?"
)
_CYCLES = {"day": 7, "month": 12}  # values up to these are weekdays and months of the year


@dataclass(frozen=True)
class Clock:
    """How one column encodes the time. "date", "epoch" and "digits" give days since 1970."""

    column: Any
    kind: str  # or "duration", "year and part", "ordered" or "number"
    pattern: str | None = None

    @classmethod
    def found_in(cls, column: pd.Series) -> Clock | None:
        """Return the column's clock if its values, or for a number its name, suggest a time."""
        if column.dtype.kind in "bm" or not len(present := column.dropna()):
            return None
        head = present.iloc[:_HEAD]
        if column.dtype.kind in "iuf":
            return cls._of_numbers(column.name, head, present)
        if form := time_format(present):
            return cls(column.name, "date", form.pattern)
        clock = cls(column.name, "year and part")
        return clock if clock._reads(head) else None

    @classmethod
    def of_named(cls, column: pd.Series) -> Clock | None:
        """Return the clock of a column that is known to hold the time, or ``None`` if unreadable.

        Any values that have an order will do.
        """
        if clock := cls.found_in(column):
            return clock
        if getattr(column.dtype, "ordered", False):
            return cls(column.name, "ordered")
        if column.dtype.kind == "m":
            return cls(column.name, "duration")
        numbers, epoch = as_numbers(column).dropna(), cls(column.name, "epoch")
        if epoch._reads(numbers):
            return epoch
        return cls(column.name, "number") if len(numbers) else None

    @classmethod
    def _of_numbers(cls, name: Any, head: pd.Series, present: pd.Series) -> Clock | None:
        """Return the clock of numbers like 20240131, of Unix times, or of a named day or week.

        ``present`` has the column's cells that are not missing, and ``head`` the first of those.
        """
        digits, epoch, words = cls(name, "digits"), cls(name, "epoch"), words_of(name)
        if 19_000_101 <= head.median() <= 99_991_231 and digits._reads(head):
            return digits
        if head.median() >= _EPOCH_SECONDS[0] and epoch._reads(head):
            days = epoch.read(head)
            is_narrow = np.nanmax(days) - np.nanmin(days) < _LONGEST_UNNAMED
            return epoch if is_narrow or epoch.is_named_as_time else None
        numbered = _NUMBERED.fullmatch(words)
        if numbered and not (head % 1).any() and present.max() > _CYCLES.get(numbered[1], 0):
            return cls(name, "number")
        return None

    @property
    def counts_days(self) -> bool:
        return self.kind in ("date", "epoch", "digits", "duration")

    @property
    def is_named_as_time(self) -> bool:
        return bool(_TIME_WORDS & set(words_of(self.column).split()))

    def orders_batches(self, column: pd.Series) -> bool:
        """Return whether these values reliably put one batch after another."""
        if self.pattern not in (DAY_FIRST, MONTH_FIRST):
            return self.kind != "ordered"
        # The day and the month could be exchanged, unless one of them shows which it is.
        has_month_names = column.astype(str).str.match(r"(?i).{0,12}[a-z]{3}").any()
        return bool(has_month_names or parse_dates(column, self.pattern).dt.day.max() > 12)

    def read(self, column: pd.Series) -> np.ndarray:
        """Return the (rows,) times, with NaN for a missing, unreadable or placeholder one."""
        if self.kind in ("date", "duration"):
            values = seconds_of(column, self.pattern or "") // DAY
        elif self.kind == "ordered":
            values = column.cat.codes.where(column.notna())
        elif self.kind == "year and part":
            parts = column.astype(str).str.extract(_YEAR_AND_PART).astype(float)
            values = parts[0] * 100 + parts[1]
        else:
            values = as_numbers(column).replace([np.inf, -np.inf], np.nan)
        if self.kind == "epoch":
            for _ in range(3):
                values = values.where(values <= _EPOCH_SECONDS[1], values / 1e3)
            values = values.where(values.between(*_EPOCH_SECONDS)) // DAY
        if self.kind == "digits":
            values = values.where(values.between(17_000_101, 22_001_231))
            parts = {"year": values // 10_000, "month": values // 100 % 100, "day": values % 100}
            dates = pd.to_datetime(pd.DataFrame(parts).reset_index(drop=True), errors="coerce")
            values = seconds_of(dates, "") // DAY
        if self.kind in ("date", "digits"):
            values = values.where(
                values.between(_FIRST_REAL, _LAST_REAL) & ~values.isin(_PLACEHOLDERS)
            )
        return values.to_numpy(dtype=float, na_value=np.nan)

    def _reads(self, cells: pd.Series) -> bool:
        """Return whether this clock can read nearly all of the cells."""
        return bool(len(cells) and np.isfinite(self.read(cells)).mean() >= _READABLE)


def find_clocks(table: Any) -> list[Clock]:
    """Return a clock for each column that may hold the time."""
    if not isinstance(table, pd.DataFrame):
        return []
    # A plain number needs a telling name or eight digits, which spares a look at each of many.
    is_plain = np.array([isinstance(t, np.dtype) and t.kind in "biuf" for t in table.dtypes], bool)
    is_named = np.array([bool(_NUMBERED.fullmatch(words_of(name))) for name in table.columns], bool)
    is_candidate = is_named | ~is_plain
    is_candidate[is_plain] |= (table.iloc[:20, is_plain].to_numpy(float) > 19_000_000).any(axis=0)
    is_candidate &= ~table.columns.duplicated(keep=False)
    clocks = filter(None, (Clock.found_in(table.iloc[:, j]) for j in np.flatnonzero(is_candidate)))
    return [clock for clock in clocks if not _is_day_of_month(clock, table)]


def _is_day_of_month(clock: Clock, table: pd.DataFrame) -> bool:
    """Return whether the clock is a day number of at most 31 in a table that also has a month."""
    if clock.kind != "number" or "day" not in words_of(clock.column):
        return False
    has_month = any("month" in words_of(name) for name in table.columns)
    return has_month and table[clock.column].max() <= 31

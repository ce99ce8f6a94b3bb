"""What a series takes as its time. Its first batch settles that for life."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options, json_value
from ..data.frames import require_columns
from ..errors import GofError
from ..features.columns import time_format
from ..features.dates import DAY_FIRST, MONTH_FIRST, parse_dates
from ..holdout.cases import read_times
from ..holdout.holdout import Holdout
from ..holdout.time.clocks import Clock
from ..holdout.time.timeline import Times

NEW_SERIES = 'start a new series with series="a-new-name" (--series)'
_LONGEST_BATCH = 100  # days; dates that span more and do not swing are such as birthdays


@dataclass(frozen=True)
class Timing:
    by: str = "rows"  # independent ones; or a period is each "batch", or by "column" or "array"
    column: Any = None
    pattern: str | None = None  # of dates in text, which one day's batch may not show
    is_found: bool = False

    @classmethod
    def chosen(cls, options: Options, rows: pd.DataFrame, holdout: Holdout) -> Timing:
        if isinstance(options.time, bool):
            return cls("batch" if options.time else "rows")
        if options.time is not None and options.time_column is None:
            return cls("array")
        clock = holdout.timeline.clock if holdout.timeline else _likeliest_clock(rows, options)
        if clock is None:
            return cls()
        if clock.kind == "ordered" or _is_ambiguous(rows[clock.column]):
            # Such a column cannot be trusted to put one batch after another.
            return cls("batch", json_value(clock.column), is_found=options.time is None)
        return cls("column", json_value(clock.column), clock.pattern, options.time is None)

    def check(self, options: Options) -> None:
        if options.time is None:
            fits = self.by != "array"
        elif isinstance(options.time, bool):
            fits = self.by == ("batch" if options.time else "rows")
        else:
            fits = (
                self.by == "array"
                if options.time_column is None
                else options.time_column == self.column
            )
        if not fits:
            began = {"rows": "time=False", "batch": "time=True", "array": "an array as time"}
            raise GofError(
                f"This series began with {began.get(self.by, f'time={self.column!r}')}, and its "
                f"evidence holds for that alone. Pass the same, or {NEW_SERIES}."
            )

    def for_the_batch_alone(self, options: Options, is_overdispersed: bool) -> Options:
        """One day's rows cannot show that days swing, but the series' can."""
        is_known = self.by == "column" and (is_overdispersed or not self.is_found)
        return replace(options, time=self.column) if is_known else options

    def times(self, rows: pd.DataFrame, options: Options, number: int) -> np.ndarray | None:
        if self.by in ("rows", "batch"):
            return None if self.by == "rows" else np.full(len(rows), float(number))
        if self.by == "array":
            times = read_times(rows, options)
        else:
            require_columns(list(rows.columns), [self.column], "the series' time")
            column = rows[self.column]
            known = Clock(self.column, "date", self.pattern) if _is_ambiguous(column) else None
            times = Times.read(column, known)
        assert times is not None
        # A stray date far ahead would make every later batch look late.
        return np.minimum(times.values, np.quantile(times.values, 0.99, method="higher"))


def _likeliest_clock(rows: pd.DataFrame, options: Options) -> Clock | None:
    """A batch covers a short time, so the date that varies least in it."""
    spans = {
        times.clock: np.ptp(np.quantile(times.values, [0.05, 0.95]))
        for times in Times.in_dates(rows)
        if times.clock and times.clock.column not in options.row_columns
    }
    clock = min(spans, key=spans.__getitem__, default=None)
    return clock if clock and spans[clock] <= _LONGEST_BATCH else None


def _is_ambiguous(column: pd.Series) -> bool:
    """Whether its dates could be read with the day and the month exchanged."""
    form = time_format(column.dropna())
    if form is None or form.pattern not in (DAY_FIRST, MONTH_FIRST):
        return False
    has_month_names = column.astype(str).str.match(r"(?i).{0,12}[a-z]{3}").any()
    return not has_month_names and bool(parse_dates(column, form.pattern).dt.day.max() <= 12)

"""Columns that only tell when a row happened. From those, a fit would learn period effects.

The rules, in ``_follows``, are this project's own heuristics.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...features.columns import as_numbers, is_number, level_codes
from .clocks import find_clocks
from .timeline import Timeline

FOLLOWS_TIME = "only tells when the row happened"
# Cost caps.
_SAMPLE_ROWS = 5000
_MOST_COLUMNS = 2000
# The thresholds of _follows. Looser ones would drop real features that have a trend. This is the
# rank correlation with the time.
_IN_STEP = 0.9
# A number with more distinct values is not examined level by level.
_FEW_LEVELS = 100
# The levels' summed spans over the table's span. Above 1, it lets neighbours share a period.
_OVERLAP = 1.1


def date_columns(table: Any) -> list[Any]:
    """Return the columns that hold a date in any spelling, as opposed to a day or week number."""
    return [clock.column for clock in find_clocks(table) if clock.kind != "number"]


def columns_in_step(
    table: Any, periods: np.ndarray | None, timeline: Timeline | None, trusted: list[Any]
) -> tuple[list[Any], list[Any]]:
    """Return the columns to leave out, and the dates of which only the weekday and hour are used.

    ``periods`` has shape (rows,). A ``trusted`` column is kept unless it is a date or the time
    itself.
    """
    if timeline is None or periods is None or not isinstance(table, pd.DataFrame):
        return [], []
    rows = np.random.default_rng(0).permutation(len(table))[:_SAMPLE_ROWS]
    sample, order = table.iloc[rows, :_MOST_COLUMNS], periods[rows]
    clocks = {clock.column: clock for clock in find_clocks(sample)}
    left_out: list[Any] = []
    cyclic: list[Any] = []
    for name, column in sample.items():
        clock, is_time = clocks.get(name), name == timeline.periods.column
        if clock is not None:
            column = pd.Series(clock.read(column))
        if not is_time and ((name in trusted and clock is None) or not _follows(column, order)):
            continue
        has_weekdays = clock and clock.kind == "date" and timeline.periods.unit == "days"
        (cyclic if has_weekdays else left_out).append(name)
    return left_out, cyclic


def _follows(column: pd.Series, periods: np.ndarray) -> bool:
    """Return whether the column is nearly monotone in ``periods``, or its levels do not recur.

    A serial number is the first kind, and the name of the month within one year is the second.
    ``periods`` has shape (rows,).
    """
    if not np.ptp(periods):
        return False
    if is_number(column):
        values = as_numbers(column).to_numpy()
        is_there = ~np.isnan(values)
        pair = pd.DataFrame({"value": values[is_there], "period": periods[is_there]})
        if is_there.mean() > 0.5 and abs(pair.corr("spearman").iloc[0, 1]) >= _IN_STEP:
            return True
        if pair["value"].nunique() > _FEW_LEVELS:
            return False
    spans = pd.Series(periods).groupby(level_codes(column)).agg(["min", "max", "size"])
    lengths = spans["max"] - spans["min"] + 1
    has_levels = 1 < len(spans) <= len(periods) / 10
    return bool(has_levels and lengths.sum() <= _OVERLAP * (np.ptp(periods) + 1))

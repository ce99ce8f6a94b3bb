"""With rows in time, a column that tells where in the table a row lies could only learn luck."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...features.columns import as_numbers, is_number, levels_of
from .clocks import date_clocks
from .timeline import Timeline

FOLLOWS_TIME = "only tells when the row happened"
_SAMPLE_ROWS = 5000
_MOST_COLUMNS = 2000
_IN_STEP = 0.9  # rank correlation with the time
_FEW_LEVELS = 100
_OVERLAP = 1.1  # the levels' spans, summed, over the table's


def columns_in_step(
    table: Any, periods: np.ndarray | None, timeline: Timeline | None, vouched: list[Any]
) -> tuple[list[Any], list[Any]]:
    """Those to leave out, and the dates of which only the weekday and the hour are to be used."""
    if timeline is None or periods is None or not isinstance(table, pd.DataFrame):
        return [], []
    rows = np.random.default_rng(0).permutation(len(table))[:_SAMPLE_ROWS]
    sample, order = table.iloc[rows, :_MOST_COLUMNS], periods[rows]
    clocks = {clock.column: clock for clock in date_clocks(sample)}
    left_out: list[Any] = []
    cyclic: list[Any] = []
    for name, column in sample.items():
        clock, is_time = clocks.get(name), name == timeline.periods.column
        if clock is not None:
            column = pd.Series(clock.read(column))
        if not is_time and ((name in vouched and clock is None) or not _follows(column, order)):
            continue
        has_weekdays = clock and clock.kind == "date" and timeline.periods.unit == "days"
        (cyclic if has_weekdays else left_out).append(name)
    return left_out, cyclic


def _follows(column: pd.Series, periods: np.ndarray) -> bool:
    """A serial number rises with time. A month's name does not, but none of its values returns."""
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
    spans = pd.Series(periods).groupby(levels_of(column)[0]).agg(["min", "max", "size"])
    lengths = spans["max"] - spans["min"] + 1
    has_levels = 1 < len(spans) <= len(periods) / 10
    return bool(has_levels and lengths.sum() <= _OVERLAP * (np.ptp(periods) + 1))

"""Whether a table's rows are in time, and which period each is in.

A date is taken as the time if the model's residuals are overdispersed over its values (see
``overdispersion``), with a Bonferroni correction over the events and the candidate dates.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...config import Options
from ...errors import GofError, examples
from ...stats.units import Units
from .clocks import Clock, find_clocks
from .overdispersion import SumsByPeriod, overdispersion_p_value, starts_of_runs
from .periods import Periods

# A bound on the chance that independent rows are taken to be in time, which costs power. A lower
# one misses more period effects.
_OVERDISPERSION_LEVEL = 0.02
# The share of rows that may lack a time. They join the last period, and so distort it.
_MOST_MISSING = 0.1
# A date this many days, and this many interquartile ranges, from the median is a placeholder such
# as 1970-01-01.
_STRAY_DAYS = 3650
_STRAY_RANGES = 10
# More periods than this are merged into about _MERGED_PERIODS. Fewer give fewer degrees of freedom,
# but finer ones could split one day's effect into many that look independent.
_MOST_PERIODS = 128
_MERGED_PERIODS = 48
# A period is joined to its neighbours if it has fewer rows than this, or under _THIN of the size of
# the average row's period.
_FEWEST_ROWS = 4
_THIN = 0.1
# The range of gaps, in days, for each name. Days allow for a long weekend.
_UNITS = {
    "days": (1, 4),
    "weeks": (6, 8),
    "months": (27, 32),
    "quarters": (88, 93),
    "years": (364, 367),
}


@dataclass(frozen=True)
class Times:
    """When each row happened, of shape (rows,). ``clock`` is ``None`` for the table's own order."""

    values: np.ndarray
    clock: Clock | None = None
    is_known: np.ndarray | None = None  # the few rows with no time are put last

    @classmethod
    def read(cls, column: pd.Series, clock: Clock | None = None) -> Times:
        """Read a column that is known to hold the time. Raise if too many rows have none."""
        clock = clock or Clock.of_named(column)
        values = np.full(len(column), np.nan) if clock is None else _without_strays(column, clock)
        if (is_missing := np.isnan(values)).mean() > _MOST_MISSING:
            name = "" if column.name is None else f" ({column.name!r})"
            raise GofError(
                f"time{name} is missing or unreadable in {is_missing.sum():,} of {len(values):,} "
                f"rows, such as {examples(column[is_missing][:2])}. Give each row a date, or a "
                "number that rises with time."
            )
        return cls(np.where(is_missing, np.nanmax(values), values), clock, ~is_missing)

    @classmethod
    def found_in(cls, table: Any, options: Options) -> list[Times]:
        """Read each column that may hold the time, and has one for nearly every row."""
        candidates = []
        for clock in find_clocks(table):
            if clock.column not in (*options.row_columns, *options.prediction_names):
                with suppress(GofError):
                    candidates.append(cls.read(table[clock.column], clock))
        return candidates

    def take(self, rows: Any) -> Times:
        is_known = None if self.is_known is None else self.is_known[rows]
        return Times(self.values[rows], self.clock, is_known)

    def unit(self) -> str:
        """Return a name for the usual gap between the times, such as "days" or "weeks"."""
        if self.clock is None or not self.clock.counts_days:
            return "periods"
        gaps = np.diff(np.unique(self.values))
        gap = np.quantile(gaps, 0.25, method="lower") if len(gaps) else 1
        return next((unit for unit, (low, high) in _UNITS.items() if low <= gap <= high), "dates")


@dataclass(frozen=True)
class Timeline:
    """A division of time into periods."""

    clock: Clock | None
    cuts: np.ndarray  # the time at which each period but the first begins
    periods: Periods

    @classmethod
    def of(cls, times: Times, *, is_found: bool = False) -> Timeline:
        """Make a period of each distinct time, and merge periods that are too thin or too many."""
        distinct, sizes = np.unique(times.values, return_counts=True)
        fewest = max(_FEWEST_ROWS, _THIN * (sizes @ sizes) / sizes.sum())
        starts = starts_of_runs(sizes, fewest)
        if len(starts) > _MOST_PERIODS:
            starts = starts_of_runs(sizes, sizes.sum() / _MERGED_PERIODS)
        unit = times.unit()
        count = len(starts) if unit == "periods" else len(distinct)
        column = times.clock.column if times.clock else None
        return cls(times.clock, distinct[starts[1:]], Periods(column, unit, count, is_found))

    def units(self, times: np.ndarray, groups: np.ndarray | None) -> Units:
        """Return the rows' periods and groups, from (rows,) arrays. A missing time sorts last."""
        return Units(groups, period_of(times, self.cuts), len(self.cuts) + 1)


def period_of(times: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return each time's period, where a new one begins at each of the sorted ``cuts``.

    A monitor stores each period under its first time. So a period is closed on the left, unlike a
    bin of ``stats.binning``, and a missing time joins the last one.
    """
    return np.searchsorted(cuts, times, "right")


def _without_strays(column: pd.Series, clock: Clock) -> np.ndarray:
    """Read the column, with NaN for dates so far from the rest that they are placeholders."""
    values = clock.read(column)
    if not clock.counts_days or np.isnan(values).all():
        return values
    low, median, high = np.nanquantile(values, [0.25, 0.5, 0.75])
    farthest = max(_STRAY_DAYS, _STRAY_RANGES * (high - low))
    return np.where(np.abs(values - median) > farthest, np.nan, values)


def by_time(
    times: np.ndarray,
    residuals: np.ndarray,
    groups: Any,
    weights: Any,
    starts: np.ndarray | None = None,
    heavy: float | None = None,
) -> list[SumsByPeriod]:
    """Return the sums of each column of ``residuals`` (rows, events), by ``times`` (rows,).

    A period begins at each of ``starts``, by default at each distinct time. ``weights`` (rows,) are
    divided by ``heavy``, which few exceed. That keeps the values within about [-1, 1], as
    ``SumsByPeriod`` assumes when it merges thin periods. The parts of a table must share both.
    """
    starts = np.unique(times) if starts is None else starts
    units = Units(groups, period_of(times, starts[1:]), len(starts))
    if weights is not None:
        residuals = residuals * (weights / (heavy or heavy_weight(weights)))[:, None]
    return [SumsByPeriod.of(values, units) for values in residuals.T]


def heavy_weight(weights: Any) -> float:
    """Return the 99th percentile of the weights, or 1 if there are none."""
    return 1.0 if weights is None else float(np.quantile(weights, 0.99))


def overdispersion_of(measures: list[SumsByPeriod]) -> float:
    """Return the Bonferroni p-value that no measure is overdispersed. It may exceed 1."""
    return min(map(overdispersion_p_value, measures)) * len(measures)


def most_overdispersed(dates: list[list[SumsByPeriod]]) -> int | None:
    """Return the position of the date with the clearest overdispersion, if any is significant."""
    p_values = [overdispersion_of(measures) for measures in dates]
    is_significant = bool(dates) and min(p_values) * len(dates) < _OVERDISPERSION_LEVEL
    return int(np.argmin(p_values)) if is_significant else None

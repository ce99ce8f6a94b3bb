"""A series' time: the one that the user names, or else the order of its batches.

Each batch stores its sums under both, so a change of the ``time`` option keeps every batch. Only
the rows' e-values of overdispersed periods are gone for good, since they are not valid.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

from ...config import Options, json_value
from ...errors import GofError
from ..cases import read_times
from .clocks import Clock
from .timeline import Times

BATCH, ARRAY = "", "(array)"  # the names of the two times that are no column
# A time has stalled after this many batches without a change, and twice as many as ever before.
_LONGEST_STALL = 3
JUST_AFTER = 1e-3  # places a batch that has no time of its own after the one before


@dataclass(frozen=True)
class Timing:
    """A series' choice of time.

    Attributes
    ----------
    by : str
        ``"rows"`` if the rows count as independent, ``"batch"`` if each batch is a period, and
        ``"column"`` or ``"array"`` if one of those gives each row's time.
    column : object
        The column that holds the time.
    pattern : str or None
        How dates in text are spelled, which one day's batch may not show.
    is_found : bool
        Whether it is the default, and not the user's choice. Stored series may have any default.
    """

    by: str = "batch"
    column: Any = None
    pattern: str | None = None
    is_found: bool = False

    @property
    def name(self) -> str:
        """Return the name under which a series stores its sums by this time."""
        return {"column": str(self.column), "array": ARRAY}.get(self.by, BATCH)

    def under(self, options: Options) -> Timing:
        """Return the timing under this call's ``time`` option, which holds from then on."""
        if options.time is None and self.by == "array":
            raise GofError(
                "This series has had an array as its time. Pass one again, or a column, or "
                "time=True to take each batch as a period."
            )
        if options.time is None:
            return self
        if isinstance(options.time, bool):
            return Timing("batch" if options.time else "rows")
        if (column := json_value(options.time_column)) is None:
            return Timing("array")
        return Timing("column", column, self.pattern if column == self.column else None)


@dataclass(frozen=True)
class Movement:
    """How a time has moved from batch to batch. A series stores these fields."""

    median: float  # of the latest batch's times
    stall: int = 0  # batches since the median last changed
    longest_stall: int = 0

    def after(self, median: float, earliest: float) -> Movement:
        """Return the movement after one more batch, whose times have this median.

        A batch that lies before ``earliest``, the first time that the series still remembers, adds
        no period, and so counts as a stall.
        """
        if median == self.median or median < earliest:
            return Movement(median, self.stall + 1, self.longest_stall)
        return Movement(median, 0, max(self.longest_stall, self.stall))

    @property
    def has_stalled(self) -> bool:
        """Return whether the time has stood still for several batches, and for unusually long."""
        return self.stall >= max(_LONGEST_STALL, 2 * self.longest_stall)


def times_of_batch(rows: pd.DataFrame, options: Options, timing: Timing) -> Times | None:
    """Return each row's time, or ``None`` if the whole batch is one period."""
    if timing.by != "column":
        return read_times(rows, options) if timing.by == "array" else None
    if timing.column not in rows:
        raise GofError(
            f"Cannot find {timing.column!r}, needed as the series' time. Add it, name another "
            "column in time, or pass time=True to take each batch as a period."
        )
    column = rows[timing.column]
    times = Times.read(column)
    clock = cast(Clock, times.clock)
    if clock.orders_batches(column):
        return times
    # An earlier batch may have shown which part is the day.
    return Times.read(column, replace(clock, pattern=timing.pattern)) if timing.pattern else None

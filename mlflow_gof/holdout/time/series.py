"""Which column a series takes as its time.

A series' time is a column that advances from batch to batch, at the finest grain that does. One
batch cannot show that. So each batch stores its sums by every column that may be the time, and the
choice is made anew with each batch, from all of them. A change of mind, or of the ``time`` option,
then keeps every batch's sums. Only the rows' e-values of overdispersed periods are gone for good,
since they are not valid. The rule is this project's own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, cast

import numpy as np
import pandas as pd

from ...config import Options, json_value
from ...errors import GofError
from ..cases import read_times
from .clocks import Clock
from .timeline import Times

BATCH, ARRAY = "", "(array)"  # the names of the two times that are no column
# Before any column has advanced, one whose dates span more days is taken for a date of birth or the
# like, unless its periods are overdispersed.
_LONGEST_BATCH = 100
_MOST_COLUMNS = 4  # whose sums are stored; a cap on the size of the state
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
        The column that holds the time. With ``"batch"``, it is any column that showed that the
        rows are in time.
    pattern : str or None
        How dates in text are spelled, which one day's batch may not show.
    is_found : bool
        Whether the choice was made from the data, and not by the user.
    """

    by: str = "rows"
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
    """How one possible time has moved from batch to batch. A series stores these fields."""

    median: float  # of the latest batch's times
    spread: float  # their interquartile range
    first_median: float
    n_moves: int = 0  # batches that lay clear of the one before
    stall: int = 0  # batches since the median last changed
    longest_stall: int = 0

    @classmethod
    def of(cls, quartiles: Sequence[float]) -> Movement:
        """Return the movement after a first batch, whose times have these quartiles."""
        low, median, high = quartiles
        return cls(median, high - low, median)

    def after(self, quartiles: Sequence[float], earliest: float) -> Movement:
        """Return the movement after one more batch, whose times have these quartiles.

        A batch that lies before ``earliest``, the first time that the series still remembers, adds
        no period, and so counts as a stall.
        """
        low, median, high = quartiles
        is_stalled = median == self.median or median < earliest
        has_moved = abs(median - self.median) > max((self.spread + high - low) / 2, 2 * JUST_AFTER)
        return Movement(
            median,
            high - low,
            self.first_median,
            self.n_moves + has_moved,
            self.stall + 1 if is_stalled else 0,
            self.longest_stall if is_stalled else max(self.longest_stall, self.stall),
        )

    @property
    def has_advanced(self) -> bool:
        """Return whether the time has moved on since the first batch.

        Batches that overlap in time still advance, once they are clear of the first.
        """
        return self.n_moves > 0 or abs(self.median - self.first_median) > max(self.spread, 1)

    @property
    def has_stalled(self) -> bool:
        """Return whether the time has stood still for several batches, and for unusually long."""
        return self.stall >= max(_LONGEST_STALL, 2 * self.longest_stall)


@dataclass(frozen=True)
class BatchTimes:
    """The times that one batch offers, each with a value for each of the table's rows."""

    usable: dict[str, Times]  # by the name of the time
    # Columns that show that the rows are in time, but not which batch comes first.
    unordered: list[Any]

    @classmethod
    def read(cls, rows: pd.DataFrame, options: Options, timing: Timing) -> BatchTimes:
        """Read the columns of a batch that may be the time, the series' present time first.

        Raise if the batch lacks the present time, unless that was found and another column may
        take its place.
        """
        candidates = {str(t.clock.column): t for t in Times.found_in(rows, options) if t.clock}
        if timing.by == "array":
            return cls({ARRAY: cast(Times, read_times(rows, options))}, [])
        if timing.by == "column" and not (timing.is_found and candidates.keys() - {timing.name}):
            if timing.column not in rows:
                raise GofError(
                    f"Cannot find {timing.column!r}, needed as the series' time. Add it, name "
                    "another column in time, or pass time=True to take each batch as a period."
                )
            if not timing.is_found:
                candidates[timing.name] = Times.read(rows[timing.column])
        usable, unordered = {}, []
        for name in sorted(
            candidates, key=lambda name: (name != timing.name, _span(candidates[name]))
        ):
            times, is_chosen = candidates[name], name == timing.name
            clock = cast(Clock, times.clock)
            is_named_number = is_chosen and clock.kind == "number" and not timing.is_found
            column = rows[clock.column]
            if clock.orders_batches(column) or is_named_number:
                usable[name] = times
            elif is_chosen and timing.pattern:  # an earlier batch has shown which part is the day
                usable[name] = Times.read(column, replace(clock, pattern=timing.pattern))
            elif _suits_one_batch(times):
                unordered.append(clock.column)
        return cls(dict(islice(usable.items(), _MOST_COLUMNS)), unordered)

    def choose(
        self, timing: Timing, movements: Mapping[str, Movement], overdispersed: Any
    ) -> Timing:
        """Return the series' time after this batch, which ``movements`` include.

        The first of these applies.

        1. A time that the user named.
        2. The column that has advanced most steadily from batch to batch.
        3. The series' present time, if it has advanced and only this batch lacks it.
        4. The column ``overdispersed``, which shows period effects within this batch.
        5. A column that looks like the time of one batch.
        6. The order of the batches, if some column shows period effects or is a date with no order.
        7. No time, so that the rows count as independent.
        """
        if not timing.is_found:
            if timing.by == "column" and timing.name in self.usable:
                return replace(self._by(timing.name), is_found=False)
            return timing

        def merit(name: str) -> tuple[bool, int, int]:
            n_distinct = len(np.unique(self.usable[name].values))
            return not movements[name].has_stalled, movements[name].n_moves, n_distinct

        if advancing := [name for name in self.usable if movements[name].has_advanced]:
            return self._by(max(advancing, key=merit))
        present = movements.get(timing.name)
        if timing.by == "column" and present is not None and present.has_advanced:
            return timing  # only this batch lacks it
        if str(overdispersed) in self.usable:
            return self._by(str(overdispersed))
        likely = [name for name, times in self.usable.items() if _suits_one_batch(times)]
        # A column that varies within the batch is likelier its time than one that does not.
        varying = [name for name in likely if _span(self.usable[name])]
        if varying or (likely and not self.unordered):
            return self._by((varying or likely)[0])
        if self.unordered or overdispersed is not None:
            return Timing("batch", json_value([*self.unordered, overdispersed][0]), is_found=True)
        return timing if timing.by == "batch" else Timing(is_found=True)

    def _by(self, name: str) -> Timing:
        """Return the timing by the usable column ``name``, marked as found."""
        clock = cast(Clock, self.usable[name].clock)
        return Timing("column", json_value(clock.column), clock.pattern, is_found=True)


def _suits_one_batch(times: Times) -> bool:
    """Return whether a column looks like the rows' time, judged by one batch alone."""
    return cast(Clock, times.clock).is_plausible and _span(times) <= _LONGEST_BATCH


def _span(times: Times) -> float:
    """Return the range of the middle 90% of the times."""
    return float(np.ptp(np.quantile(times.values, [0.05, 0.95])))

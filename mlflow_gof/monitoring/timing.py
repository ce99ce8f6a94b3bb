"""A series' sums by each time that it has had, and by the order of its batches."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..holdout.time.series import BATCH, JUST_AFTER, Movement
from .period_sums import PeriodSums


@dataclass(frozen=True)
class SumsByTime:
    """A series' sums by one time, and how that time has moved from batch to batch."""

    sums: PeriodSums
    movement: Movement

    @classmethod
    def of(cls, sums: PeriodSums, earlier: PeriodSums | None = None) -> SumsByTime:
        """Start the sums by a new time, from those of the first batch that has it.

        The ``earlier`` batches lacked this time, and each becomes one period.
        """
        movement = Movement(sums.median())
        if earlier is not None:
            times = sums.periods[0] - np.arange(len(earlier.periods), 0, -1)
            sums = replace(earlier, periods=times).plus(sums)
        return cls(sums, movement)

    def after(self, sums: PeriodSums) -> SumsByTime:
        """Return the sums and the movement after one more batch."""
        joined = self.sums.plus(sums)
        return SumsByTime(joined, self.movement.after(sums.median(), joined.periods[0]))

    def to_dict(self) -> dict[str, Any]:
        return {"sums": self.sums.to_dict(), **asdict(self.movement)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> SumsByTime:
        movement = Movement(stored["median"], stored["stall"], stored["longest_stall"])
        return cls(PeriodSums.from_dict(stored["sums"]), movement)


SumsByEachTime = dict[str, SumsByTime]  # by the name of the time


def sums_after(series: SumsByEachTime, batch: dict[str, PeriodSums]) -> SumsByEachTime:
    """Return a series' sums by each time, with a batch's sums added.

    Under a time that the batch lacks, the whole batch is one period.
    """
    if not batch:
        return series
    whole, by_batch = next(iter(batch.values())), series.get(BATCH)
    added = {
        name: whole.as_one_period(by_time.movement.median + JUST_AFTER)
        for name, by_time in series.items()
    }
    added |= {
        **batch,
        BATCH: whole.as_one_period(by_batch.movement.median + 1 if by_batch else 0.0),
    }
    earlier = by_batch.sums if by_batch else None
    return {
        name: series[name].after(sums) if name in series else SumsByTime.of(sums, earlier)
        for name, sums in added.items()
    }

"""Sums of residuals by date over every row.

The driver's sample is too small to show faint period effects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..holdout.cases import Cases
from ..holdout.holdout import Holdout
from ..holdout.time.overdispersion import SumsByPeriod
from ..holdout.time.timeline import Times, heavy_weight, sums_by_period, units_between
from ..holdout.totals import event_residuals
from ..stats.units import Units


@dataclass(frozen=True)
class Dates:
    distinct: list[Times]  # of each column, in the sample
    heavy: float  # from `heavy_weight`, on the sample's weights

    @classmethod
    def of(cls, dates: list[Times], weights: np.ndarray | None) -> Dates:
        distinct = [Times(np.unique(date.values), date.clock) for date in dates]
        return cls(distinct, heavy_weight(weights))

    def sums(self, cases: Cases, holdouts: list[Holdout]) -> list[list[SumsByPeriod]]:
        if not self.distinct:
            return []
        residuals = np.hstack([event_residuals(h.labels, h.distribution()) for h in holdouts])
        groups = holdouts[0].units.groups
        return [
            sums_by_period(_units(date, cases.table, groups), residuals, cases.weights, self.heavy)
            for date in self.distinct
        ]


def _units(date: Times, table: pd.DataFrame, groups: np.ndarray | None) -> Units:
    assert date.clock is not None
    return units_between(date.values[1:], date.clock.read(table[date.clock.column]), groups)

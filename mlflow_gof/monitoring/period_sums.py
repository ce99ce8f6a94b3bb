"""A monitored model's sums in each period, from which ``alarm`` takes its evidence in time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..holdout.time.overdispersion import SumsByPeriod, overdispersion_p_value
from ..stats.binning import weighted_quantiles

LEARNED = "learned"  # the other measures are the rates of fixed events
# A conventional level. A false rejection only makes the monitor slower.
_OVERDISPERSION_LEVEL = 0.05
# A cap on stored state and on time, which grows with the square of the periods.
_MOST_KEPT = 250


@dataclass(frozen=True)
class PeriodSums:
    """The sums of several measures in each period.

    Each measure is a share of ``T - 1/2`` for one distinguisher, and so at most the misfit.

    ``periods`` has the time at which each begins, in order. ``sums`` has "n", and "sum X" and
    "squares X" for each measure X. All have shape (periods,).
    """

    periods: np.ndarray
    sums: dict[str, np.ndarray]
    n_forgotten: int = 0

    @classmethod
    def of(cls, periods: np.ndarray, measures: dict[str, SumsByPeriod]) -> PeriodSums:
        columns = {"n": measures[LEARNED].sizes}
        for name, sums in measures.items():
            columns |= {f"sum {name}": sums.totals, f"squares {name}": sums.squares}
        return cls(periods, columns)

    @property
    def measures(self) -> dict[str, SumsByPeriod]:
        sums = self.sums
        names = [name.removeprefix("sum ") for name in sums if name.startswith("sum ")]
        return {k: SumsByPeriod(sums["n"], sums[f"sum {k}"], sums[f"squares {k}"]) for k in names}

    def plus(self, new: PeriodSums) -> PeriodSums:
        """Add ``new`` period by period, and keep the last ``_MOST_KEPT`` periods.

        One period's rows may come in several batches.
        """
        periods = np.union1d(self.periods, new.periods)
        sums = {name: np.zeros(len(periods)) for name in self.sums | new.sums}
        for part in (self, new):
            for name, values in part.sums.items():
                np.add.at(sums[name], np.searchsorted(periods, part.periods), values)
        kept = {name: values[-_MOST_KEPT:] for name, values in sums.items()}
        n_forgotten = self.n_forgotten + max(len(periods) - _MOST_KEPT, 0)
        return PeriodSums(periods[-_MOST_KEPT:], kept, n_forgotten)

    def as_one_period(self, time: float) -> PeriodSums:
        """Return the totals over all periods, as a single period that begins at ``time``."""
        return PeriodSums(np.array([time]), {k: v.sum(keepdims=True) for k, v in self.sums.items()})

    def median(self) -> float:
        """Return the median of the rows' times."""
        return float(weighted_quantiles(self.periods, [0.5], self.sums["n"])[0])

    def are_overdispersed(self) -> bool:
        """Return whether any fixed event shows period effects, with a Bonferroni correction."""
        events = [sums for name, sums in self.measures.items() if name != LEARNED]
        p_values = [overdispersion_p_value(sums, smooth=False) for sums in events]
        return bool(events) and min(p_values) * len(events) < _OVERDISPERSION_LEVEL

    def to_dict(self) -> dict[str, Any]:
        sums = {name: [float(f"{v:.6g}") for v in values] for name, values in self.sums.items()}
        return {"periods": self.periods.tolist(), "sums": sums, "n_forgotten": self.n_forgotten}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> PeriodSums:
        sums = {name: np.array(values, float) for name, values in stored["sums"].items()}
        return cls(np.array(stored["periods"]), sums, stored["n_forgotten"])

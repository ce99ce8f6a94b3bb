"""How a monitored model fared in each period, and what that shows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from math import log
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..stats.lasting import log_evidence_by_start
from ..stats.swings import Tally, swing_p_value
from ..stats.tolerance import scaled_tolerance

LEARNED = "learned"  # the other measures are the rates of fixed events
CALM_PERIODS = 13  # ten to show that there are no swings, and three for an error to last
_SWING_LEVEL = 0.05
_MOST_KEPT = 250
_NO_EVIDENCE = -30.0


@dataclass(frozen=True)
class Judgement:
    """What the periods showed once a batch was in. It is stored with that batch."""

    log_evidence: float  # of an error that lasts
    swings: bool
    admits_rows: bool  # whether the bets on rows may raise the alarm
    n_periods: int
    latest: float  # the batch's own last period
    onset: float  # the period in which a change likeliest began


@dataclass(frozen=True)
class Course:
    """Each measure is a share of ``T - 1/2`` for one distinguisher, and so at most the misfit.

    ``sums`` has a row per period, and the columns "n", and "sum X" and "squares X" for a measure X.
    """

    sums: pd.DataFrame = field(default_factory=pd.DataFrame)
    n_forgotten: int = 0

    @classmethod
    def of(cls, periods: np.ndarray, tallies: dict[str, Tally]) -> Course:
        columns = {"n": next(iter(tallies.values())).sizes}
        for name, tally in tallies.items():
            columns |= {f"sum {name}": tally.totals, f"squares {name}": tally.squares}
        return cls(pd.DataFrame(columns, periods))

    @classmethod
    def joined(cls, parts: Iterable[Course]) -> Course:
        """A period's rows may have come in any number of batches."""
        filled = [part for part in parts if len(part.sums)]
        if not filled:
            return cls()
        sums = pd.concat([part.sums for part in filled]).groupby(level=0).sum()
        n_forgotten = filled[0].n_forgotten + max(len(sums) - _MOST_KEPT, 0)
        return cls(sums.iloc[-_MOST_KEPT:], n_forgotten)

    def to_dict(self) -> dict[str, Any]:
        sums = {name: [float(f"{v:.6g}") for v in column] for name, column in self.sums.items()}
        return {"periods": self.sums.index.tolist(), "sums": sums, "n_forgotten": self.n_forgotten}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Course:
        return cls(pd.DataFrame(stored["sums"], stored["periods"]), stored["n_forgotten"])

    def swings(self) -> bool:
        events = [tally for name, tally in self._tallies.items() if name != LEARNED]
        p_values = [swing_p_value(tally, smooth=False) for tally in events]
        return min(p_values, default=1.0) * len(events) < _SWING_LEVEL if events else False

    def judged(self, delta: float, latest: float, has_rare_classes: bool = False) -> Judgement:
        tallies, swings = self._tallies, self.swings()
        deltas = dict.fromkeys(tallies, delta)
        for name, tally in tallies.items() if has_rare_classes else ():
            if name.startswith("class"):  # its mean square is an eighth of its uncertainty
                deltas[name] = min(
                    delta, scaled_tolerance(8 * tally.squares.sum() / tally.sizes.sum())
                )
        # The measures overlap, and at most one is near the tolerance, so only classes share alpha.
        n_classes = max(len(tallies) - 2, 1)
        by_measure = [
            log_evidence_by_start(tally, deltas[name], self.n_forgotten, two_sided=name != LEARNED)
            - log(n_classes) * name.startswith("class")
            for name, tally in tallies.items()
        ]
        by_start = max(by_measure, key=special.logsumexp)
        is_calm = len(self.sums) >= CALM_PERIODS and not swings
        return Judgement(
            log_evidence=max(float(special.logsumexp(by_start)), _NO_EVIDENCE),
            swings=swings,
            admits_rows=is_calm and self._has_lasted(deltas),
            n_periods=self.n_forgotten + len(self.sums),
            latest=latest,
            onset=float(self.sums.index[np.argmax(by_start)]),
        )

    def _has_lasted(self, deltas: dict[str, float]) -> bool:
        """Whether an error shows in the latest periods even without the worst two of them."""
        for name, tally in self._tallies.items():
            # A learned error had its first period before it could show, so one is spared.
            signs, n_worst = ([1], 1) if name == LEARNED else ([1, -1], 2)
            excess = np.outer(signs, tally.totals) - deltas[name] * tally.sizes
            for count in range(n_worst + 1, excess.shape[1] + 1):
                if (np.sort(excess[:, -count:])[:, :-n_worst].sum(axis=1) > 0).any():
                    return True
        return False

    @cached_property
    def _tallies(self) -> dict[str, Tally]:
        names = [name.removeprefix("sum ") for name in self.sums if name.startswith("sum ")]
        return {
            name: Tally(*(self.sums[c].to_numpy() for c in ("n", f"sum {name}", f"squares {name}")))
            for name in names
        }

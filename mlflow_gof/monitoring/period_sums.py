"""A monitored model's sums in each period, and the evidence of a lasting error that they give.

Each measure (see ``period_learner``) gets the evidence of ``change_point``. The series has the
largest of these,

    max(learned, first choice, max over classes / number of classes)

The rule is this project's own. Only the classes get a Bonferroni correction, so its error rate
rests on simulation (``benchmarks.time_order``).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from math import log
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..holdout.time.overdispersion import SumsByPeriod, overdispersion_p_value
from ..stats.uncertainty import scaled_tolerance
from .change_point import log_evidence_by_start

LEARNED = "learned"  # the other measures are the rates of fixed events
# The periods without overdispersion that are needed before the rows' e-values count: ten to test
# for it, and three for an error to last. Fewer would alarm sooner, but miss more period effects.
CALM_PERIODS = 13
# A conventional level. A false rejection only makes the monitor slower.
_OVERDISPERSION_LEVEL = 0.05
# A cap on stored state and on time, which grows with the square of the periods.
_MOST_KEPT = 250
# A run of this many periods beyond the tolerance comes to under 1 healthy period in 100, so the
# user is told of it even before the evidence suffices.
_LONG_RUN = 6
# A floor on the log evidence, since JSON cannot hold -inf.
_NO_EVIDENCE = -30.0


@dataclass(frozen=True)
class PeriodEvidence:
    """What the periods showed once a batch was in. It is stored with that batch."""

    log_evidence: float  # of an error that lasts
    is_overdispersed: bool
    admits_rows: bool  # whether the rows' e-values may raise the alarm
    n_periods: int
    latest: float  # the batch's own last period
    onset: float  # the period in which a change most likely began
    n_usable: int | None = None  # periods, once thin ones are merged; format 3 lacks it
    is_long_beyond: bool = False  # the last _LONG_RUN of those are all beyond the tolerance


@dataclass(frozen=True)
class PeriodSums:
    """Each measure is a share of ``T - 1/2`` for one distinguisher, and so at most the misfit.

    ``sums`` has a row per period, and the columns "n", and "sum X" and "squares X" for a measure X.
    """

    sums: pd.DataFrame = field(default_factory=pd.DataFrame)
    n_forgotten: int = 0

    @classmethod
    def of(cls, periods: np.ndarray, measures: dict[str, SumsByPeriod]) -> PeriodSums:
        """``periods`` (periods,) has the time at which each begins."""
        columns = {"n": next(iter(measures.values())).sizes}
        for name, sums in measures.items():
            columns |= {f"sum {name}": sums.totals, f"squares {name}": sums.squares}
        return cls(pd.DataFrame(columns, periods))

    @classmethod
    def joined(cls, parts: Iterable[PeriodSums]) -> PeriodSums:
        """Adds the parts by period, since a period's rows may come in several batches."""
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
    def from_dict(cls, stored: dict[str, Any]) -> PeriodSums:
        return cls(pd.DataFrame(stored["sums"], stored["periods"]), stored["n_forgotten"])

    def as_one_period(self, time: float) -> PeriodSums:
        return PeriodSums(self.sums.sum().to_frame(time).T)

    def quartiles(self) -> np.ndarray:
        """Of the rows' times."""
        shares = self.sums["n"].cumsum() / self.sums["n"].sum()
        return self.sums.index.to_numpy()[np.searchsorted(shares, [0.25, 0.5, 0.75])]

    def are_overdispersed(self) -> bool:
        """Whether any fixed event shows period effects, with a Bonferroni correction."""
        events = [sums for name, sums in self._measures.items() if name != LEARNED]
        p_values = [overdispersion_p_value(sums, smooth=False) for sums in events]
        return bool(events) and min(p_values) * len(events) < _OVERDISPERSION_LEVEL

    def evidence(
        self, delta: float, latest: float, has_rare_classes: bool = False
    ) -> PeriodEvidence:
        """The evidence so far. With ``has_rare_classes``, each class has its own tolerance."""
        measures, is_overdispersed = self._measures, self.are_overdispersed()
        deltas = dict.fromkeys(measures, delta)
        for name, sums in measures.items():
            if has_rare_classes and name.startswith("class"):
                # Half a residual has mean square p (1 - p) / 4, and the uncertainty is 2 p (1 - p).
                uncertainty = 8 * sums.squares.sum() / sums.sizes.sum()
                deltas[name] = min(delta, scaled_tolerance(uncertainty))
        # The measures overlap, and at most one is near the tolerance, so only classes share alpha.
        n_classes = max(len(measures) - 2, 1)
        by_measure = [
            log_evidence_by_start(sums, deltas[name], self.n_forgotten, two_sided=name != LEARNED)
            - (log(n_classes) if name.startswith("class") else 0)
            for name, sums in measures.items()
        ]
        by_start = max(by_measure, key=special.logsumexp)
        seems_independent = len(self.sums) >= CALM_PERIODS and not is_overdispersed
        usable = {name: sums.merged(sums.starts()).means for name, sums in measures.items()}
        return PeriodEvidence(
            log_evidence=max(float(special.logsumexp(by_start)), _NO_EVIDENCE),
            is_overdispersed=is_overdispersed,
            admits_rows=seems_independent and self._has_lasted(deltas),
            n_periods=self.n_forgotten + len(self.sums),
            latest=latest,
            onset=float(self.sums.index[np.argmax(by_start)]),
            n_usable=max(map(len, usable.values())),
            is_long_beyond=any(
                len(means) >= _LONG_RUN and (sign * means[-_LONG_RUN:] > deltas[name]).all()
                for name, means in usable.items()
                for sign in ([1] if name == LEARNED else [1, -1])
            ),
        )

    def _has_lasted(self, deltas: dict[str, float]) -> bool:
        """Whether, in some run of the latest periods, a measure's mean is beyond its tolerance.

        The run's two worst periods are left out, so that one short incident is not enough.
        """
        for name, sums in self._measures.items():
            # The learned measure misses an error's first period anyway, so it drops only one.
            signs, n_worst = ([1], 1) if name == LEARNED else ([1, -1], 2)
            excess = np.outer(signs, sums.totals) - deltas[name] * sums.sizes
            for count in range(n_worst + 1, excess.shape[1] + 1):
                if (np.sort(excess[:, -count:])[:, :-n_worst].sum(axis=1) > 0).any():
                    return True
        return False

    @cached_property
    def _measures(self) -> dict[str, SumsByPeriod]:
        names = [name.removeprefix("sum ") for name in self.sums if name.startswith("sum ")]
        return {
            name: SumsByPeriod(
                *(self.sums[c].to_numpy() for c in ("n", f"sum {name}", f"squares {name}"))
            )
            for name in names
        }

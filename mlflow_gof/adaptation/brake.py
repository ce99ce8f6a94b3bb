"""Limit what one batch can change, until the next batch confirms it.

A corrupt batch and an abrupt drift look alike, and only later batches tell them apart. The *cost*
of a step from the probabilities ``p`` to ``q`` is, over the batch's rows,

    sum_i w_i KL(p_i || q_i) / sum_i w_i entropy(p_i),

which is the share by which the step raises the expected log loss if ``p`` was right. A step whose
cost is over the limit is *held back*: only a part of it is served, and the adapter from before it
is kept. Each of the next two batches scores the kept adapters and the latest one before it is
learned from, and learning goes on from the best. Batches that came after that one are *forgotten*.
The rule is this project's own.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from ..stats.arrays import pick
from .correction import Predictors
from .learning import Adapter

# The limit is the larger of a fixed cost and a multiple of the median of recent costs. Higher
# values follow an abrupt drift sooner, and let a corrupt batch do more harm.
LEAST_LIMIT, _TIMES_USUAL, _N_COSTS = 0.02, 3.0, 8
# Batches that may undo a large step. With one, two corrupt batches in a row would confirm each
# other for good. With more, a corrupt batch could undo more of what was rightly learned.
_N_JUDGES = 2


@dataclass(frozen=True)
class Brake:
    """The adapters that learning may return to, and what was done with the latest batch."""

    costs: tuple[float, ...] = ()  # of the latest steps
    kept: tuple[Adapter, ...] = ()  # from before recent large steps, the oldest first
    share: float = 1.0  # of the latest step, that is served
    has_confirmed: bool = False  # the latest batch confirmed a step that was held back
    n_forgotten: int = 0  # batches that the latest one undid

    @property
    def is_holding(self) -> bool:
        return self.share < 1

    @property
    def limit(self) -> float:
        return max(LEAST_LIMIT, _TIMES_USUAL * float(np.median(self.costs or [0.0])))

    def without(self, columns: Container[Any]) -> Brake:
        """Return the brake with no effect of these columns in the adapters that it keeps."""
        return replace(self, kept=tuple(adapter.without(columns) for adapter in self.kept))

    def step(
        self,
        adapter: Adapter,
        table: pd.DataFrame,
        proba: np.ndarray,
        labels: np.ndarray,
        weights: np.ndarray,
        ages: np.ndarray,
        is_fresh: bool = True,
    ) -> tuple[Brake, Adapter]:
        """Return the brake and the adapter after one more batch, given as for ``Adapter.after``.

        A batch that is not fresh shares rows with earlier ones, and would confirm their errors. So
        it decides nothing, and its step counts together with one that is being held back.
        """
        rows = Predictors.of(adapter.terms, table, proba)
        in_full = replace(adapter, served=adapter.proposed) if self.is_holding else adapter
        candidates = [*self.kept, in_full]
        if is_fresh:
            losses = [-weights @ pick(rows.log_proba(c.served), labels) for c in candidates]
            best = len(losses) - 1 - int(np.argmin(losses[::-1]))  # the latest, in a tie
        else:
            best = len(self.kept) - self.is_holding
        start, older = candidates[best], candidates[:best]
        n_forgotten = adapter.n_batches - start.n_batches if is_fresh else 0
        if n_forgotten and not start.n_batches:
            # The columns' quantiles and levels came from a batch that is now forgotten.
            start = Adapter.start(table, proba, start.regrets)
            rows = Predictors.of(start.terms, table, proba)

        learned = (start if is_fresh else adapter).after(table, proba, labels, weights, ages)
        change = learned.served - start.served
        cost, share = _cost_and_share(rows, weights, start.served, change, self.limit)
        kept = [old for old in older if learned.n_batches - old.n_batches <= _N_JUDGES]
        if share < 1:
            kept.append(start)
            learned = replace(learned, served=start.served + share * change)
        # A forgotten step says nothing of how fast this stream drifts.
        costs = (*self.costs[: max(len(self.costs) - n_forgotten, 0)], cost)[-_N_COSTS:]
        has_confirmed = self.is_holding and not n_forgotten and (is_fresh or share == 1)
        return Brake(costs, tuple(kept), share, has_confirmed, n_forgotten), learned


def _cost_and_share(
    rows: Predictors, weights: np.ndarray, start: np.ndarray, change: np.ndarray, limit: float
) -> tuple[float, float]:
    """Return the cost of a change in the coefficients, and the share of it that may be served.

    A small step's cost is quadratic, which gives the share ``sqrt(limit / cost)``. Where that part
    still costs more than the limit, the share is the one that costs just the limit.
    """
    log_before = rows.log_proba(start)
    weighted = weights[:, None] * np.exp(log_before)
    entropy = max(-float(np.vdot(weighted, log_before)), 1e-12)

    def cost_of(share: float) -> float:
        log_after = rows.log_proba(start + share * change)
        return float(np.vdot(weighted, log_before - log_after)) / entropy

    cost = cost_of(1.0)
    if cost <= limit:
        return cost, 1.0
    share = (limit / cost) ** 0.5
    if cost_of(share) > limit:
        share = optimize.brentq(lambda part: cost_of(part) - limit, 0.0, share, rtol=1e-4)
    return cost, float(share)

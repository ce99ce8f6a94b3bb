"""Limit what one batch can change, until the next batch confirms it.

A corrupt batch and an abrupt drift look alike, and only later batches tell them apart. The *cost*
of a step from the probabilities ``p`` to ``q`` is, over the batch's rows,

    sum_i w_i KL(p_i || q_i) / sum_i w_i entropy(p_i),

which is the share by which the step raises the expected log loss if ``p`` was right. A step whose
cost is over the limit is *held back*: only a part of it is served, and the adapter from before it
is kept. The next batch scores that adapter and the whole step before it is learned from. The step
is *confirmed* unless the kept adapter does better, and then the step's batch is *forgotten*.

A new model starts uncorrected, so its first step has to make up for all that it lags behind the
stream. That step may cost as much as the whole correction of the model before, if it resembles that
correction: the cosine of their changes in the logits, weighted by the probabilities, must be at
least ``_RESEMBLANCE``. Any other first step gets the lowest limit. The rule is this project's own.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from ..stats.arrays import pick
from .correction import OnlineCorrection, Predictors
from .learning import Adapter

# The limit is a multiple of the median of recent costs, between two bounds. Higher values follow
# an abrupt drift sooner, and let a corrupt batch do more harm.
_TIMES_USUAL, _N_COSTS = 3.0, 8
LOWEST_LIMIT, HIGHEST_LIMIT = 0.02, 0.3
_RESEMBLANCE = 0.7  # chosen on the design streams of `benchmarks.brake`


@dataclass(frozen=True)
class Brake:
    """The adapter that learning may return to, and what was done with the latest batch."""

    costs: tuple[float, ...] = ()  # of the latest steps
    kept: Adapter | None = None  # from before the step that is held back
    share: float = 1.0  # of the latest step, that is served
    has_confirmed: bool = False  # the latest batch confirmed a step that was held back
    n_forgotten: int = 0  # batches that the latest one undid
    whole_cost: float = 0.0  # of the correction without a step that is held back, from none at all
    allowance: float = 0.0  # for the next step: the whole cost of the model before
    precedent: OnlineCorrection | None = None  # that model's confirmed correction

    @property
    def is_holding(self) -> bool:
        return self.kept is not None

    @property
    def limit(self) -> float:
        """Return the highest cost at which the next step is served in full."""
        usual = np.median(self.costs or [0.0])
        return float(
            np.clip(max(_TIMES_USUAL * usual, self.allowance), LOWEST_LIMIT, HIGHEST_LIMIT)
        )

    def for_new_model(self, adapter: Adapter | None) -> Brake:
        """Return the brake for another model on this stream. No step in doubt raises its limit."""
        costs = self.costs[:-1] if self.is_holding else self.costs
        if (trusted := self.kept or adapter) is None:  # the model in between learned nothing
            return Brake(costs, allowance=self.allowance, precedent=self.precedent)
        return Brake(costs, allowance=self.whole_cost, precedent=trusted.correction)

    def without(self, columns: Container[Any]) -> Brake:
        """Return the brake with no effect of these columns in the adapter that it keeps."""
        return replace(self, kept=self.kept and self.kept.without(columns))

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
        start, n_forgotten = self.kept or adapter, 0
        if self.kept is not None and is_fresh:
            without_step, with_step = (
                -weights @ pick(rows.log_proba(coefficients), labels)
                for coefficients in (self.kept.served, adapter.proposed)
            )
            if with_step <= without_step:
                start = replace(adapter, served=adapter.proposed)
            else:
                n_forgotten = adapter.n_batches - start.n_batches
                if not start.n_batches:  # the columns' quantiles came from the forgotten batch
                    start = Adapter.start(table, proba, start.regrets)
                    rows = Predictors.of(start.terms, table, proba)
                adapter = start

        adapter = adapter.after(table, proba, labels, weights, ages)
        change = adapter.served - start.served
        limit, proposed = self.limit, adapter.served
        if self.precedent and not self._has_precedent(
            table, proba, rows.log_proba(proposed), weights
        ):
            limit = LOWEST_LIMIT
        cost, share = _cost_and_share(rows, weights, start.served, change, limit)
        if share < 1:
            adapter = replace(adapter, served=start.served + share * change)
        # A forgotten step says nothing of how fast this stream drifts.
        costs = (*self.costs[: max(len(self.costs) - n_forgotten, 0)], cost)[-_N_COSTS:]
        has_confirmed = self.is_holding and not n_forgotten and (is_fresh or share == 1)
        kept = start if share < 1 else None
        trusted = (kept or adapter).served
        whole_cost, _ = _cost_and_share(rows, weights, np.zeros_like(trusted), trusted, inf)
        return Brake(costs, kept, share, has_confirmed, n_forgotten, whole_cost), adapter

    def _has_precedent(
        self, table: pd.DataFrame, proba: np.ndarray, corrected: np.ndarray, weights: np.ndarray
    ) -> bool:
        """Return whether the ``corrected`` log probabilities resemble the precedent's."""
        earlier = self.precedent
        if earlier is None or earlier.n_logits != (1 if proba.shape[1] == 2 else proba.shape[1]):
            return False
        # A missing number has no effect, which also serves for a column that this model lacks.
        rows = Predictors.of(earlier.terms, table.reindex(columns=list(earlier.terms)), proba)
        start = rows.log_proba(np.zeros_like(earlier.coefficients))
        changes = np.array([rows.log_proba(earlier.coefficients), corrected]) - start
        changes -= (changes * proba).sum(axis=2, keepdims=True)
        products = np.einsum("aik,bik,ik->ab", changes, changes, weights[:, None] * proba)
        return bool(products[0, 1] > _RESEMBLANCE * np.sqrt(products[0, 0] * products[1, 1]))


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

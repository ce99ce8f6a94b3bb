"""Where a monitored series stands after each batch. No MLflow here: see ``series``."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import log
from typing import Any

import numpy as np
from scipy import special

from ..engine.course import Judgement
from ..stats.betting import Wealth
from ..stats.tolerance import scaled_tolerance

# A scaled tolerance follows the rows until they hold about 30 expected events, and then stays.
_SETTLED_UNCERTAINTY = 60.0
_WATCHED_STAKE = -2
_CLASSES_SHARE = 0.2  # of the false-alarm rate


@dataclass(frozen=True)
class Batch:
    position: int  # batches that its job knew of; with the time, this fixes the order
    time: float
    content_digest: str
    id_digest: str | None
    n_rows: int
    log_e: list[float]
    # Format 1 has none of the rest.
    uncertainty: float = 0.0
    run_id: str | None = None  # which holds its report, and the memory after it
    rates: list[float] | None = None  # predicted, and observed
    name: str | None = None  # its ID, cut short
    # Since format 3:
    sum_digest: str | None = None
    n_classes: int = 0  # if rare ones are held to their own scale
    log_e_by_class: dict[str, list[float]] = field(default_factory=dict)
    judgement: Judgement | None = None  # for a series in time
    course: dict[str, Any] | None = None  # its periods' sums

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Batch:
        judgement = stored.get("judgement")
        return cls(**{**stored, "judgement": judgement and Judgement(**judgement)})

    @property
    def digests(self) -> set[str]:
        return {self.content_digest, *filter(None, [self.id_digest, self.sum_digest])}


@dataclass(frozen=True)
class Standing:
    """All that later batches need to know of earlier ones."""

    wealth: Wealth = field(default_factory=Wealth)
    has_alarmed: bool = False
    scaling_rows: int = 0
    scaling_uncertainty: float = 0.0  # summed over those rows
    # Page's cumulative sum of one stake's winnings, and the batch at which its present rise began.
    rise: float = 0.0
    onset: int | None = None
    by_class: dict[str, list[float]] = field(default_factory=dict)  # more wealths' logs
    evidence: float | None = None  # of all the bets together; formats 1 and 2 have only `wealth`
    rests_on_one_batch: bool = False  # of an alarm

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Standing:
        return cls(**{**stored, "wealth": Wealth(**stored["wealth"])})

    @property
    def log_evidence(self) -> float:
        return self.wealth.log_evidence if self.evidence is None else self.evidence

    def after(self, batch: Batch, alpha: float) -> Standing:
        wealth = self.wealth.after(batch.log_e)
        by_class = self.by_class | {
            name: list(Wealth(self.wealth.n_batches, self.by_class.get(name, ())).after(log_e).logs)
            for name, log_e in batch.log_e_by_class.items()
        }
        if batch.judgement is not None and batch.judgement.swings:
            by_class = {}
        moved = replace(
            self.scaled_on(batch.n_rows, batch.uncertainty),
            wealth=wealth,
            by_class=by_class,
            evidence=_together(batch, wealth, by_class),
            rise=max(0.0, self.rise + batch.log_e[_WATCHED_STAKE]),
        )
        if self.has_alarmed:
            return moved
        onset = self.onset if self.rise else wealth.n_batches
        if moved.log_evidence < -log(alpha):
            return replace(moved, onset=onset)
        alone = Wealth(self.wealth.n_batches).after(batch.log_e)
        is_sudden = batch.judgement is None and alone.log_evidence >= -log(alpha)
        return replace(moved, onset=onset, has_alarmed=True, rests_on_one_batch=is_sudden)

    def failed_classes(self) -> list[str]:
        """Those whose own bets have won more than the bets on all classes."""
        own = {name: Wealth(0, logs).log_evidence for name, logs in self.by_class.items()}
        bar = max(self.wealth.log_evidence, self.log_evidence)
        return sorted((name for name in own if own[name] > bar), key=lambda name: -own[name])

    def scaled_on(self, n_rows: int, uncertainty: float) -> Standing:
        if self.scaling_uncertainty >= _SETTLED_UNCERTAINTY:
            return self
        total = self.scaling_uncertainty + n_rows * uncertainty
        return replace(self, scaling_rows=self.scaling_rows + n_rows, scaling_uncertainty=total)

    @property
    def scaled_delta(self) -> float:
        return scaled_tolerance(self.scaling_uncertainty / self.scaling_rows)


def _together(batch: Batch, wealth: Wealth, by_class: dict[str, list[float]]) -> float:
    of_rows = wealth.log_evidence
    if batch.n_classes:
        shares = [1 - _CLASSES_SHARE, *[_CLASSES_SHARE / batch.n_classes] * len(by_class)]
        each = [of_rows, *(Wealth(0, logs).log_evidence for logs in by_class.values())]
        of_rows = float(special.logsumexp(each, b=shares))
    if batch.judgement is None:
        return of_rows
    # The bets on rows get half of the false-alarm rate; the periods use little of the rest.
    of_rows = of_rows - log(2) if batch.judgement.admits_rows else -np.inf
    return max(batch.judgement.log_evidence, of_rows)

"""Where a monitored series stands after each batch. No MLflow here: see ``series``."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import log
from typing import Any

from ..stats.betting import Wealth
from ..stats.tolerance import scaled_tolerance

# A scaled tolerance follows the rows until they hold about 30 expected events, and then stays.
_SETTLED_UNCERTAINTY = 60.0
_WATCHED_STAKE = -2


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

    @property
    def digests(self) -> set[str]:
        return {self.content_digest, *filter(None, [self.id_digest])}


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

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Standing:
        return cls(**{**stored, "wealth": Wealth(**stored["wealth"])})

    def after(self, batch: Batch, alpha: float) -> Standing:
        wealth = self.wealth.after(batch.log_e)
        has_alarmed = self.has_alarmed or wealth.log_evidence >= -log(alpha)
        scaled = self.scaled_on(batch.n_rows, batch.uncertainty)
        rise = max(0.0, self.rise + batch.log_e[_WATCHED_STAKE])
        onset = self.onset if self.has_alarmed or self.rise else wealth.n_batches
        return replace(scaled, wealth=wealth, has_alarmed=has_alarmed, rise=rise, onset=onset)

    def scaled_on(self, n_rows: int, uncertainty: float) -> Standing:
        if self.scaling_uncertainty >= _SETTLED_UNCERTAINTY:
            return self
        total = self.scaling_uncertainty + n_rows * uncertainty
        return replace(self, scaling_rows=self.scaling_rows + n_rows, scaling_uncertainty=total)

    @property
    def scaled_delta(self) -> float:
        return scaled_tolerance(self.scaling_uncertainty / self.scaling_rows)

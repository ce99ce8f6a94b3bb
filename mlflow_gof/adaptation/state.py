"""All that an adapted version hands on to the next. It holds no rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..holdout.holdout import Holdout
from ..holdout.time.recency import ages_in_batch
from ..holdout.time.timeline import Times
from ..stats.arrays import pick
from ..stats.scoring import log_losses
from .learning import Adapter

FORMAT_VERSION = 1
_MOST_REMEMBERED = 1000  # digests, so that a retry is known for over a year of daily batches
_GROWING = 4  # batches in a row, which chance alone gives one time in 24
_NOTABLE = 0.02  # the mean change in probability from which that is worth saying; a judgement


@dataclass(frozen=True)
class AdaptationState:
    source: str  # identifies the model that is corrected
    adapter: Adapter | None = None  # None before its first batch
    regrets: np.ndarray | None = None  # those of the model before
    digests: tuple[str, ...] = ()  # of the batches' rows and IDs
    # Log loss, summed over the batches that met a correction before it learned from them.
    original_loss: float = 0.0
    saved_loss: float = 0.0
    sizes: tuple[float, ...] = ()  # the mean change in probability, after each of the last batches
    medians: dict[str, float] = field(default_factory=dict)  # of each time, in the last batch
    step: int = 0  # batches under all models
    run_id: str | None = None  # which holds the stepped metrics

    def for_model(self, source: str) -> AdaptationState:
        """A new model starts with no correction."""
        if source == self.source:
            return self
        regrets = self.adapter.regrets if self.adapter else self.regrets
        return AdaptationState(
            source, None, regrets, medians=self.medians, step=self.step, run_id=self.run_id
        )

    @property
    def n_batches(self) -> int:
        return self.adapter.n_batches if self.adapter else 0

    @property
    def gain(self) -> float:
        return self.saved_loss / self.original_loss if self.original_loss else 0.0

    @property
    def keeps_growing(self) -> bool:
        is_rising = len(self.sizes) >= _GROWING and bool((np.diff(self.sizes) > 0).all())
        return is_rising and self.sizes[-1] > max(_NOTABLE, 1.5 * self.sizes[0])

    def after(
        self, inputs: pd.DataFrame, rows: Holdout, times: list[Times], digests: Iterable[str]
    ) -> AdaptationState:
        """``inputs`` and each of the ``times`` have the same rows as ``rows``."""
        proba = rows.distribution()
        weights = rows.weights.rows if rows.weights else np.ones(rows.n_rows)
        adapter = self.adapter or Adapter.start(inputs, proba, self.regrets)
        original = served = 0.0
        if adapter.n_batches:
            both = proba, adapter.correction.corrected(inputs, proba)
            original, served = (float(weights @ log_losses(pick(own, rows.labels))) for own in both)
        ages, medians = ages_in_batch(times, self.medians, rows.n_rows)
        adapter = adapter.after(inputs, proba, rows.labels, weights, ages)
        changes = np.abs(adapter.correction.corrected(inputs, proba) - proba).sum(axis=1) / 2
        return replace(
            self,
            adapter=adapter,
            digests=(*self.digests, *digests)[-_MOST_REMEMBERED:],
            original_loss=self.original_loss + original,
            saved_loss=self.saved_loss + original - served,
            sizes=(*self.sizes, float(np.average(changes, weights=weights)))[-_GROWING:],
            medians=medians,
            step=self.step + 1,
        )

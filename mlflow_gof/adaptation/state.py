"""All that an adapted version hands on to the next. It holds no rows."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..compat.adapted import current_state_fields
from ..holdout.holdout import Holdout
from ..holdout.time.recency import ages_in_batch
from ..holdout.time.timeline import Times
from ..stats.arrays import pick
from ..stats.scoring import log_losses
from .brake import Brake
from .gain import Gain
from .learning import Adapter, Posterior

FORMAT_VERSION = 3
_MOST_SKETCHED = 50  # batches whose rows are recognised; each adds 400 bytes to the state
_MOST_REMEMBERED = 1000  # digests, so that a retry is known for over a year of daily batches
_GROWING = 4  # batches in a row, which chance alone gives one time in 24
_NOTABLE = 0.02  # the mean change in probability from which such growth is worth reporting


@dataclass(frozen=True)
class AdaptationState:
    """The adapter, its brake and its gain, and a record of the batches that it has learned from."""

    source: str  # identifies the model that is corrected
    adapter: Adapter | None = None  # None before its first batch
    regrets: np.ndarray | None = None  # those of the model before
    digests: tuple[str, ...] = ()  # of the batches' rows and IDs
    sketches: tuple[dict[str, Any], ...] = ()  # of the rows of the latest batches not forgotten
    savings: Gain = field(default_factory=Gain)
    brake: Brake = field(default_factory=Brake)
    n_forgotten: int = 0  # batches, in all
    sizes: tuple[float, ...] = ()  # the mean change in probability, after each of the last batches
    medians: dict[str, float] = field(default_factory=dict)  # of each time, in the last batch
    step: int = 0  # batches under all models
    run_id: str | None = None  # which holds the stepped metrics

    def for_model(self, source: str) -> AdaptationState:
        """Return the state with which to correct ``source``. A new model starts uncorrected."""
        if source == self.source:
            return self
        regrets = self.adapter.regrets if self.adapter else self.regrets
        return AdaptationState(
            source,
            None,
            regrets,
            brake=self.brake.for_new_model(self.adapter),
            medians=self.medians,
            step=self.step,
            run_id=self.run_id,
        )

    @property
    def n_batches(self) -> int:
        return self.adapter.n_batches + self.n_forgotten if self.adapter else 0

    @property
    def gain(self) -> float:
        return self.savings.share

    @property
    def keeps_growing(self) -> bool:
        """Return whether the correction has grown with each recent batch, to a notable size."""
        is_rising = len(self.sizes) >= _GROWING and bool((np.diff(self.sizes) > 0).all())
        return is_rising and self.sizes[-1] > max(_NOTABLE, 1.5 * self.sizes[0])

    def without(self, columns: Container[Any]) -> AdaptationState:
        """Return the state with no effect of these columns, and all else that it has learned."""
        adapter = self.adapter and self.adapter.without(columns)
        return replace(self, adapter=adapter, brake=self.brake.without(columns))

    def after(
        self,
        inputs: pd.DataFrame,
        rows: Holdout,
        times: list[Times],
        digests: Iterable[str],
        sketch: dict[str, Any],
        is_fresh: bool,
    ) -> AdaptationState:
        """Return the state after one more batch, which is fresh if no earlier one had its rows.

        ``inputs`` and each of the ``times`` have the same rows as ``rows``.
        """
        proba = rows.distribution()
        weights = rows.weights.rows if rows.weights else np.ones(rows.n_rows)
        adapter = self.adapter or Adapter.start(inputs, proba, self.regrets)
        original, served = (
            float(weights @ log_losses(pick(chances, rows.labels)))
            for chances in (proba, adapter.correction.corrected(inputs, proba))
        )
        is_scored = adapter.n_batches > 0 and is_fresh
        savings = self.savings.after(original, served if is_scored else None, rows.n_rows)
        ages, medians = ages_in_batch(times, self.medians, rows.n_rows)
        batch = inputs, proba, rows.labels, weights, ages
        brake, adapter = self.brake.step(adapter, *batch, is_fresh)
        sketches = self.sketches[: max(len(self.sketches) - brake.n_forgotten, 0)]
        changes = np.abs(adapter.correction.corrected(inputs, proba) - proba).sum(axis=1) / 2
        return replace(
            self,
            adapter=adapter,
            digests=(*self.digests, *digests)[-_MOST_REMEMBERED:],
            sketches=(*sketches, sketch)[-_MOST_SKETCHED:],
            savings=savings,
            brake=brake,
            n_forgotten=self.n_forgotten + brake.n_forgotten,
            sizes=(*self.sizes, float(np.average(changes, weights=weights)))[-_GROWING:],
            medians=medians,
            step=self.step + 1,
        )


def _state_from(**stored: Any) -> AdaptationState:
    """Build a state from the stored fields of any format."""
    return AdaptationState(**current_state_fields(stored, Gain))


# What builds each kind of object in a stored state, by the name under which it is stored.
STORED_PARTS: dict[str, Callable[..., Any]] = {
    "AdaptationState": _state_from,
    **{part.__name__: part for part in (Adapter, Posterior, Brake, Gain)},
}

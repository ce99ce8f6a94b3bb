"""Other estimates of the truth on a holdout's rows, which the distinguisher may learn from.

Where two models disagree at least one is wrong, and the disagreement says where to look; see Roth,
Tolbert and Weinstein (2023), "Reconciling Individual Probability Forecasts". A reference must not
have seen the holdout's labels.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

SMOOTHED, TRAINED = "the model, smoothed", "a model fitted to training_data"
# A numerical guard that keeps a reference's logarithms finite.
_SMALLEST_PROBABILITY = 1e-12


@dataclass(frozen=True)
class Reference:
    """One reference, with its (rows, classes) log probabilities.

    ``columns`` holds those that it is known to take. ``model`` is set for a reference that this
    package fitted, and can score other rows. The second learner ``lacks`` those of the tested
    model's columns that it had to go without, and a ``handicap`` says how its training rows
    differ from the holdout's.
    """

    name: str
    log_proba: np.ndarray
    columns: tuple[Any, ...] = ()
    model: Any = None
    lacks: tuple[Any, ...] = ()
    handicap: str = ""

    @classmethod
    def of(
        cls, name: str, proba: np.ndarray, columns: Sequence[Any] = (), model: Any = None
    ) -> Reference:
        """Build a reference from its (rows, classes) probabilities."""
        logs = np.log(np.maximum(proba, _SMALLEST_PROBABILITY)).astype(np.float32)
        return cls(name, logs, tuple(columns), model)

    @property
    def is_another_model(self) -> bool:
        """Return whether the user supplied it. A repaired model never ships such a reference."""
        return self.name not in (SMOOTHED, TRAINED)

    def take(self, rows: Any) -> Reference:
        return replace(self, log_proba=self.log_proba[rows])

    def with_classes_in(self, order: np.ndarray) -> Reference:
        return replace(self, log_proba=self.log_proba.take(order, axis=1))

    def takes_any_of(self, columns: Collection[Any]) -> bool:
        return any(name in columns for name in self.columns)

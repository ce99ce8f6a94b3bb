"""One model on one table's rows, wherever they are. The jobs need no more than this."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from ..config import Options
from ..holdout.holdout import Holdout
from ..stats.totals import Totals
from .bets import batch_log_e
from .crossfit import Measured, measure
from .memory import Memory

T = TypeVar("T")


class Trial(Protocol):
    """Only ``sample`` may lack some of the rows."""

    @property
    def sample(self) -> Holdout: ...

    @property
    def totals(self) -> Totals: ...

    def enriched(self, sample: Holdout) -> Holdout:
        """The rows to learn from: ``sample``, with more of a rare class's if it lacks them."""

    def measure(self, sample: Holdout, options: Options) -> list[Measured]:
        """With the columns that ``sample`` has: each cross-fit fold, and last the split."""

    def summed(self, sums_of: Callable[[Holdout], T]) -> T:
        """Over parts of the table that split no group, and may lack their features."""

    def log_e(self, options: Options, deltas: np.ndarray, memory: Memory) -> np.ndarray:
        """A monitor's evidence at each stake: for all classes, and then for each rare one."""


@dataclass(frozen=True)
class LocalTrial:
    sample: Holdout

    @cached_property
    def totals(self) -> Totals:
        return self.sample.totals()

    def enriched(self, sample: Holdout) -> Holdout:
        return sample

    def measure(self, sample: Holdout, options: Options) -> list[Measured]:
        return measure(sample, options)

    def summed(self, sums_of: Callable[[Holdout], T]) -> T:
        return sums_of(self.sample)

    def log_e(self, options: Options, deltas: np.ndarray, memory: Memory) -> np.ndarray:
        return batch_log_e(self.sample, options, deltas, memory)

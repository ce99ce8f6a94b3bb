"""One model's predictions on all of a table's rows, wherever those rows are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..config import Options
from ..holdout.holdout import Holdout
from ..holdout.totals import Totals
from ..stats.sampling import assign_folds, stream
from .algorithms import FoldResult, Summarise, run_algorithms
from .synthetic_labels import with_synthetic_labels

T = TypeVar("T")
S = TypeVar("S")


@dataclass(frozen=True)
class ModelRows:
    """A table's rows with one model's predictions, and the operations that need all of them.

    These are methods here so that the jobs are written only once.

    For a table in memory, ``sample`` has every row. Spark's subclass holds a sample on the driver,
    and runs the same methods on the executors.
    """

    sample: Holdout
    totals: Totals

    @classmethod
    def of(cls, holdout: Holdout) -> ModelRows:
        return cls(holdout, holdout.totals())

    def enriched(self, sample: Holdout) -> Holdout:
        """Return ``sample`` as the rows to learn from, with more of a rare class if it has few.

        A table in memory has no more to add.
        """
        return sample

    def run_algorithms(
        self, sample: Holdout, options: Options, summarise: Summarise
    ) -> list[FoldResult]:
        """Run Algorithms 1 and 2 on every row, with the columns that ``sample`` has."""
        return run_algorithms(sample, options, summarise)

    def summed(self, sums_of: Callable[[Holdout], T]) -> T:
        """Add up ``sums_of`` over parts of the table that split no group.

        The parts may lack their features.
        """
        return sums_of(self.sample)

    def summed_beside(self, other: ModelRows, sums_of: Callable[[Holdout, Holdout], T]) -> T:
        """Add up ``sums_of`` as ``summed`` does, for two models on the same rows.

        Both must come from one call of ``with_models``.
        """
        return sums_of(self.sample, other.sample)

    def summed_in_sequence(
        self,
        n_parts: int,
        options: Options,
        learn: Callable[[Holdout, np.ndarray], S],
        sums_of: Callable[[S, Holdout, np.ndarray, np.random.Generator], T],
    ) -> T:
        """Deal the rows into random parts, ``learn`` from them, and sum with what was learned.

        Both functions get rows, and each row's part as an array of shape (rows,).
        """
        rows = with_synthetic_labels(self.sample, options.seed)
        rng = stream(options.seed, "monitor")
        parts = assign_folds(rows.n_rows, n_parts, rows.units.groups, rng)
        return sums_of(learn(rows, parts), rows, parts, stream(options.seed, "monitor", n_parts))

"""One model on a large table: fitted on the driver's sample, and scored on every row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..config import Options
from ..core.algorithms import Fit, FoldResult, Summarise
from ..core.fitting import fit_each, one_blas_thread, run_fits, score_rows
from ..core.model_rows import ModelRows
from ..core.readouts import Fold
from ..distinguishers.choice import choose_procedure, is_residual
from ..distinguishers.protocol import Scorer
from ..distinguishers.residual.smoothing import smoothed_model_of, with_smoothed
from ..errors import GofError
from ..holdout.holdout import Holdout
from ..stats.units import Split
from .blocks import Blocks
from .frames import check_same
from .levels import bin_edges
from .predicting import PART, Block, dealt
from .references import TestedInputs, with_only
from .scoring import score_block, splits_of, spreads

T = TypeVar("T")
S = TypeVar("S")


@dataclass(frozen=True)
class SparkModelRows(ModelRows):
    """One model's predictions on a Spark table: a sample on the driver, and blocks of every row."""

    with_more_rare_rows: Holdout | None
    units: np.ndarray  # of the driver's rows
    blocks: Blocks
    model: int  # its position among each block's holdouts
    keys: int  # the checksum of the blocks' rows

    def enriched(self, sample: Holdout) -> Holdout:
        more = self.with_more_rare_rows
        if more is None:
            return sample
        return TestedInputs.of(sample).given_to(more, more.features.source)

    def run_algorithms(
        self, sample: Holdout, options: Options, summarise: Summarise
    ) -> list[FoldResult]:
        """Fit on the driver, then pass over the blocks twice.

        The first pass adds up histograms of score levels, which give the statistic. The second
        ranks each row against those histograms, which gives its variance.
        """
        if is_residual(options.distinguisher, sample):
            with one_blas_thread():
                sample = with_smoothed(sample, smoothed_model_of(sample, options.seed))
        procedure = choose_procedure(options.distinguisher, sample)
        units, training = self._units(sample), self._training(sample, options)
        splits = splits_of(sample.units, units, options.n_folds)
        for_training = splits_of(training.units, self._units(training), options.n_folds)
        sides = [side for split in splits for side in (split.is_training, split.is_held_out)]
        if min(len(np.unique(units[side])) for side in sides) < 2:
            raise GofError("Too few groups: a fold got fewer than 2. Pass more, or lower n_folds.")

        def with_bins(scorer: Scorer, split: Split) -> tuple[Scorer, np.ndarray]:
            rows = sample.take(np.flatnonzero(split.is_held_out))
            return scorer, bin_edges(score_rows(scorer, rows).scores, rows.proba)

        scorers = fit_each(procedure, training, for_training, options)
        tasks = [partial(with_bins, *pair) for pair in zip(scorers, splits, strict=True)]
        fits = run_fits(tasks, procedure.thread_safe, options.n_jobs)
        score = partial(
            score_block, fits, self.model, TestedInputs.of(sample), options.n_folds, summarise
        )
        levelled, (histograms, unranked, keys) = self.blocks.map(score)
        check_same(keys, self.keys)
        sums = levelled.sum(partial(spreads, histograms))
        by_fit: list[dict[Any, Fold]] = [{} for _ in fits]
        for (index, kind), histogram in histograms.items():
            by_fit[index][kind] = Fold.from_sums(histogram, sums[index, kind])
        return [
            FoldResult.of(
                folds, unranked[k], Fit(fits[k][0], training, for_training[k].is_held_out)
            )
            for k, folds in enumerate(by_fit)
        ]

    def summed(self, sums_of: Callable[[Holdout], T]) -> T:
        model, names = self.model, TestedInputs.of(self.sample).references
        return self.blocks.sum(lambda block: sums_of(with_only(block.holdouts[model], names)))

    def summed_beside(self, other: ModelRows, sums_of: Callable[[Holdout, Holdout], T]) -> T:
        assert isinstance(other, SparkModelRows)
        first, second = self.model, other.model
        return self.blocks.sum(lambda block: sums_of(block.holdouts[first], block.holdouts[second]))

    def summed_in_sequence(
        self,
        n_parts: int,
        options: Options,
        learn: Callable[[Holdout, np.ndarray], S],
        sums_of: Callable[[S, Holdout, np.ndarray, np.random.Generator], T],
    ) -> T:
        training = self._training(self.sample, options)
        learned = learn(training, dealt(self._units(training), PART, n_parts))
        model, inputs = self.model, TestedInputs.of(self.sample)

        def of_block(block: Block) -> T:
            """Return one block's sums.

            Its rows must be a random sample of the table's, since the monitor pairs them.
            """
            rows, parts = block.holdout(model, inputs), dealt(block.units, PART, n_parts)
            rng = np.random.default_rng(block.keys[:1].view(np.uint64))
            return sums_of(learned, rows, parts, rng)

        return self.blocks.sum(of_block)

    def _training(self, sample: Holdout, options: Options) -> Holdout:
        """Return the rows to fit on, with extra rows of rare classes only for the residual learner.

        Other learners need as many drawn labels of a rare class as real ones.
        """
        return self.enriched(sample) if is_residual(options.distinguisher, sample) else sample

    def _units(self, rows: Holdout) -> np.ndarray:
        """Return the unit keys of some of the driver's rows."""
        return self.units[rows.rows]

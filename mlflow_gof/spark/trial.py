"""One model on a large table: fitted on the driver's sample, and scored on every row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..config import Options
from ..distinguishers.choice import choose_procedure, is_residual
from ..distinguishers.protocol import Scorer
from ..engine.bets import N_PARTS, part_scorers
from ..engine.crossfit import Fit, Measured
from ..engine.events import Event
from ..engine.fitting import fit_on, run_fits, score_rows
from ..engine.memory import Memory
from ..errors import GofError
from ..features.encoding import Encoder
from ..holdout.holdout import Holdout
from ..stats.bins import bin_edges
from ..stats.readouts import Fold
from ..stats.sampling import stream
from ..stats.totals import Totals
from .blocks import Blocks
from .frames import check_same
from .predicting import PART, Block, dealt
from .scoring import AVERAGED, SAMPLED, Bet, Score, splits_of, spreads

T = TypeVar("T")


@dataclass(frozen=True)
class SparkTrial:
    sample: Holdout
    with_more_rare_rows: Holdout | None
    totals: Totals
    units: np.ndarray  # of the driver's rows
    blocks: Blocks
    model: int
    keys: int  # the checksum of the blocks' rows

    def enriched(self, sample: Holdout) -> Holdout:
        more = self.with_more_rare_rows
        if more is None or more.features.encoder is sample.features.encoder:
            return more or sample
        encoder, columns = _encoding(sample)
        return replace(more, features=encoder(more.features.source[columns]))

    def measure(self, sample: Holdout, options: Options) -> list[Measured]:
        procedure = choose_procedure(options.distinguisher, sample)
        units, training = self._units(sample), self._training(sample, options)
        splits = splits_of(sample.units, units, options.n_folds)
        for_training = splits_of(training.units, self._units(training), options.n_folds)
        sides = [side for split in splits for side in (split.is_training, split.is_held_out)]
        if min(len(np.unique(units[side])) for side in sides) < 2:
            raise GofError("Too few groups: a fold got fewer than 2. Pass more, or lower n_folds.")

        def fit(index: int) -> tuple[Scorer, np.ndarray]:
            rng = stream(options.seed, "fits", index)
            scorer = fit_on(
                procedure, training, np.flatnonzero(for_training[index].is_training), rng
            )
            rows = sample.take(np.flatnonzero(splits[index].is_held_out))
            return scorer, bin_edges(score_rows(scorer, rows).scores, rows.proba)

        tasks = [partial(fit, index) for index in range(len(splits))]
        fits = run_fits(tasks, procedure.thread_safe, options.n_jobs)
        levelled, (histograms, unranked, keys) = self.blocks.map(
            Score(self.model, *_encoding(sample), options.n_folds, Event.of(sample, options), fits)
        )
        check_same(keys, self.keys)
        sums = levelled.sum(partial(spreads, histograms))
        by_fit: list[dict[Any, Fold]] = [{} for _ in fits]
        for (index, kind), histogram in histograms.items():
            by_fit[index][kind] = Fold.from_sums(histogram, sums[index, kind])
        measured = []
        for index, folds in enumerate(by_fit):
            sampled = folds.pop(SAMPLED)
            averaged = folds.pop(AVERAGED, sampled)
            unseen = Fit(fits[index][0], training, for_training[index].is_held_out)
            measured.append(Measured(sampled, averaged, unranked[index], folds, unseen))
        return measured

    def summed(self, sums_of: Callable[[Holdout], T]) -> T:
        return self.blocks.sum(partial(_of_model, sums_of, self.model))

    def log_e(self, options: Options, deltas: np.ndarray, memory: Memory) -> np.ndarray:
        training = self._training(self.sample, options)
        parts = dealt(self._units(training), PART, N_PARTS)
        scorers = part_scorers(training, parts, options, memory)
        return self.blocks.sum(Bet(self.model, *_encoding(self.sample), scorers, deltas))

    def _training(self, sample: Holdout, options: Options) -> Holdout:
        """Other learners need as many drawn labels of a rare class as real ones."""
        return self.enriched(sample) if is_residual(options.distinguisher, sample) else sample

    def _units(self, rows: Holdout) -> np.ndarray:
        return self.units[rows.rows]


def _of_model(sums_of: Callable[[Holdout], T], model: int, block: Block) -> T:
    return sums_of(block.holdouts[model])


def _encoding(sample: Holdout) -> tuple[Encoder, list[Any]]:
    assert sample.features.encoder is not None
    return sample.features.encoder, list(sample.features.source.columns)

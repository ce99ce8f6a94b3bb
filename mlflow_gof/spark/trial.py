"""One model on a large table: fitted on the driver's sample, and scored on every row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..config import Options
from ..distinguishers.choice import choose_procedure
from ..distinguishers.protocol import Scorer
from ..engine.bets import N_PARTS, part_scorers
from ..engine.crossfit import Measured
from ..engine.fitting import fit_on, run_fits, score_rows
from ..engine.memory import Memory
from ..errors import GofError
from ..holdout.features import Encoder
from ..holdout.holdout import Holdout
from ..stats.bins import bin_edges
from ..stats.readouts import Fold
from ..stats.sampling import stream
from ..stats.totals import Totals
from .blocks import Blocks
from .predicting import PART, dealt
from .scoring import AVERAGED, SAMPLED, Bet, Score, held_out, spreads


@dataclass(frozen=True)
class SparkTrial:
    sample: Holdout
    totals: Totals
    units: np.ndarray  # of the sample's rows
    blocks: Blocks
    model: int

    def measure(self, sample: Holdout, options: Options) -> list[Measured]:
        procedure = choose_procedure(options.distinguisher, sample)
        masks = held_out(self.units, options.n_folds)
        if min(len(np.unique(self.units[side])) for m in masks for side in (m, ~m)) < 2:
            raise GofError("Too few groups: a fold got fewer than 2. Pass more, or lower n_folds.")

        def fit(index: int) -> tuple[Scorer, np.ndarray]:
            rng = stream(options.seed, "fits", index)
            scorer = fit_on(procedure, sample, np.flatnonzero(~masks[index]), rng)
            rows = sample.take(np.flatnonzero(masks[index]))
            return scorer, bin_edges(score_rows(scorer, rows).scores, rows.proba)

        tasks = [partial(fit, index) for index in range(len(masks))]
        fits = run_fits(tasks, procedure.thread_safe, options.n_jobs)
        levelled, (histograms, unranked) = self.blocks.map(
            Score(self.model, *_encoding(sample), fits)
        )
        sums = levelled.sum(partial(spreads, histograms))
        by_fit: list[dict[Any, Fold]] = [{} for _ in fits]
        for (index, kind), histogram in histograms.items():
            by_fit[index][kind] = Fold.from_sums(histogram, sums[index, kind])
        measured = []
        for index, folds in enumerate(by_fit):
            sampled = folds.pop(SAMPLED)
            excess, log_e = unranked[index]
            measured.append(Measured(sampled, folds.pop(AVERAGED, sampled), excess, log_e, folds))
        return measured

    def log_e(self, options: Options, delta: float, memory: Memory) -> np.ndarray:
        scorers = part_scorers(self.sample, dealt(self.units, PART, N_PARTS), options, memory)
        return self.blocks.sum(Bet(self.model, *_encoding(self.sample), scorers, delta))


def _encoding(sample: Holdout) -> tuple[Encoder, list[Any]]:
    assert sample.features.encoder is not None
    return sample.features.encoder, list(sample.features.source.columns)

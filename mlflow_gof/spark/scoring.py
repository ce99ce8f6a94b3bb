"""On the executors: scores cut into levels, their histograms, and then their variances.

The formulas are the local path's. Histograms of fixed levels add up exactly over blocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..distinguishers.protocol import Scorer
from ..engine.bets import N_PARTS, bets_on
from ..engine.crossfit import unranked_sums
from ..engine.events import Event
from ..engine.fitting import score_rows
from ..features.encoding import Encoder
from ..holdout.holdout import Holdout
from ..holdout.segments import rows_by_segment
from ..stats.bins import N_LEVELS, TIE_LEVELS, hashed_uniforms, to_levels, with_ties_broken
from ..stats.ranks import Histogram, Ranked, pick
from ..stats.readouts import Spread
from ..stats.units import Split, Units
from .frames import checksum
from .predicting import FOLD, HALF, PART, REAL_TIE, SYNTHETIC_TIE, Block, dealt

SAMPLED, AVERAGED = "sampled", "averaged"
Slot = tuple[int, Any]  # a fit's number; and SAMPLED, AVERAGED or a segment's number


@dataclass(frozen=True)
class Levelled:
    """The rows of a block that one fit never saw."""

    fit: int
    rows: Holdout
    keys: np.ndarray
    levels: np.ndarray
    is_split: bool

    def rankings(self) -> Iterator[tuple[Slot, Ranked, Units, int]]:
        """Each slot's rows as levels, with their units and the number of levels."""
        rows, levels = self.rows, self.levels.astype(np.intp)
        real, drawn = (
            with_ties_broken(pick(levels, labels), hashed_uniforms(self.keys, purpose))
            for labels, purpose in ((rows.labels, REAL_TIE), (rows.synthetic, SYNTHETIC_TIE))
        )
        ranked, size = Ranked.sampled(real, drawn).weighted(rows.weights), N_LEVELS * TIE_LEVELS
        yield (self.fit, SAMPLED), ranked, rows.units, size
        if self.is_split:
            return
        if rows.proba is not None:
            ranked = Ranked.averaged(levels, rows.labels, rows.proba).weighted(rows.weights)
            size = N_LEVELS
            yield (self.fit, AVERAGED), ranked, rows.units, size
        for segment, own in rows_by_segment(rows.segments).items():
            yield (self.fit, segment), ranked.take(own), rows.units.take(own), size


@dataclass(frozen=True)
class Score:
    model: int
    encoder: Encoder
    columns: list[Any]
    n_folds: int
    event: Event
    fits: list[tuple[Scorer, np.ndarray]]  # with the edges of their bins; the split's is last

    def __call__(self, block: Block) -> tuple[list[Levelled], tuple[Any, Any, int]]:
        holdout = block.holdout(self.model, self.encoder, self.columns)
        bare = block.holdouts[self.model]
        parts, unranked = [], {}
        for fit, split in enumerate(splits_of(bare.units, block.units, self.n_folds)):
            (scorer, edges), own = self.fits[fit], np.flatnonzero(split.is_held_out)
            if len(own):
                rows = holdout.take(own)
                scored = score_rows(scorer, rows)
                is_split = fit == len(self.fits) - 1
                unranked[fit] = unranked_sums(scored, rows, None if is_split else self.event)
                levels = to_levels(scored.scores, edges).astype(np.int16)
                parts.append(Levelled(fit, bare.take(own), block.keys[own], levels, is_split))
        histograms = {
            slot: ranked.histogram(size)
            for part in parts
            for slot, ranked, _, size in part.rankings()
        }
        return parts, (histograms, unranked, checksum(block.keys))


def spreads(histograms: dict[Slot, Histogram], parts: list[Levelled]) -> dict[Slot, Spread]:
    return {
        slot: Spread.of(histograms[slot], ranked, units)
        for part in parts
        for slot, ranked, units, _ in part.rankings()
    }


@dataclass(frozen=True)
class Bet:
    model: int
    encoder: Encoder
    columns: list[Any]
    scorers: dict[int, Scorer]
    deltas: np.ndarray

    def __call__(self, block: Block) -> np.ndarray:
        """The block's rows must be a random sample of the table's, since they are paired."""
        rng = np.random.default_rng(block.keys[:1].view(np.uint64))
        holdout = block.holdout(self.model, self.encoder, self.columns)
        return bets_on(holdout, dealt(block.units, PART, N_PARTS), self.scorers, self.deltas, rng)


def splits_of(units: Units, keys: np.ndarray, n_folds: int) -> list[Split]:
    """Each cross-fit fold, and last the split."""
    folds = units.splits(n_folds, partial(dealt, keys, FOLD))
    return [*folds, units.splits(2, partial(dealt, keys, HALF))[-1]]

"""On the executors: scores cut into levels, their histograms, and then their variances.

The formulas are the local path's. Histograms of fixed levels add up exactly over blocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.algorithms import SAMPLED, Summarise, rankings
from ..core.fitting import score_rows
from ..core.rank_sum import Histogram, Ranked
from ..core.readouts import Spread
from ..distinguishers.protocol import Scorer
from ..holdout.holdout import Holdout
from ..stats.arrays import pick
from ..stats.units import Split, Units
from .frames import checksum
from .levels import N_LEVELS, TIE_LEVELS, hashed_uniforms, to_levels, with_ties_broken
from .predicting import FOLD, HALF, REAL_TIE, SYNTHETIC_TIE, Block, dealt
from .references import TestedInputs, with_only

Slot = tuple[int, Any]  # a fit's number; and SAMPLED, AVERAGED or a segment's number


@dataclass(frozen=True)
class Levelled:
    """The rows of a block that one fit never saw, with the levels of their scores."""

    fit: int
    rows: Holdout
    keys: np.ndarray  # (rows,)
    levels: np.ndarray  # (rows, classes)
    is_split: bool

    def rankings(self) -> Iterator[tuple[Slot, Ranked, Units, int]]:
        """Yield each slot with its rows as levels, their units and the number of levels."""
        rows, levels = self.rows, self.levels.astype(np.intp)
        real, drawn = (
            with_ties_broken(pick(levels, labels), hashed_uniforms(self.keys, purpose))
            for labels, purpose in ((rows.labels, REAL_TIE), (rows.synthetic, SYNTHETIC_TIE))
        )
        averaged = None if self.is_split else partial(Ranked.averaged, levels)
        for key, ranked, units in rankings(rows, Ranked.sampled(real, drawn), averaged):
            has_ties_broken = key == SAMPLED or rows.proba is None
            yield (self.fit, key), ranked, units, N_LEVELS * (TIE_LEVELS if has_ties_broken else 1)


def score_block(
    fits: list[tuple[Scorer, np.ndarray]],
    model: int,
    inputs: TestedInputs,
    n_folds: int,
    summarise: Summarise,
    block: Block,
) -> tuple[list[Levelled], tuple[Any, Any, int]]:
    """Score each fit's held-out rows of a block, and cut the scores into levels.

    ``fits`` has each scorer with the edges of its bins. The split's is last. Return the levelled
    rows, and what adds up over blocks: the histograms by slot, the results of ``summarise`` by fit,
    and the checksum of the rows' keys.
    """
    holdout, bare = block.holdout(model, inputs), with_only(block.holdouts[model], ())
    parts, unranked = [], {}
    for fit, split in enumerate(splits_of(bare.units, block.units, n_folds)):
        (scorer, edges), held_out = fits[fit], np.flatnonzero(split.is_held_out)
        if len(held_out):
            rows, is_split = holdout.take(held_out), fit == len(fits) - 1
            scored = score_rows(scorer, rows)
            unranked[fit] = summarise(scored, rows, is_split)
            levels = to_levels(scored.scores, edges).astype(np.int16)
            parts.append(Levelled(fit, bare.take(held_out), block.keys[held_out], levels, is_split))
    histograms = {
        slot: ranked.histogram(size) for part in parts for slot, ranked, _, size in part.rankings()
    }
    return parts, (histograms, unranked, checksum(block.keys))


def spreads(histograms: dict[Slot, Histogram], parts: list[Levelled]) -> dict[Slot, Spread]:
    """Return a block's sums for each slot's variance, given the whole table's histograms."""
    return {
        slot: Spread.of(histograms[slot], ranked, units)
        for part in parts
        for slot, ranked, units, _ in part.rankings()
    }


def splits_of(units: Units, keys: np.ndarray, n_folds: int) -> list[Split]:
    """Return each cross-fit fold, and last the split, from the (rows,) unit keys."""
    folds = units.splits(n_folds, partial(dealt, keys, FOLD))
    return [*folds, units.splits(2, partial(dealt, keys, HALF))[-1]]

"""Algorithms 1 and 2 of Chen and Lei: sample splitting and cross-fitting.

Both give each row a synthetic label drawn from the model, fit a distinguisher on some rows, and
compute the rank-sum statistic T on rows that the fit never saw.

* Algorithm 1 (sample splitting) fits on one half of the rows and ranks the other half.
* Algorithm 2 (cross-fitting) deals the rows into K folds. It ranks each fold with a fit on the
  other folds, and averages the K statistics.

This module returns each fold's statistic and variance. ``readouts.combine`` then pools the folds
into a p-value and ``delta_min``.

Source: Chen and Lei, "Evaluating Black-Box Classifiers via Stable Adaptive Two-Sample Inference".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..config import Options
from ..distinguishers.choice import choose_procedure, is_residual
from ..distinguishers.protocol import Scored, Scorer
from ..distinguishers.residual.smoothing import smoothed
from ..holdout.holdout import Holdout
from ..holdout.segments import rows_by_segment
from ..stats.sampling import stream
from ..stats.units import Split, Units
from .fitting import fit_each, one_blas_thread, run_fits, score_rows
from .rank_sum import Ranked, rank_averaged, rank_sampled
from .readouts import Fold
from .synthetic_labels import with_synthetic_labels

SAMPLED, AVERAGED = "sampled", "averaged"

# From a fit's scores on held-out rows, those rows, and whether they are Algorithm 1's, to any
# further sums that the caller wants. They must add up over parts of a table.
Summarise = Callable[[Scored, Holdout, bool], Any]


@dataclass(frozen=True)
class Fit:
    """A fitted distinguisher, and the rows of ``holdout`` that it never saw."""

    scorer: Scorer
    holdout: Holdout
    is_unseen: np.ndarray


@dataclass(frozen=True)
class FoldResult:
    """What one fit shows on the rows that it never saw."""

    sampled: Fold  # the paper's statistic, with one synthetic label drawn for each row
    averaged: Fold  # the headline statistic, averaged over all the labels that could be drawn
    by_segment: dict[int, Fold]
    sums: Any  # from the caller's `Summarise`
    fit: Fit

    @classmethod
    def of(cls, folds: dict[Any, Fold], sums: Any, fit: Fit) -> FoldResult:
        """Build a result from a fit's statistics, which have the keys that ``rankings`` yields."""
        by_segment = {key: fold for key, fold in folds.items() if key not in (SAMPLED, AVERAGED)}
        return cls(folds[SAMPLED], folds.get(AVERAGED, folds[SAMPLED]), by_segment, sums, fit)


def sample_splitting(holdout: Holdout, seed: int) -> Split:
    """Return Algorithm 1's split, which trains on one half and holds out the other."""
    return holdout.splits(2, stream(seed, "halves"))[-1]


def cross_fitting(holdout: Holdout, n_folds: int, seed: int) -> list[Split]:
    """Return Algorithm 2's splits, each of which holds out one fold and trains on the rest."""
    return holdout.splits(n_folds, stream(seed, "folds"))


def run_algorithms(holdout: Holdout, options: Options, summarise: Summarise) -> list[FoldResult]:
    """Run both algorithms, and return a result for each fold of Algorithm 2, then Algorithm 1's."""
    holdout = with_synthetic_labels(holdout, options.seed)
    if is_residual(options.distinguisher, holdout):
        with one_blas_thread():
            holdout = smoothed(holdout, options.seed)
    procedure = choose_procedure(options.distinguisher, holdout)
    folds = cross_fitting(holdout, options.n_folds, options.seed)
    splits = [*folds, sample_splitting(holdout, options.seed)]
    scorers = fit_each(procedure, holdout, splits, options)

    def rank(index: int, split: Split) -> FoldResult:
        scorer, is_split = scorers[index], index == len(folds)
        rows = holdout.take(np.flatnonzero(split.is_held_out))
        scored = score_rows(scorer, rows)
        tie_breakers = stream(options.seed, "ties", index).random((rows.n_rows, 2))
        sampled = rank_sampled(scored.scores, rows.labels, rows.synthetic, tie_breakers)
        sums = summarise(scored, rows, is_split)
        averaged = None if is_split else partial(rank_averaged, scored.scores)
        statistics = {
            key: Fold.from_rows(ranked if isinstance(key, str) else ranked.renumbered(), units)
            for key, ranked, units in rankings(rows, sampled, averaged)
        }
        return FoldResult.of(statistics, sums, Fit(scorer, holdout, split.is_held_out))

    tasks = [partial(rank, index, split) for index, split in enumerate(splits)]
    return run_fits(tasks, procedure.thread_safe, options.n_jobs)


def rankings(
    rows: Holdout, sampled: Ranked, averaged: Callable[[np.ndarray, np.ndarray], Ranked] | None
) -> Iterator[tuple[Any, Ranked, Units]]:
    """Yield the key, the ranking and the units of each statistic that a fold's rows get.

    The keys are ``SAMPLED``, ``AVERAGED`` and the segments' numbers. ``averaged`` ranks the rows
    from their labels and probabilities. Algorithm 1 has none, and reports only the first.
    """
    ranked = sampled.weighted(rows.weights)
    yield SAMPLED, ranked, rows.units
    if averaged is None:
        return
    if rows.proba is not None:
        ranked = averaged(rows.labels, rows.proba).weighted(rows.weights)
        yield AVERAGED, ranked, rows.units
    for segment, in_segment in rows_by_segment(rows.segments).items():
        yield segment, ranked.take(in_segment), rows.units.take(in_segment)

"""The test itself: one set of fits, three readouts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from ..config import Options
from ..distinguishers.choice import choose_procedure
from ..distinguishers.protocol import Procedure
from ..errors import warn
from ..holdout.holdout import Holdout
from ..result import GofResult
from ..stats.ranks import pick, rank_averaged, rank_sampled
from ..stats.readouts import Fold, Readout, combine
from ..stats.sampling import assign_folds, stream
from .findings.explanation import explain
from .fitting import fit_on, run_fits, score_rows, with_synthetic_labels


@dataclass(frozen=True)
class FoldReadouts:
    sampled: Fold
    averaged: Fold


def run_test(holdout: Holdout, options: Options) -> GofResult:
    holdout = with_synthetic_labels(holdout, options.seed)
    procedure = choose_procedure(options.distinguisher, holdout)
    n_rows, groups = holdout.n_rows, holdout.groups
    folds = assign_folds(n_rows, options.n_folds, groups, stream(options.seed, "folds"))
    halves = assign_folds(n_rows, 2, groups, stream(options.seed, "halves"))
    held_out = [*(folds == k for k in range(options.n_folds)), halves == 1]
    tasks = [
        partial(_test_fold, procedure, holdout, mask, options, index)
        for index, mask in enumerate(held_out)
    ]
    *cross, split = run_fits(tasks, procedure.thread_safe, options.n_jobs)
    is_impossible = [] if holdout.proba is None else pick(holdout.proba, holdout.labels) == 0
    return assemble_result(
        cross,
        split.sampled,
        holdout,
        options,
        n_impossible=int(np.sum(is_impossible)),
    )


def assemble_result(
    cross: Sequence[FoldReadouts],
    split: Fold,
    holdout: Holdout,
    options: Options,
    n_impossible: int,
) -> GofResult:
    pooled = partial(
        combine,
        alpha=options.alpha,
        delta=options.delta,
        fold_correction=options.fold_correction,
        grouped=options.groups is not None,
    )
    headline = pooled([fold.averaged for fold in cross])
    for message in holdout.warnings:
        warn(message)
    return GofResult(
        **{f.name: getattr(headline, f.name) for f in fields(Readout)},
        split=pooled([split]),
        cross=pooled([fold.sampled for fold in cross]),
        n_rows=sum(fold.sampled.n_rows for fold in cross),
        classes=holdout.classes,
        warnings=list(holdout.warnings),
        options=options.to_dict(),
        n_dropped=holdout.n_dropped,
        n_impossible=n_impossible,
        explanation=explain(holdout, options) if options.report else None,
    )


def _test_fold(
    procedure: Procedure, holdout: Holdout, is_held_out: np.ndarray, options: Options, index: int
) -> FoldReadouts:
    rng = stream(options.seed, "fits", index)
    scorer = fit_on(procedure, holdout, np.flatnonzero(~is_held_out), rng)
    rows = holdout.take(np.flatnonzero(is_held_out))
    scores = score_rows(scorer, rows)
    tie_breakers = stream(options.seed, "ties", index).random((rows.n_rows, 2))
    ranked = rank_sampled(scores, rows.labels, rows.synthetic, tie_breakers)
    sampled = Fold.from_rows(ranked, rows.groups)
    is_split = index == options.n_folds
    if rows.proba is None or is_split:
        return FoldReadouts(sampled, sampled)
    averaged = Fold.from_rows(rank_averaged(scores, rows.labels, rows.proba), rows.groups)
    return FoldReadouts(sampled, averaged)

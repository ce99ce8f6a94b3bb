"""One set of fits on a holdout in memory, and what they measure."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..config import Options
from ..distinguishers.choice import choose_procedure
from ..distinguishers.protocol import Procedure, Scored, Scorer
from ..distinguishers.residual.link import SMALLEST_PROBABILITY
from ..holdout.holdout import Holdout
from ..holdout.segments import rows_by_segment
from ..stats.benefit import Benefit, decision_gains
from ..stats.calibration import Forecasts
from ..stats.classes import class_shares
from ..stats.distance import excesses
from ..stats.ranks import pick, rank_averaged, rank_sampled
from ..stats.readouts import Fold
from ..stats.sampling import blocks, stream
from ..stats.sums import Mean, total
from ..stats.units import Split
from ..stats.weights import of_rows
from .events import Event
from .exact.p_value import log_likelihood_ratio
from .fitting import fit_on, run_fits, score_rows, with_synthetic_labels


@dataclass(frozen=True)
class Unranked:
    """What adds up over held-out rows with no need to rank them."""

    excess: Mean
    log_e: float | None
    by_class: dict[int, Mean]
    benefit: Benefit | None


@dataclass(frozen=True)
class Fit:
    scorer: Scorer
    holdout: Holdout
    is_unseen: np.ndarray


@dataclass(frozen=True)
class Measured:
    """What one fit shows on the rows that it never saw."""

    sampled: Fold
    averaged: Fold
    sums: Unranked
    by_segment: dict[int, Fold]
    fit: Fit


def measure(holdout: Holdout, options: Options) -> list[Measured]:
    """Each cross-fit fold, and last the split."""
    holdout = with_synthetic_labels(holdout, options.seed)
    procedure = choose_procedure(options.distinguisher, holdout)
    folds = holdout.splits(options.n_folds, stream(options.seed, "folds"))
    halves = holdout.splits(2, stream(options.seed, "halves"))
    event = Event.of(holdout, options)
    tasks = [
        partial(
            _test_fold,
            procedure,
            holdout,
            split,
            options,
            index,
            event if index < len(folds) else None,
        )
        for index, split in enumerate([*folds, halves[-1]])
    ]
    return run_fits(tasks, procedure.thread_safe, options.n_jobs)


def _test_fold(
    procedure: Procedure,
    holdout: Holdout,
    split: Split,
    options: Options,
    index: int,
    event: Event | None,
) -> Measured:
    """The split has no ``event``, since nothing but its test is reported."""
    rng = stream(options.seed, "fits", index)
    scorer = fit_on(procedure, holdout, np.flatnonzero(split.is_training), rng)
    rows = holdout.take(np.flatnonzero(split.is_held_out))
    scored = score_rows(scorer, rows)
    scores = scored.scores
    tie_breakers = stream(options.seed, "ties", index).random((rows.n_rows, 2))
    ranked = rank_sampled(scores, rows.labels, rows.synthetic, tie_breakers)
    ranked = ranked.weighted(rows.weights)
    sampled = averaged = Fold.from_rows(ranked, rows.units)
    sums, fit = unranked_sums(scored, rows, event), Fit(scorer, holdout, split.is_held_out)
    if event is None:
        return Measured(sampled, averaged, sums, {}, fit)
    if rows.proba is not None:
        ranked = rank_averaged(scores, rows.labels, rows.proba).weighted(rows.weights)
        averaged = Fold.from_rows(ranked, rows.units)
    by_segment = {
        k: Fold.from_rows(ranked.take(own).renumbered(), rows.units.take(own))
        for k, own in rows_by_segment(rows.segments).items()
    }
    return Measured(sampled, averaged, sums, by_segment, fit)


def unranked_sums(scored: Scored, rows: Holdout, event: Event | None) -> Unranked:
    stated, parts = rows.distribution(), []
    # With many classes, whole arrays of that size would double the memory.
    for block in blocks(*stated.shape) if rows.units.groups is None else [slice(None)]:
        scores, proba, labels = scored.scores[block], stated[block], rows.labels[block]
        units, weights = known = rows.units.take(block), rows.weights and rows.weights.take(block)
        excess = Mean.of(excesses(scores, proba, rows.proba is None), proba, labels, *known)
        ratio = scored.log_ratio
        log_e = None if ratio is None else log_likelihood_ratio(ratio[block], proba, labels)
        shares = class_shares(scores, proba, list(rows.rare_classes))
        by_class = {
            k: Mean.of_event(own, proba[:, k], labels == k, units, of_rows(weights))
            for k, own in zip(rows.rare_classes, shares, strict=True)
        }
        benefit = None if event is None else _benefit(scored, rows, block, event)
        parts.append(Unranked(excess, log_e, by_class, benefit))
    return total(parts)


def _benefit(scored: Scored, rows: Holdout, block: slice, event: Event) -> Benefit | None:
    if scored.log_ratio is None or scored.recalibrated is None:
        return None
    proba, labels, ratio = rows.distribution()[block], rows.labels[block], scored.log_ratio[block]
    units, weights = rows.units.take(block), rows.weights and rows.weights.take(block)
    mean = partial(Mean.of, null=proba, labels=labels, units=units, weights=weights)
    alone = scored.recalibrated(proba)
    left = pick(alone, labels) - np.log(np.maximum(pick(proba, labels), SMALLEST_PROBABILITY))
    sums = (
        mean(-alone),
        mean(-ratio),
        mean(alone - ratio),
        Mean.of_rows(left, units, of_rows(weights)),
    )
    if (k := event.label) is None:
        return Benefit(*sums, {})
    corrected = np.maximum(proba[:, k], SMALLEST_PROBABILITY) * np.exp(-ratio[:, k])
    forecasts = Forecasts(labels == k, proba[:, k], units, of_rows(weights))
    return Benefit(*sums, decision_gains(forecasts, corrected))

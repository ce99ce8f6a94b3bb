"""A monitor's bets on one batch's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..config import Options
from ..distinguishers.choice import choose_procedure, is_residual
from ..distinguishers.protocol import Scored, Scorer
from ..distinguishers.residual.learner import dead_zone_of, to_scores
from ..features.encoding import Features
from ..holdout.holdout import Holdout
from ..stats.betting import STAKES, group_log_e_values, log_e_values, pair_wins
from ..stats.classes import class_shares
from ..stats.ranks import pick, shares_of_wins
from ..stats.sampling import assign_folds, stream
from .fitting import fit_on, run_fits, score_rows, with_synthetic_labels
from .memory import Memory

N_PARTS = 4


def can_remember(holdout: Holdout, options: Options) -> bool:
    """A group may return in a later batch, where its own past would be no independent guide."""
    return is_residual(options.distinguisher, holdout) and holdout.units.groups is None


def batch_log_e(
    holdout: Holdout, options: Options, deltas: np.ndarray, memory: Memory
) -> np.ndarray:
    holdout = with_synthetic_labels(holdout, options.seed)
    parts = assign_folds(
        holdout.n_rows, N_PARTS, holdout.units.groups, stream(options.seed, "monitor")
    )
    scorers = part_scorers(holdout, parts, options, memory)
    return bets_on(holdout, parts, scorers, deltas, stream(options.seed, "monitor", N_PARTS))


def part_scorers(
    holdout: Holdout, parts: np.ndarray, options: Options, memory: Memory
) -> dict[int, Scorer]:
    """Each learns from earlier batches and earlier parts alone, so the bets are a martingale."""
    procedure = choose_procedure(options.distinguisher, holdout)
    is_informed = can_remember(holdout, options) and memory.knows(holdout.classes)
    start = holdout
    if is_informed:
        corrected = memory.corrected(
            holdout.features.original, holdout.distribution(), holdout.classes
        )
        start = replace(holdout, proba=corrected)

    def fit(part: int) -> Scorer:
        rows = np.flatnonzero(parts < part)
        fresh = (
            fit_on(procedure, start, rows, stream(options.seed, "monitor", part)) if part else None
        )
        if not is_informed:
            assert fresh is not None
            return fresh
        scorer = _Informed(memory, holdout.classes, fresh, memory.dead_zone)
        if fresh is None:
            return scorer
        some = holdout.take(rows[:: 1 + len(rows) // 2000])
        ratio = scorer.log_ratio(some.features, some.distribution())
        return replace(scorer, dead_zone=dead_zone_of(ratio, some.distribution()))

    numbers = range(0 if is_informed else 1, N_PARTS)
    fits = run_fits([partial(fit, part) for part in numbers], procedure.thread_safe, options.n_jobs)
    return dict(zip(numbers, fits, strict=True))


def bets_on(
    holdout: Holdout,
    parts: np.ndarray,
    scorers: dict[int, Scorer],
    deltas: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(bets, stakes) log e-values: on all classes, and then on each rare one, at its own delta."""
    log_e = np.zeros((len(deltas), len(STAKES)))
    for part, scorer in scorers.items():
        order = rng.permutation(np.flatnonzero(parts == part))
        if len(order) < 2:
            continue
        rows = holdout.take(order)
        scores, proba = score_rows(scorer, rows).scores, rows.distribution()
        if holdout.units.groups is None:
            log_e[0] += log_e_values(pair_wins(scores, rows.labels, proba), deltas[0])
        elif (parts == 0).any():
            # Scores are ranked against the first part's, which no later outcome has shaped.
            first = holdout.take(np.flatnonzero(parts == 0))
            reference = score_rows(scorer, first).scores, first.distribution()
            log_e[0] += _on_units(
                shares_of_wins(scores, rows.labels, proba, *reference), rows, deltas[0]
            )
        shares = class_shares(scores, proba, list(rows.rare_classes))
        for k, (label, own) in enumerate(zip(rows.rare_classes, shares, strict=True), 1):
            log_e[k] += _on_units(pick(own, (rows.labels == label) * 1), rows, deltas[k])
    return log_e


def _on_units(shares: np.ndarray, rows: Holdout, delta: float) -> np.ndarray:
    sizes = rows.units.by_group(np.ones(rows.n_rows))
    return group_log_e_values(rows.units.by_group(shares), sizes, delta)


@dataclass(frozen=True)
class _Informed:
    """The memory's correction, and on top of it what this batch has shown so far."""

    memory: Memory
    classes: list[Any]
    fresh: Scorer | None
    dead_zone: float

    def log_ratio(self, features: Features, proba: np.ndarray) -> np.ndarray:
        start = self.memory.corrected(features.original, proba, self.classes)
        ratio = np.log(np.maximum(proba, 1e-12) / np.maximum(start, 1e-300))
        more = self.fresh(features, start).log_ratio if self.fresh else None
        return ratio if more is None else ratio + more

    def __call__(self, features: Features, proba: np.ndarray | None) -> Scored:
        assert proba is not None
        return Scored(to_scores(self.log_ratio(features, proba), proba, self.dead_zone))

"""The e-values of one batch's rows.

The batch is cut into ``N_PARTS`` parts. Each is scored by a distinguisher that was fitted to
earlier batches and earlier parts alone. So each part's e-value (see ``e_process``) has mean at most
1 given the past, and their product is an e-value for the batch. The first part is scored only if
the online learner has a correction. This is the project's own sequential form of Chen and Lei's
sample splitting.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..config import Options
from ..core.fitting import fit_on, run_fits, score_rows
from ..core.model_rows import ModelRows
from ..core.rank_sum import class_shares, shares_of_wins
from ..distinguishers.choice import choose_procedure, is_residual
from ..distinguishers.protocol import Scored, Scorer
from ..distinguishers.residual.learner import dead_zone_of, to_scores
from ..features.encoding import Features
from ..holdout.holdout import Holdout
from ..stats.arrays import pick
from ..stats.sampling import stream
from .e_process import FRACTIONS, group_log_e_values, log_e_values, pair_wins
from .learner import OnlineLearner, log_ratio_of

# More parts leave fewer rows unscored, and cost one fit each.
N_PARTS = 4

Deltas = dict[int | None, float]  # the tolerance for all classes (None), and for each rare one


def can_learn_online(holdout: Holdout, options: Options) -> bool:
    """Return whether the online learner applies: to the residual distinguisher, with no groups.

    A group may return in a later batch, which then depends on what was learned.
    """
    return is_residual(options.distinguisher, holdout) and holdout.units.groups is None


def batch_log_e(
    rows: ModelRows, options: Options, deltas: Deltas, learner: OnlineLearner
) -> np.ndarray:
    """Return log e-values of shape (1 + rare classes, fractions), in the order of ``deltas``."""
    learn = partial(_part_scorers, options, learner)
    return rows.summed_in_sequence(N_PARTS, options, learn, partial(_log_e_values, deltas))


def _part_scorers(
    options: Options, learner: OnlineLearner, holdout: Holdout, parts: np.ndarray
) -> dict[int, Scorer]:
    """Fit a scorer for each part to earlier rows alone. ``parts`` has shape (rows,)."""
    holdout = replace(holdout, references=())  # no false alarm may rest on another model
    procedure = choose_procedure(options.distinguisher, holdout)
    has_correction = learner.step > 0 and learner.has_sums_for(holdout.classes)
    uses_correction = has_correction and can_learn_online(holdout, options)
    start = holdout
    if uses_correction:
        table, proba = holdout.features.original, holdout.distribution()
        start = replace(holdout, proba=learner.corrected(table, proba, holdout.classes))

    def fit(part: int) -> Scorer:
        if part == 0:
            return _OnlineScorer(learner, holdout.classes, None, learner.dead_zone)
        rows = np.flatnonzero(parts < part)
        fresh = fit_on(procedure, start, rows, stream(options.seed, "monitor", part))
        if not uses_correction:
            return fresh
        scorer = _OnlineScorer(learner, holdout.classes, fresh, learner.dead_zone)
        subsample = holdout.take(rows[:: 1 + len(rows) // 2000])
        ratio = scorer.log_ratio(subsample.features, subsample.distribution())
        return replace(scorer, dead_zone=dead_zone_of(ratio, subsample.distribution()))

    numbers = range(0 if uses_correction else 1, N_PARTS)
    fits = run_fits([partial(fit, part) for part in numbers], procedure.thread_safe, options.n_jobs)
    return dict(zip(numbers, fits, strict=True))


def _log_e_values(
    deltas: Deltas,
    scorers: dict[int, Scorer],
    holdout: Holdout,
    parts: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Score each part, and return the summed log e-values, (1 + rare classes, fractions).

    ``parts`` has shape (rows,).
    """
    holdout, rare = replace(holdout, references=()), [k for k in deltas if k is not None]
    log_e = np.zeros((len(deltas), len(FRACTIONS)))
    for part, scorer in scorers.items():
        order = rng.permutation(np.flatnonzero(parts == part))
        if len(order) < 2:
            continue
        rows = holdout.take(order)
        scores, proba = score_rows(scorer, rows).scores, rows.distribution()
        if holdout.units.groups is None:
            log_e[0] += log_e_values(pair_wins(scores, rows.labels, proba), deltas[None])
        elif (parts == 0).any():
            # Scores are ranked against the first part's, which no later outcome has shaped.
            first = holdout.take(np.flatnonzero(parts == 0))
            reference = score_rows(scorer, first).scores, first.distribution()
            wins = shares_of_wins(scores, rows.labels, proba, *reference)
            log_e[0] += _log_e_by_group(wins, rows, deltas[None])
        shares = class_shares(scores, proba, rare)
        for k, (label, of_class) in enumerate(zip(rare, shares, strict=True), 1):
            log_e[k] += _log_e_by_group(
                pick(of_class, (rows.labels == label) * 1), rows, deltas[label]
            )
    return log_e


def _log_e_by_group(shares: np.ndarray, rows: Holdout, delta: float) -> np.ndarray:
    """Return log e-values (fractions,) from ``shares`` (rows,), with one factor for each group.

    Without groups, each row is a group.
    """
    sizes = rows.units.by_group(np.ones(rows.n_rows))
    return group_log_e_values(rows.units.by_group(shares), sizes, delta)


@dataclass(frozen=True)
class _OnlineScorer:
    """The online learner's correction, followed by a fit to this batch's earlier parts."""

    learner: OnlineLearner
    classes: list[Any]
    fresh: Scorer | None
    dead_zone: float

    def log_ratio(self, features: Features, proba: np.ndarray) -> np.ndarray:
        """Return ``log(proba / corrected)``, which like ``proba`` has shape (rows, classes)."""
        corrected = self.learner.corrected(features.original, proba, self.classes)
        ratio = log_ratio_of(proba, corrected)
        fresh_ratio = self.fresh(features, corrected).log_ratio if self.fresh else None
        return ratio if fresh_ratio is None else ratio + fresh_ratio

    def __call__(
        self, features: Features, proba: np.ndarray | None, references: Sequence[np.ndarray] = ()
    ) -> Scored:
        assert proba is not None
        return Scored(to_scores(self.log_ratio(features, proba), proba, self.dead_zone))

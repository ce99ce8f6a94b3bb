"""The columns that the correction's held-out gain depends on, for a misfit that no rule states.

A column's importance is the log loss that shuffling it adds to the correction Q, while the
probabilities of the model and its references stay as they were::

    loss(j) = mean of log Q(y | x) - log Q(y | x with column j shuffled)

This is the permutation importance of Breiman (2001), "Random Forests". Two rules are this project's
own: columns are first screened by how far they move Q, and columns ``a`` and ``b`` form a pair if
``loss(a) + loss(b) - loss(a and b)`` is over half of the smaller loss.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...config import Options
from ...core.algorithms import Fit
from ...core.fitting import at_most, run_fits
from ...data.frames import as_frame
from ...distinguishers.protocol import Scorer
from ...holdout.holdout import Holdout
from ...stats.arrays import pick
from ...stats.relevance import permutation_importance
from ...stats.sampling import stream
from ...stats.scoring import Gain
from ...stats.sums import Mean, total
from ...stats.weights import of_rows

# These cap the cost, since each shuffle scores the rows again: the table's columns, rows times
# (columns + classes), each fold's rows for screening, and the columns shuffled on the rest.
_MOST_COLUMNS = 60
_MOST_CELLS = 600_000
_SCREENING_ROWS = 50
_MOST_TRIED = 5
# Only a few columns are named, and each needs this share of the leading column's loss. Both keep
# the advice short, at the risk of leaving out a minor column.
_MOST_NAMED = 3
_SMALLEST_SHARE = 0.2


@dataclass(frozen=True)
class _HeldOut:
    """A sample of one fold's held-out rows, with the fold's scorer and the shuffles to try."""

    rows: Holdout
    scorer: Scorer
    frame: pd.DataFrame
    orders: dict[int, np.ndarray]  # a shuffle for each column

    @classmethod
    def of(cls, fit: Fit, most_rows: int, rng: np.random.Generator) -> _HeldOut:
        rows = at_most(most_rows, fit.holdout, np.flatnonzero(fit.is_unseen), rng)
        frame = as_frame(rows.features.original)
        orders = {j: rng.permutation(len(frame)) for j in range(frame.shape[1])}
        return cls(rows, fit.scorer, frame, orders)

    def log_ratios(self, table: pd.DataFrame, sources: np.ndarray) -> np.ndarray:
        """Return log P - log Q, as (rows, classes), for a table made from the rows ``sources``."""
        encoder = self.rows.features.encoder
        assert encoder is not None
        references = [logs[sources] for logs in self.rows.reference_logs()]
        ratios = self.scorer(
            encoder(table), self.rows.distribution()[sources], references
        ).log_ratio
        assert ratios is not None
        return ratios

    def sensitivities(self) -> np.ndarray:
        """Return how far shuffling each column moves Q, as (columns,).

        That is the sum of ``(sqrt(Q shuffled) - sqrt(Q))^2`` over a few rows and their classes.
        """

        def roots(table: pd.DataFrame, sources: np.ndarray) -> np.ndarray:
            ratios = self.log_ratios(table, sources)
            return np.sqrt(self.rows.distribution()[sources] * np.exp(-ratios))

        sample = slice(None, None, max(1, self.rows.n_rows // _SCREENING_ROWS))
        shuffles = [(j,) for j in self.orders]
        moves = permutation_importance(self.frame, roots, shuffles, self.orders, sample)
        return (moves**2).sum(axis=(1, 2))

    def losses(self, shuffles: list[tuple[int, ...]]) -> list[Mean]:
        """Return the log loss that each shuffle adds. A shuffle is a tuple of column positions."""

        def at_labels(table: pd.DataFrame, sources: np.ndarray) -> np.ndarray:
            return pick(self.log_ratios(table, sources), self.rows.labels[sources])

        added = permutation_importance(self.frame, at_labels, shuffles, self.orders)
        return [Mean.of_rows(loss, self.rows.units, of_rows(self.rows.weights)) for loss in added]


def gain_drivers(fits: list[Fit], options: Options) -> tuple[tuple[Any, ...], ...]:
    """Return the names of the columns whose shuffling costs the correction most.

    Each is in a tuple by itself, except that two which act together form a pair.
    """
    source = fits[0].holdout.features.source
    if sparse.issparse(source) or not 0 < source.shape[1] <= _MOST_COLUMNS:
        return ()
    folds = _held_out(fits, options)
    names, losses_of = folds[0].frame.columns, partial(_losses, folds, options=options)
    moves = np.sum(run_fits([fold.sensitivities for fold in folds], True, options.n_jobs), axis=0)
    leading = np.argsort(-moves)[:_MOST_TRIED].tolist()
    tried = [j for j in leading if moves[j] > _SMALLEST_SHARE / 2 * moves.max()]
    if not tried:  # the correction only moves towards references
        return ()
    losses = dict(zip(tried, losses_of([(j,) for j in tried]), strict=True))
    significant = {
        j: loss.mean for j, loss in losses.items() if loss.p_value < options.alpha / len(names)
    }
    ranked = sorted(significant, key=lambda j: -significant[j])[:_MOST_NAMED]
    named = [j for j in ranked if significant[j] >= _SMALLEST_SHARE * significant[ranked[0]]]
    groups: list[tuple[int, ...]] = [(j,) for j in named]
    pairs: list[tuple[int, ...]] = list(combinations(named, 2))
    for (a, b), both in zip(pairs, losses_of(pairs) if pairs else [], strict=True):
        # What both columns carry is lost once, though it counts in the loss of each.
        if significant[a] + significant[b] - both.mean > significant[b] / 2:
            groups = [(a, b) if group == (a,) else group for group in groups if group != (b,)]
            break
    return tuple(tuple(names[j] for j in group) for group in groups)


def shuffling_losses(fits: list[Fit], columns: list[int], options: Options) -> list[Gain]:
    """Return the held-out log loss that shuffling each column at these positions adds."""
    if not columns:
        return []
    return _losses(_held_out(fits, options), [(j,) for j in columns], options)


def _held_out(fits: list[Fit], options: Options) -> list[_HeldOut]:
    """Sample each fit's held-out rows, within the cost cap."""
    holdout, rng = fits[0].holdout, stream(options.seed, "drivers")
    most_rows = max(_MOST_CELLS // (holdout.features.n_columns + len(holdout.classes)), 1000)
    return [_HeldOut.of(fit, most_rows // len(fits), rng) for fit in fits]


def _losses(folds: list[_HeldOut], shuffles: list[tuple[int, ...]], options: Options) -> list[Gain]:
    """Return the log loss that each shuffle adds, pooled over the folds."""
    by_fold = run_fits([partial(fold.losses, shuffles) for fold in folds], True, options.n_jobs)
    return [Gain.of(total(means)) for means in zip(*by_fold, strict=True)]

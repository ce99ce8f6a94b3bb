"""The columns that the correction's held-out gain depends on, for a misfit that no rule states.

A column's importance is the log loss that shuffling it adds to the correction Q, while the model's
own probabilities stay as they were::

    loss(j) = mean of log Q(y | x) - log Q(y | x with column j shuffled)

This is the permutation importance of Breiman (2001), "Random Forests". Two rules are this project's
own: columns are first screened by how far they move Q, and columns ``a`` and ``b`` form a pair if
``loss(a) + loss(b) - loss(a and b)`` is over half of the smaller loss.
"""

from __future__ import annotations

from dataclasses import dataclass, field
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
# the advice short, at the risk of leaving out a minor column, and were set by judgement.
_MOST_NAMED = 3
_SMALLEST_SHARE = 0.2


@dataclass(frozen=True)
class _HeldOut:
    rows: Holdout
    scorer: Scorer
    frame: pd.DataFrame
    orders: list[np.ndarray]  # a shuffle for each column
    known: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)  # at the true labels

    @classmethod
    def of(cls, fit: Fit, most_rows: int, rng: np.random.Generator) -> _HeldOut:
        rows = at_most(most_rows, fit.holdout, np.flatnonzero(fit.is_unseen), rng)
        frame = as_frame(rows.features.original)
        return cls(rows, fit.scorer, frame, [rng.permutation(len(frame)) for _ in frame])

    def log_ratios(self, shuffles: list[tuple[int, ...]], some: slice = slice(None)) -> np.ndarray:
        """(shuffles, rows, classes): log P - log Q, with each tuple of columns shuffled in turn."""
        own, encoder = np.arange(len(self.frame))[some], self.rows.features.encoder
        stacked = self.frame.iloc[np.tile(own, len(shuffles))].copy(deep=False)
        for j in set().union(*shuffles):
            order = np.concatenate([self.orders[j][some] if j in s else own for s in shuffles])
            stacked.isetitem(j, self.frame.iloc[:, j].array.take(order))
        assert encoder is not None
        proba = np.tile(self.rows.distribution()[some], (len(shuffles), 1))
        ratios = self.scorer(encoder(stacked), proba).log_ratio
        assert ratios is not None
        return ratios.reshape(len(shuffles), len(own), -1)

    def sensitivities(self) -> np.ndarray:
        """The (columns,) sums of ``(sqrt(Q shuffled) - sqrt(Q))^2`` over a few rows' classes."""
        some = slice(None, None, max(1, self.rows.n_rows // _SCREENING_ROWS))
        ratios = self.log_ratios([(), *((j,) for j in range(len(self.orders)))], some)
        chances = np.sqrt(self.rows.distribution()[some] * np.exp(-ratios))
        return ((chances[1:] - chances[0]) ** 2).sum(axis=(1, 2))

    def losses(self, shuffles: list[tuple[int, ...]]) -> list[Mean]:
        """The log loss that each shuffle adds."""
        rows, known = self.rows, self.known
        if new := [shuffle for shuffle in ((), *shuffles) if shuffle not in known]:
            for shuffle, ratios in zip(new, self.log_ratios(new), strict=True):
                known[shuffle] = pick(ratios, rows.labels)
        weights = of_rows(rows.weights)
        return [Mean.of_rows(known[own] - known[()], rows.units, weights) for own in shuffles]


def gain_drivers(fits: list[Fit], options: Options) -> tuple[tuple[Any, ...], ...]:
    """Columns whose shuffling costs the correction most. Two that act together form a pair."""
    source = fits[0].holdout.features.source
    if sparse.issparse(source) or not 0 < source.shape[1] <= _MOST_COLUMNS:
        return ()
    folds = _held_out(fits, options)
    names, losses_of = folds[0].frame.columns, partial(_losses, folds, options=options)
    moves = np.sum(run_fits([fold.sensitivities for fold in folds], True, options.n_jobs), axis=0)
    leading = np.argsort(-moves)[:_MOST_TRIED].tolist()
    tried = [j for j in leading if moves[j] > _SMALLEST_SHARE / 2 * moves.max()]
    losses = dict(zip(tried, losses_of([(j,) for j in tried]), strict=True))
    sure = {j: own.mean for j, own in losses.items() if own.p_value < options.alpha / len(names)}
    ranked = sorted(sure, key=lambda j: -sure[j])[:_MOST_NAMED]
    named = [j for j in ranked if sure[j] >= _SMALLEST_SHARE * sure[ranked[0]]]
    groups: list[tuple[int, ...]] = [(j,) for j in named]
    pairs: list[tuple[int, ...]] = list(combinations(named, 2))
    for (a, b), both in zip(pairs, losses_of(pairs) if pairs else [], strict=True):
        # What both columns carry is lost once, though it counts in the loss of each.
        if sure[a] + sure[b] - both.mean > sure[b] / 2:
            groups = [(a, b) if group == (a,) else group for group in groups if group != (b,)]
            break
    return tuple(tuple(names[j] for j in group) for group in groups)


def shuffling_losses(fits: list[Fit], columns: list[int], options: Options) -> list[Gain]:
    """The held-out log loss that shuffling each of the columns at these positions adds."""
    folds = _held_out(fits, options) if columns else []
    return [_losses(folds, [(j,)], options)[0] for j in columns]


def _held_out(fits: list[Fit], options: Options) -> list[_HeldOut]:
    holdout, rng = fits[0].holdout, stream(options.seed, "drivers")
    most_rows = max(_MOST_CELLS // (holdout.features.n_columns + len(holdout.classes)), 1000)
    return [_HeldOut.of(fit, most_rows // len(fits), rng) for fit in fits]


def _losses(folds: list[_HeldOut], shuffles: list[tuple[int, ...]], options: Options) -> list[Gain]:
    by_fold = run_fits([partial(fold.losses, shuffles) for fold in folds], True, options.n_jobs)
    return [Gain.of(total(means)) for means in zip(*by_fold, strict=True)]

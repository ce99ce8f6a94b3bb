"""Which columns matter: a correlation screen before a fit, and permutation importance after one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .arrays import blocks


def correlations(numbers: Any, targets: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """Return how closely each column follows any target, for ranking the columns.

    That is the largest, over targets ``t``, of ``|sum of x (t - mean t)| / scale of x``: Pearson's
    correlation times the target's spread, so that a class with hardly any rows counts for little.
    ``numbers`` is finite and (rows, columns), dense or sparse, and ``targets`` is (rows, targets).
    The (columns,) ``scale`` is the standard deviation, unless the caller already has one.
    """
    if scale is None and sparse.issparse(numbers):
        mean, square = (np.asarray(m.mean(axis=0)).ravel() for m in (numbers, numbers.power(2)))
        scale = np.sqrt(np.maximum(square - mean**2, 0))
    elif scale is None:
        scale = numbers.std(axis=0)
    covariance = np.abs(numbers.T @ (targets - targets.mean(axis=0))).max(axis=1)
    # A constant column has a covariance of rounding errors, which must not be divided by zero.
    return np.nan_to_num(covariance / np.where(scale > 0, scale, np.inf))


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the ``count`` largest scores, in increasing order of position."""
    return np.sort(np.argsort(-scores)[:count])


def permutation_importance(
    frame: pd.DataFrame,
    score: Callable[[pd.DataFrame, np.ndarray], np.ndarray],
    shuffles: Sequence[tuple[int, ...]],
    orders: Mapping[int, np.ndarray],
    some: slice = slice(None),
) -> np.ndarray:
    """Return what shuffling adds to each row's score (Breiman, 2001, "Random forests").

    Each of the ``shuffles`` has the positions of the columns to shuffle at once, and ``orders`` has
    a permutation of the rows for each position. ``score(table, rows)`` returns a value, or an array
    of them, for each row of a table that was made from those rows of ``frame``. Only ``some`` rows
    are scored, and the result is (shuffles, rows, ...).
    """
    rows, cases = np.arange(len(frame))[some], [(), *shuffles]
    scores = []
    # A call has a fixed cost, so several shuffled copies are scored as one table.
    for block in blocks(len(cases), len(rows) * frame.shape[1]):
        copies = cases[block]
        sources = np.tile(rows, len(copies))
        stacked = frame.iloc[sources].copy(deep=False)
        for j in set().union(*copies):
            order = np.concatenate([orders[j][some] if j in copy else rows for copy in copies])
            stacked.isetitem(j, frame.iloc[:, j].array.take(order))
        scores += np.split(score(stacked, sources), len(copies))
    return np.array(scores[1:]) - scores[0]

"""Which of the columns that a model does not take say most about its errors.

Each column is cut into bins, and gets a chi-square statistic of the centred residuals ``r``::

    sum over bins and classes of sum(r)^2 / sum(r^2)

The cube root of Wilson and Hilferty (1931), "The distribution of chi-square", turns that into a z,
so that columns with different numbers of bins can be compared. This ranking is this project's own.
It chooses the columns that a message names, and is not a test.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ...features.encoding import encode_features
from ...holdout.holdout import Holdout
from ...stats.binning import quantile_bins

# These three cap the cost.
_MAX_ROWS = 100_000
_MAX_COLUMNS = 300
_MAX_CLASSES = 10
# More bins would follow a finer shape with fewer rows in each, and more names would lengthen the
# message.
_BINS = 8
_MOST_NAMED = 3


def most_telling(holdout: Holdout, unused: Sequence[Any]) -> list[Any]:
    """Return the unused columns that stand out, best first. The list is empty if none does.

    A column needs a third of the largest z, and significance at 1% after Bonferroni's correction.
    """
    if len(unused) == 1:
        return list(unused)
    if len(unused) > _MAX_COLUMNS:
        return []
    rows = np.arange(0, holdout.n_rows, 1 + holdout.n_rows // _MAX_ROWS)
    proba, table = holdout.distribution()[rows], holdout.features.source.iloc[rows]
    classes = np.argsort(-proba.sum(axis=0))[: 1 if proba.shape[1] == 2 else _MAX_CLASSES]
    residuals = (holdout.labels[rows, None] == classes) - proba[:, classes]
    weights = holdout.weights.rows[rows, None] if holdout.weights else np.ones((len(rows), 1))
    residuals = weights * (residuals - (weights * residuals).sum(axis=0) / weights.sum())
    cyclic = holdout.features.cyclic
    scores = {
        name: _largest_z(encode_features(table[[name]], cyclic=cyclic), residuals)
        for name in unused
    }
    bar = max(-special.ndtri(0.01 / len(unused)), max(scores.values()) / 3)
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    return [name for name in ranked[:_MOST_NAMED] if scores[name] >= bar]


def _largest_z(features: Any, residuals: np.ndarray) -> float:
    """Return the largest z of an encoded column's parts against (rows, classes) ``residuals``."""
    parts = [quantile_bins(values, _BINS) for values in features.numbers.T]
    best = 0.0
    for bins in [*parts, *features.categories.T]:
        sums, squares = (np.array([np.bincount(bins, r**k) for r in residuals.T]) for k in (1, 2))
        freedom = max(int(np.count_nonzero(squares)), 1)
        ratio = (sums**2 / np.maximum(squares, 1e-300)).sum() / freedom
        # Wilson and Hilferty's cube root makes a chi-square nearly normal.
        best = max(best, (np.cbrt(ratio) - 1 + 2 / (9 * freedom)) * np.sqrt(4.5 * freedom))
    return float(best)

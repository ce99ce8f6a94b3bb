"""Columns whose comparison is the label, either as it stands or turned round by another column.

"The pick was correct" is ``home_score > away_score`` where ``pick == home``, and the opposite
elsewhere. No part of that need say anything by itself, so a fitted model seldom finds it. Instead,
every two of the table's simple splits are crossed on a few rows. The crossings with nearly one
label in each cell then take the test of ``purity.py`` on the whole sample.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .purity import MIN_PURITY, Purity, balanced_sample
from .splits import Split, splits_of

# Cost caps: the rows on which all splits are crossed, the crossings that are then tested, and the
# table's columns and classes.
_SCREENING_ROWS = 200
_MOST_TESTED = 30
_MOST_COLUMNS = 500
_MOST_CLASSES = 16
# A crossing may keep this share of the misses of either split. With more, the other adds little.
_MISSES_LEFT = 0.2
# Below this chi-square statistic, a split's association with the model's errors may be chance.
_CHANCE_ASSOCIATION = 10.0


def compared_columns(
    table: pd.DataFrame,
    suspects: Sequence[int],
    labels: np.ndarray,
    proba: np.ndarray,
    groups: np.ndarray | None,
) -> list[int]:
    """Return those of the ``suspects``, by position, that determine the label by a comparison.

    ``labels`` and ``groups`` have shape (rows,), and ``proba`` (rows, classes).
    """
    if not suspects or not 1 < table.shape[1] <= _MOST_COLUMNS:
        return []
    if not 1 < len(pd.unique(labels)) <= _MOST_CLASSES:
        return []
    few = balanced_sample(labels, _SCREENING_ROWS)
    splits = splits_of(table.iloc[few], suspects)
    crossings = _promising(splits, labels[few]) if splits else []
    crossings = [c for c in crossings if any(set(suspects) & set(s.columns) for s in c)]
    if not crossings:
        return []
    rows = balanced_sample(labels)
    sample, purity = table.iloc[rows], Purity(labels, proba, groups, rows)
    outcomes: set[int] = set()
    picks: set[int] = set()
    unclear: set[int] = set()
    for crossing in crossings[:_MOST_TESTED]:
        sides = [split.sides(sample) for split in crossing]
        if not _determines(sides, purity, len(splits)):
            continue
        columns = [set(split.columns) for split in crossing]
        first, last = columns[0], columns[-1]
        # A table often states the outcome and the pick in several ways. Each way is known by its
        # partner in a crossing.
        is_accounted_for = bool((first | last) & outcomes)
        are_both_unclear = bool(first & unclear and last & unclear)
        if first <= picks or last <= picks:
            outcomes |= (first | last) - picks
        elif is_accounted_for or are_both_unclear:
            continue
        elif (k := _outcome_of(crossing, sides, purity)) is not None and columns[k] & {*suspects}:
            outcomes |= columns[k]
            picks |= columns[1 - k] - columns[k]
        else:
            unclear |= first | last
    return [j for j in suspects if j in outcomes or j in unclear]


def _determines(sides: list[np.ndarray], purity: Purity, n_splits: int) -> bool:
    """Return whether one split, or the crossing of two, determines the label."""
    if len(sides) == 1:
        return purity.is_determined_by(sides[0], n_splits)
    cells = np.where(np.minimum(*sides) < 0, -1, sides[0] * (sides[1].max() + 1) + sides[1])
    return purity.is_determined_by(cells, n_splits**2 // 2, given=sides)


def _promising(
    splits: list[tuple[Split, np.ndarray]], labels: np.ndarray
) -> list[tuple[Split, ...]]:
    """Return the splits, and pairs of splits, whose cells nearly have one label, the best first.

    In a pair, the split that is more like an outcome comes first.
    """
    flags = [sides[:, None] == np.arange(sides.max() + 1) for _, sides in splits]
    starts = np.cumsum([0, *(part.shape[1] for part in flags[:-1])])
    indicators = np.hstack(flags).astype(np.float32)
    hits = np.zeros((indicators.shape[1],) * 2, np.float32)
    for label in np.unique(labels):
        with_label = indicators[labels == label]
        np.maximum(hits, with_label.T @ with_label, out=hits)
    hits = np.add.reduceat(np.add.reduceat(hits, starts, axis=1), starts, axis=0)
    has_side = np.add.reduceat(indicators, starts, axis=1)
    sizes = has_side.T @ has_side
    misses = sizes - hits
    alone = misses.diagonal()
    is_pure = (hits >= MIN_PURITY * sizes) & (sizes >= len(labels) / 2)
    is_needed = misses < _MISSES_LEFT * np.minimum.outer(alone, alone)
    # A split of one column is the business of ``alone.py``.
    np.fill_diagonal(is_needed, [len(split.columns) > 1 for split, _ in splits])
    ranked = []
    for a, b in np.argwhere(np.triu(is_pure & is_needed)):
        pair = sorted((splits[k][0] for k in {a, b}), key=lambda s: -_likeness(s))
        is_ambiguous = _likeness(pair[0]) == _likeness(pair[-1])
        n_columns = sum(len(split.columns) for split in pair)
        ranked.append(((misses[a, b], is_ambiguous, n_columns), tuple(pair)))
    return [pair for _, pair in sorted(ranked, key=lambda entry: entry[0])]


def _likeness(split: Split) -> int:
    """Return a rank of how much the split looks like an outcome, and not like a pick."""
    if split.is_of_probabilities:
        return -1
    return {"comparison": 2, "cut": 1}.get(split.kind, 0)


def _outcome_of(crossing: tuple[Split, ...], sides: list[np.ndarray], purity: Purity) -> int | None:
    """Return which of two splits was recorded afterwards, or None if nothing tells.

    It is the one that looks more like an outcome, unless the other says more of the model's errors.
    Of two that look alike, it is the only one that says anything of them.
    """
    if len(crossing) == 1:
        return None
    label = purity.shares.argmax()
    residuals = (purity.labels == label) - purity.proba[purity.rows, label]
    residuals = residuals - residuals.mean()

    def chi_square(codes: np.ndarray) -> float:
        sums, squares = (np.bincount(codes + 1, residuals**power) for power in (1, 2))
        return float((sums**2 / np.maximum(squares, 1e-300)).sum())

    first, second = map(chi_square, sides)
    if _likeness(crossing[0]) > _likeness(crossing[1]):
        return 0 if second <= max(first, _CHANCE_ASSOCIATION) else None
    if min(first, second) <= _CHANCE_ASSOCIATION < max(first, second):
        return int(second > first)
    return None

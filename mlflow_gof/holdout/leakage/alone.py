"""Single columns that restate the label, and would make any model look wrong.

Such a column is a category whose levels each have one label, or a number on which the label is a
cut. ``purity.py`` has the test that tells it from a strong, legitimate feature.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...features.columns import (
    as_numbers,
    is_number,
    level_codes,
    levels_of,
    seconds_of,
    time_format,
)
from ...stats.relevance import correlations, largest
from .purity import Purity, balanced_sample

# Cost caps. Most columns differ from the labels within the first rows.
_FIRST_ROWS = 300
_MAX_NUMBER_COLUMNS = 300
# Of the rest, stricter values miss more leaks, and looser ones drop real features and so hide
# misfit. A number with at most this many values is also examined level by level.
_FEW_VALUES = 30
# A column is a category if most rows are in levels of this size. Rows that merely repeat once would
# otherwise make a leak of every text.
_COMMON_LEVEL = 3
# The differing labels that independent rows must be expected to show.
_FEWEST_DIFFERING = 40
# A column with fewer levels is a category, and does not name groups.
_FEWEST_GROUPS = 12
# Of the differences that independent rows would show. It allows for a few things that return with
# another outcome, such as a candidate who stands twice.
_NEARLY_NEVER = 1 / 6


def leaking_columns(
    table: pd.DataFrame,
    suspects: Sequence[int],
    labels: np.ndarray,
    proba: np.ndarray,
    groups: np.ndarray | None = None,
) -> list[int]:
    """Return those of the ``suspects``, by position, that restate the label.

    ``labels`` and ``groups`` have shape (rows,), and ``proba`` (rows, classes).
    """
    counts = np.bincount(labels)
    if not suspects or not 1 < np.count_nonzero(counts) <= len(labels) / 4:
        return []
    rows = balanced_sample(labels)
    sample = table.iloc[:, list(suspects)].iloc[rows]
    purity = Purity(labels, proba, groups, rows)
    return [
        suspects[j]
        for j in _screened(sample, labels[rows])
        if is_copy(table.iloc[:, suspects[j]], labels) or _restates(sample.iloc[:, j], purity)
    ]


def is_copy(column: pd.Series, labels: np.ndarray) -> bool:
    """Return whether the column is ``labels`` (rows,) under other names."""

    def matches(rows: slice) -> bool:
        values, codes = column.iloc[rows], pd.factorize(labels[rows])[0]
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        return np.array_equal(pd.factorize(values)[0] if is_plain else level_codes(values), codes)

    is_same = matches(slice(_FIRST_ROWS)) and matches(slice(None))
    return is_same and 1 < len(pd.unique(labels)) <= len(labels) / 4


def _restates(column: pd.Series, purity: Purity) -> bool:
    """Return whether the column's levels, or its ranges, determine the sample's labels."""
    values = _ordered_values(column)
    if values is None:
        codes, names = levels_of(column)
        if purity.is_determined_by((codes == names.index("")).astype(np.intp)):
            return True
    else:
        ranges = _ranges(values, purity.labels)
        if ranges is not None and purity.is_determined_by(ranges):
            return True
        codes = np.unique(values, return_inverse=True)[1]
    if purity.is_determined_by((codes == np.bincount(codes).argmax()).astype(np.intp)):
        return True
    if values is not None and (codes.max() >= _FEW_VALUES or (values % 1 > 0).any()):
        return False
    is_common = np.bincount(codes)[codes] >= _COMMON_LEVEL
    return bool(is_common.mean() >= 0.5) and purity.is_determined_by(codes)


def _ranges(values: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
    """Return each row's range, among as many as there are labels, if sorting nearly parts them."""
    ranks = np.unique(values, return_inverse=True)[1]  # a missing value comes last
    shares = np.bincount(labels) / len(labels)
    changes = np.count_nonzero(np.diff(labels[np.argsort(ranks, kind="stable")]))
    if changes > _NEARLY_NEVER * len(labels) * (1 - shares @ shares):
        return None
    from sklearn.tree import DecisionTreeClassifier

    tree = DecisionTreeClassifier(max_leaf_nodes=len(shares), random_state=0)
    return tree.fit(ranks[:, None], labels).apply(ranks[:, None])


def _screened(sample: pd.DataFrame, labels: np.ndarray) -> np.ndarray:
    """Return the positions of the columns to test.

    Of very many numeric columns, only those most correlated with the labels are kept.
    """
    is_plain = np.array([getattr(dtype, "kind", "O") in "biuf" for dtype in sample.dtypes], bool)
    if is_plain.sum() > _MAX_NUMBER_COLUMNS:
        some = slice(None, None, max(1, sample.size // 3_000_000))
        values = sample.iloc[some].iloc[:, is_plain].to_numpy(float, na_value=np.nan)
        events = labels[some, None] == np.bincount(labels).argmax()
        parts = (np.isnan(values), np.nan_to_num(values).clip(-1e30, 1e30))
        closeness = np.maximum(*(correlations(part, events) for part in parts))
        closest = largest(closeness, _MAX_NUMBER_COLUMNS // 10)
        is_plain[np.flatnonzero(is_plain)[closest]] = False
        return np.flatnonzero(~is_plain)
    return np.arange(len(is_plain))


def _ordered_values(column: pd.Series) -> Any:
    """Return a number's values or a time's seconds as (rows,), or ``None`` for any other column."""
    if is_number(column):
        return as_numbers(column).to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    form = time_format(column.dropna())
    return form and seconds_of(column, form.pattern).to_numpy(dtype=float, na_value=np.nan)


def shares_outcomes(column: pd.Series, labels: np.ndarray, proba: np.ndarray) -> bool:
    """Return whether the column names groups, such as teams, whose rows nearly all share a label.

    Each row is compared with the first that has its value. The labels must differ far less often
    than independent rows would, both by ``proba``, of shape (rows, classes), and by the labels'
    shares, since a model may overrate a rare class. A leak such as a reason for leaving is no such
    column, since it has one level for all who stayed.
    """
    is_numeric = column.dtype.kind in "iuf"
    codes, levels = pd.factorize(column, sort=True) if is_numeric else levels_of(column)
    if len(levels) < _FEWEST_GROUPS:
        return False
    codes = codes % (len(levels) + 1)  # a missing value comes last
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    others = np.flatnonzero(first[codes] != np.arange(len(codes)))
    usual = labels[first[codes[others]]]
    shares = np.bincount(labels) / len(labels)
    expected = min((1 - proba[others, usual]).sum(), (1 - shares[usual]).sum())
    differing = (labels[others] != usual).sum()
    if expected < _FEWEST_DIFFERING or differing > _NEARLY_NEVER * expected:
        return False
    outcomes = labels[first]
    # A strong feature's equal values share their outcome too, but so do its neighbouring values.
    changes = np.count_nonzero(np.diff(outcomes))
    if is_numeric and changes < max(3, len(outcomes) * differing / len(others) / _NEARLY_NEVER / 2):
        return False
    n_things = np.bincount(outcomes)
    return bool(np.sort(n_things)[:-1].sum() >= 3 and np.bincount(codes).max() < len(codes) / 4)

"""Single columns that give the label away on some rows, and would make any model look wrong.

Such a column marks a set of rows (a level, the missing cells, or one end of its range) that nearly
all have one label. So does the tail of a strong, legitimate feature. Two things tell them apart. A
leak multiplies the odds by more than a feature plausibly does, and it has an edge, beyond which the
labels are mixed again.

A category whose levels each have one label is a leak too, however little any one level shows.
``purity.py`` has the sums that these rules use.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...features.columns import as_numbers, is_number, levels_of, seconds_of, time_format
from ...stats.relevance import correlations, largest
from .purity import MIN_EVIDENCE, MIN_PURITY, MIN_SURPRISE, Purity, balanced_sample

# Cost caps. Most columns differ from the labels within the first rows.
_FIRST_ROWS = 300
_MAX_NUMBER_COLUMNS = 300
# Of the rest, stricter values miss more leaks, and looser ones drop real features and so hide
# misfit. A number with at most this many values is also examined level by level.
_FEW_VALUES = 30
# A column is a category if most rows are in levels of this size. Rows that merely repeat once would
# otherwise make a leak of every text.
_COMMON_LEVEL = 3
# The other labels that must be expected just beyond an edge, and within a pure set.
_EDGE_MISSES = 20
_TAIL_MISSES = 40
# An end needs this share of its label's rows, or its square as a share of all rows. A smaller end
# is more likely a real rule, and too small to fail a model.
_FAR_END = 0.2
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
    """Return those of the ``suspects``, by position, that give the label away on some or all rows.

    ``labels`` and ``groups`` have shape (rows,), and ``proba`` (rows, classes).
    """
    counts = np.bincount(labels)
    if not suspects or not 1 < np.count_nonzero(counts) <= len(labels) / 4:
        return []
    rows = balanced_sample(labels)
    sample = table.iloc[:, list(suspects)].iloc[rows]
    test = _LeakTest(labels, proba, groups, rows)
    return [
        suspects[j]
        for j in _screened(sample, labels[rows])
        if is_copy(table.iloc[:, suspects[j]], labels) or test.is_leak(sample.iloc[:, j])
    ]


def is_copy(column: pd.Series, labels: np.ndarray) -> bool:
    """Return whether the column is ``labels`` (rows,) under other names."""

    def matches(rows: slice) -> bool:
        values, codes = column.iloc[rows], pd.factorize(labels[rows])[0]
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        return np.array_equal(pd.factorize(values)[0] if is_plain else levels_of(values)[0], codes)

    is_same = matches(slice(_FIRST_ROWS)) and matches(slice(None))
    return is_same and 1 < len(pd.unique(labels)) <= len(labels) / 4


class _LeakTest(Purity):
    """The test of one column by the module's rules, on a sample of the rows."""

    def is_leak(self, column: pd.Series) -> bool:
        """Return whether the column's missing cells, levels or either end give the label away."""
        values = _ordered_values(column)
        if values is None:
            codes, names = levels_of(column)
            is_missing = codes == names.index("")
        else:
            is_missing = np.isnan(values)
            codes = np.unique(values, return_inverse=True)[1]
        is_usual = codes == np.bincount(codes).argmax()
        splits = [split for split in (is_missing, is_usual) if 1 < split.sum() < len(split)]
        if any(self._has_pure_level(split.astype(np.intp)) for split in splits):
            return True
        if values is None:
            return self._has_pure_level(codes) or self._spells_the_label(codes)
        if codes.max() < _FEW_VALUES:
            may_be_codes = np.array_equal(values, values.round(), equal_nan=True)
            if self._has_pure_level(codes, is_ordered=True):
                return True
            if may_be_codes and self._spells_the_label(codes):
                return True
        order = np.argsort(codes)[: np.count_nonzero(~is_missing)]
        return any(self._has_pure_end(way, values[way]) for way in (order, order[::-1]))

    def _spells_the_label(self, codes: np.ndarray) -> bool:
        """Return whether ``codes`` (sample,) are a category that determines the label."""
        is_common = np.bincount(codes)[codes] >= _COMMON_LEVEL
        return bool(is_common.mean() >= 0.5) and self.is_determined_by(codes)

    def _has_pure_level(self, codes: np.ndarray, is_ordered: bool = False) -> bool:
        """Return whether a level of ``codes`` (sample,) is a leak. An ordered one needs an edge."""
        usual, sizes = self.usual_labels(codes), np.bincount(codes)
        is_hit = self.labels == usual[codes]
        hits, evidence, surprise = (np.bincount(codes, v) for v in self.terms(is_hit))
        is_pure = (hits >= MIN_PURITY * sizes) & (surprise >= MIN_SURPRISE)
        for level in np.flatnonzero(is_pure & (evidence >= MIN_EVIDENCE)):
            sides = (np.flatnonzero(codes == level + step) for step in (-1, 1))
            if not is_ordered or any(self._is_mixed(rows, usual[level]) for rows in sides):
                return True
        return False

    def _has_pure_end(self, order: np.ndarray, values: np.ndarray) -> bool:
        """Return whether the first rows in ``order``, which have the ``values``, are a leak.

        Both have shape (rows,).
        """
        cuts = np.flatnonzero(values[1:] != values[:-1]) + 1
        if not len(cuts):
            return False
        label = int(np.bincount(self.labels[order[: max(cuts[0], 5)]]).argmax())
        terms = self.terms(self.labels == label)
        hits, evidence, surprise = (np.cumsum(v[order])[cuts - 1] for v in terms)
        best = int(evidence.argmax())
        inside, outside = np.split(order, [cuts[best]])
        if evidence[best] < MIN_EVIDENCE or surprise[best] < MIN_SURPRISE:
            return False
        if len(inside) < min(_FAR_END * self.shares[label], _FAR_END**2) * len(self.labels):
            return False
        misses = 1 - self.chances(label)
        edge = outside[: np.searchsorted(np.cumsum(misses[outside]), _EDGE_MISSES) + 1]
        is_pure = hits[best] >= MIN_PURITY * len(inside) and misses[inside].sum() >= _TAIL_MISSES
        return bool(is_pure and self._is_mixed(edge, label))

    def _is_mixed(self, rows: np.ndarray, label: int) -> bool:
        """Return whether ``rows`` have over two thirds of the other labels that are expected."""
        expected = (1 - self.chances(label)[rows]).sum()
        return bool(np.count_nonzero(self.labels[rows] != label) > expected * 2 / 3)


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
    if expected < _TAIL_MISSES or differing > _NEARLY_NEVER * expected:
        return False
    outcomes = labels[first]
    # A strong feature's equal values share their outcome too, but so do its neighbouring values.
    changes = np.count_nonzero(np.diff(outcomes))
    if is_numeric and changes < max(3, len(outcomes) * differing / len(others) / _NEARLY_NEVER / 2):
        return False
    n_things = np.bincount(outcomes)
    return bool(np.sort(n_things)[:-1].sum() >= 3 and np.bincount(codes).max() < len(codes) / 4)

"""Single columns that give the label away on some rows, and would make any model look wrong.

Such a column marks a set of rows (a level, the missing cells, or one end of its range) that nearly
all have one label. So does the tail of a strong, legitimate feature. Two things tell them apart. A
leak multiplies the odds by more than a feature plausibly does, and it has an edge, beyond which the
labels are mixed again.

Let ``q`` be a row's probability of its label without the column, and ``K = _PLAUSIBLE_ODDS``. A
leak gives the set's usual label a probability near 1. Its log likelihood ratios, summed over the
rows with that label, are

    evidence = sum log(1 + (1 - q) / (K * q))   against a feature that multiplies the odds by K
    surprise = sum -log(q)                      against a column that says nothing

Each row with another label subtracts ``_MISS_PENALTY`` from both. The rule is this project's own
heuristic, and has no stated error rate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ...features.columns import as_numbers, is_number, levels_of, seconds_of, time_format

# Cost caps. Most columns differ from the labels within the first rows.
_FIRST_ROWS = 300
_SAMPLE_ROWS = 30_000
_MAX_NUMBER_COLUMNS = 300
_MAX_CALIBRATED_CLASSES = 20
# The rest are set by judgement. Stricter values miss more leaks, and looser ones drop real features
# and so hide misfit. A number with at most this many values is also examined level by level.
_FEW_VALUES = 30
# The largest factor by which a legitimate feature is expected to multiply the odds.
_PLAUSIBLE_ODDS = 12.0
# A leak is taken to be wrong on about one row in 1,000.
_MISS_PENALTY = np.log(1000)
# A set needs this share of one label, and the two log likelihood ratios below.
_MIN_PURITY = 0.95
_MIN_EVIDENCE = 5.0
_MIN_SURPRISE = 20.0
# The other labels that must be expected just beyond an edge, and within a pure set.
_EDGE_MISSES = 20
_TAIL_MISSES = 40
# An end needs this share of its label's rows, or its square as a share of all rows. A smaller end
# is more likely a real rule, and too small to fail a model.
_FAR_END = 0.2
# A column with fewer levels is a category, and does not name groups.
_FEWEST_GROUPS = 12
# Of the differences that independent rows would show. It allows for a few things that return with
# another outcome, such as a candidate who stands twice. A judgement.
_NEARLY_NEVER = 1 / 6


def leaking_columns(
    table: pd.DataFrame, suspects: Sequence[int], labels: np.ndarray, proba: np.ndarray
) -> list[int]:
    """Those of the ``suspects``, by position, that give the label away on some or all rows.

    ``labels`` has shape (rows,), and ``proba`` (rows, classes).
    """
    counts = np.bincount(labels)
    if not suspects or not 1 < np.count_nonzero(counts) <= len(labels) / 4:
        return []
    rows = _balanced_sample(labels, counts)
    sample = table.iloc[:, list(suspects)].iloc[rows]
    test = _LeakTest(labels[rows], proba, rows)
    return [
        suspects[j]
        for j in _screened(sample, labels[rows])
        if is_copy(table.iloc[:, suspects[j]], labels) or test.is_leak(sample.iloc[:, j])
    ]


def is_copy(column: pd.Series, labels: np.ndarray) -> bool:
    """Whether the column is ``labels`` (rows,) under other names."""

    def matches(rows: slice) -> bool:
        values, codes = column.iloc[rows], pd.factorize(labels[rows])[0]
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        return np.array_equal(pd.factorize(values)[0] if is_plain else levels_of(values)[0], codes)

    is_same = matches(slice(_FIRST_ROWS)) and matches(slice(None))
    return is_same and 1 < len(pd.unique(labels)) <= len(labels) / 4


class _LeakTest:
    """The module's rule, on a sample.

    ``rows`` (sample,) has its positions in ``proba`` (all rows, classes), and ``labels`` (sample,)
    its labels.
    """

    def __init__(self, labels: np.ndarray, proba: np.ndarray, rows: np.ndarray) -> None:
        self.labels, self.proba, self.rows = labels, proba, rows
        counts = np.bincount(labels)
        self.shares = counts / len(labels)
        self.commonest = set(np.argsort(-counts, kind="stable")[:_MAX_CALIBRATED_CLASSES])
        self.chances = cache(self._chances)
        own = np.maximum(proba[rows, labels], self.shares[labels])
        for label in self.commonest:
            own[labels == label] = self.chances(label)[labels == label]
        self.surprise = -np.log(own)
        self.evidence = np.log1p((1 - own) / (_PLAUSIBLE_ODDS * own))

    def _chances(self, label: int) -> np.ndarray:
        """Each row's probability of ``label``: the model's, or the observed rate if that is higher.

        Without that floor, every informative column would look like a leak beside a poor model.
        """
        stated = self.proba[self.rows, label]
        if label not in self.commonest:
            return np.maximum(stated, self.shares[label])
        n_bins = int(np.clip(len(stated) // 100, 1, 20))
        bins = np.searchsorted(np.quantile(stated, np.arange(1, n_bins) / n_bins), stated)
        rates = np.bincount(bins, self.labels == label) / np.maximum(np.bincount(bins), 1)
        return np.maximum(stated, rates[bins])

    def is_leak(self, column: pd.Series) -> bool:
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
            return self._has_pure_level(codes)
        if codes.max() < _FEW_VALUES and self._has_pure_level(codes, is_ordered=True):
            return True
        order = np.argsort(codes)[: np.count_nonzero(~is_missing)]
        return any(self._has_pure_end(way, values[way]) for way in (order, order[::-1]))

    def _has_pure_level(self, codes: np.ndarray, is_ordered: bool = False) -> bool:
        """Whether a level of ``codes`` (sample,) is a leak. An ordered one needs an edge."""
        width, sizes = len(self.shares), np.bincount(codes)
        cells, counts = np.unique(codes * width + self.labels, return_counts=True)
        usual, by_count = np.zeros(len(sizes), np.intp), cells[np.argsort(counts, kind="stable")]
        usual[by_count // width] = by_count % width
        is_hit = self.labels == usual[codes]
        hits, evidence, surprise = (np.bincount(codes, v) for v in self._terms(is_hit))
        is_pure = (hits >= _MIN_PURITY * sizes) & (surprise >= _MIN_SURPRISE)
        for level in np.flatnonzero(is_pure & (evidence >= _MIN_EVIDENCE)):
            sides = (np.flatnonzero(codes == level + step) for step in (-1, 1))
            if not is_ordered or any(self._is_mixed(rows, usual[level]) for rows in sides):
                return True
        return False

    def _has_pure_end(self, order: np.ndarray, values: np.ndarray) -> bool:
        """Whether the first rows in ``order`` (rows,), with ``values`` (rows,), are a leak."""
        cuts = np.flatnonzero(values[1:] != values[:-1]) + 1
        if not len(cuts):
            return False
        label = int(np.bincount(self.labels[order[: max(cuts[0], 5)]]).argmax())
        terms = self._terms(self.labels == label)
        hits, evidence, surprise = (np.cumsum(v[order])[cuts - 1] for v in terms)
        best = int(evidence.argmax())
        inside, outside = np.split(order, [cuts[best]])
        if evidence[best] < _MIN_EVIDENCE or surprise[best] < _MIN_SURPRISE:
            return False
        if len(inside) < min(_FAR_END * self.shares[label], _FAR_END**2) * len(self.labels):
            return False
        misses = 1 - self.chances(label)
        edge = outside[: np.searchsorted(np.cumsum(misses[outside]), _EDGE_MISSES) + 1]
        is_pure = hits[best] >= _MIN_PURITY * len(inside) and misses[inside].sum() >= _TAIL_MISSES
        return bool(is_pure and self._is_mixed(edge, label))

    def _terms(self, is_hit: np.ndarray) -> Iterator[np.ndarray]:
        """Each row's term in the hits, the evidence and the surprise. All have shape (sample,)."""
        yield is_hit
        for per_hit in (self.evidence, self.surprise):
            yield np.where(is_hit, per_hit, -_MISS_PENALTY)

    def _is_mixed(self, rows: np.ndarray, label: int) -> bool:
        """Whether ``rows`` have over two thirds of the other labels that are expected."""
        expected = (1 - self.chances(label)[rows]).sum()
        return bool(np.count_nonzero(self.labels[rows] != label) > expected * 2 / 3)


def _balanced_sample(labels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Row numbers. Common classes are thinned first, so that a rare event keeps its rows."""
    if len(labels) <= _SAMPLE_ROWS:
        return np.arange(len(labels))
    kept = _SAMPLE_ROWS / np.count_nonzero(counts) / counts[labels]
    return np.flatnonzero(np.random.default_rng(0x1EAC).random(len(labels)) < kept)


def _screened(sample: pd.DataFrame, labels: np.ndarray) -> np.ndarray:
    """Column positions. Of very many numeric ones, only those most correlated with the labels."""
    is_plain = np.array([getattr(dtype, "kind", "O") in "biuf" for dtype in sample.dtypes], bool)
    if is_plain.sum() > _MAX_NUMBER_COLUMNS:
        some = slice(None, None, max(1, sample.size // 3_000_000))
        values = sample.iloc[some].iloc[:, is_plain].to_numpy(float, na_value=np.nan)
        events = labels[some] == np.bincount(labels).argmax()
        closeness = np.zeros(values.shape[1])
        for part in (np.isnan(values), np.nan_to_num(values).clip(-1e30, 1e30)):
            covariance = np.abs((events - events.mean()) @ (part - part.mean(axis=0)))
            closeness = np.maximum(closeness, covariance / (part.std(axis=0) + 1e-30))
        closest = np.argsort(-closeness)[: _MAX_NUMBER_COLUMNS // 10]
        is_plain[np.flatnonzero(is_plain)[closest]] = False
        return np.flatnonzero(~is_plain)
    return np.arange(len(is_plain))


def _ordered_values(column: pd.Series) -> Any:
    if is_number(column):
        return as_numbers(column).to_numpy()
    form = None if isinstance(column.dtype, pd.CategoricalDtype) else time_format(column.dropna())
    return form and seconds_of(column, form.pattern).to_numpy(dtype=float, na_value=np.nan)


def shares_outcomes(column: pd.Series, labels: np.ndarray, proba: np.ndarray) -> bool:
    """Whether it names many things, such as teams, whose rows nearly always have one outcome.

    Each row is compared with the first that has its value. The labels must differ far less often
    than ``proba``, of shape (rows, classes), expects of independent rows. A leak such as a reason
    for leaving is no such column, since it has one level for all who stayed.
    """
    is_numeric = column.dtype.kind in "iuf"
    codes, levels = pd.factorize(column, sort=True) if is_numeric else levels_of(column)
    if len(levels) < _FEWEST_GROUPS:
        return False
    codes = codes % (len(levels) + 1)  # a missing value comes last
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    others = np.flatnonzero(first[codes] != np.arange(len(codes)))
    usual = labels[first[codes[others]]]
    expected, differing = (1 - proba[others, usual]).sum(), (labels[others] != usual).sum()
    if expected < _TAIL_MISSES or differing > _NEARLY_NEVER * expected:
        return False
    outcomes = labels[first]
    # A strong feature's equal values share their outcome too, but so do its neighbouring values.
    changes = np.count_nonzero(np.diff(outcomes))
    if is_numeric and changes < max(3, len(outcomes) * differing / len(others) / _NEARLY_NEVER / 2):
        return False
    n_things = np.bincount(outcomes)
    return bool(np.sort(n_things)[:-1].sum() >= 3 and np.bincount(codes).max() < len(codes) / 4)

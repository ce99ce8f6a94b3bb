"""Find the holdout's rows among the training rows, and allow for rows that are equal by chance.

One equal row is enough if an identifier or continuous columns rule chance out. Otherwise equal rows
must fall across the two tables significantly more often than they do within them, and not
merely because the same features recur with new labels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from ..stats.coincidences import (
    chance_of_equal,
    chance_of_equal_on_grid,
    equal_pairs,
    p_value_of_excess,
    recur_with_new_labels,
    shared_beyond_chance,
)
from ..stats.sampling import subsample
from .comparable import SharedColumn, shared_columns
from .digests import hashes_across

_ALPHA = 0.003  # of each test; a higher level finds smaller overlaps, and raises more false alarms
_SAMPLE_ROWS = 10_000  # of each table, on which columns are judged; a cap on cost
# Two values of a continuous column are equal less often than this. A price in whole units, which
# records repeat along with the other columns, must not count.
_CONTINUOUS = 1e-5
_FEWEST_CELLS = 30  # fewer values, besides fillers, do not show that a column is continuous
_FEWEST_PAIRS = (
    20  # of rows that are equal but for a few columns; fewer cannot show by their labels
)
_AGREEING_SHARE = 0.9  # of the rows with one identifier; it allows for some revised records


@dataclass(frozen=True)
class Overlap:
    """The rows that the holdout shares with the training rows.

    The masks mark every row with an equal in the other table, if only by chance.
    """

    in_holdout: np.ndarray
    in_training: np.ndarray
    n_rows: int  # the estimated number of holdout rows that are shared beyond chance


def find_overlap(
    holdout_rows: pd.DataFrame,
    holdout_labels: np.ndarray,
    training_rows: pd.DataFrame,
    training_labels: np.ndarray,
) -> Overlap | None:
    """Return the rows that the tables share, or ``None`` if chance explains those that are equal.

    Rows are compared on the label and the columns that both tables have, or all but a few.
    Labels are class numbers
    in one coding, and a row whose label is -1 equals no other.
    """
    columns = shared_columns(holdout_rows, training_rows)
    overlap = _overlap_on(columns, holdout_labels, training_labels)
    return overlap or _overlap_but_for_a_few(columns, holdout_labels, training_labels)


def _overlap_but_for_a_few(
    shared: list[SharedColumn], holdout_labels: np.ndarray, training_labels: np.ndarray
) -> Overlap | None:
    """Return the rows that are equal in all columns but a few, such as the date of an export.

    Half of the columns pair the rows, and the pairs show which others differ. The same customers
    in a later month would pair too, so the labels must agree far more often than chance gives.
    """
    holdout, training = np.flatnonzero(holdout_labels >= 0), np.flatnonzero(training_labels >= 0)
    if len(shared) < 2 or not (len(holdout) and len(training)):
        return None
    columns = sorted((_Column.of(c, holdout, training) for c in shared), key=lambda c: -c.n_values)
    # A row number that was reset pairs rows that have nothing else in common.
    usable = [c for c in columns if not c.is_key and not c.is_disjoint]
    for half in (usable[::2], usable[1::2]):
        ours, theirs = _Tables(half, training).pairs()
        if len(ours) < _FEWEST_PAIRS:
            continue
        agreeing = [
            c for c in usable if _are_equal(c.holdout[ours], c.training(theirs)).mean() > 0.5
        ]
        ours, theirs = _Tables(agreeing, training).pairs()
        labels = holdout_labels[holdout[ours]]
        if len(ours) < _FEWEST_PAIRS or len(usable) - len(agreeing) > max(1, len(usable) // 4):
            continue
        by_chance = len(ours) * (1 - chance_of_equal(labels))
        n_differing = np.count_nonzero(labels != training_labels[theirs])
        is_unique = (
            equal_pairs(_hashes([c.sample for c in agreeing])) < len(agreeing[0].sample) / 20
        )
        if is_unique and by_chance >= _FEWEST_PAIRS / 2 and n_differing <= by_chance / 20:
            in_holdout, in_training = (
                np.zeros(len(v), bool) for v in (holdout_labels, training_labels)
            )
            in_holdout[holdout[ours]], in_training[theirs] = True, True
            return Overlap(in_holdout, in_training, len(ours))
    return None


def _are_equal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first == second) | (np.isnan(first) & np.isnan(second))


def _overlap_on(
    columns: list[SharedColumn], holdout_labels: np.ndarray, training_labels: np.ndarray
) -> Overlap | None:
    """Return the rows that are equal in the label and in all of these columns, beyond chance."""
    holdout, training = np.flatnonzero(holdout_labels >= 0), np.flatnonzero(training_labels >= 0)
    if not (columns and len(holdout) and len(training)):
        return None
    label = SharedColumn.of(pd.Series(holdout_labels), pd.Series(training_labels))
    tables = _Tables([_Column.of(c, holdout, training) for c in (label, *columns)], training)
    tables = tables.without([column for column in tables.columns[1:] if column.names_the_table])
    keys = [column for column in tables.columns[1:] if column.is_key]
    contents = tables.without(keys)
    identifiers = [key for key in keys if _identifies_rows(key, contents)]
    if identifiers:
        training = identifiers[0].shared.candidates(training)
    tables = _Tables([*contents.columns, *identifiers], training)
    if len(tables.columns) == 1:  # the label alone
        return None
    is_matched, matches = tables.matches()
    if not len(matches):
        return None
    n_rows = int(is_matched.sum())
    if not (identifiers or _rules_out_chance(tables, is_matched)):
        first, second, cells = tables.counts()
        if p_value_of_excess(first, second, tables.columns[0].n_values) > _ALPHA:
            return None
        if recur_with_new_labels(first, second, cells, chance_of_equal(tables.columns[0].holdout)):
            return None
        n_rows = min(round(shared_beyond_chance(first, second)), n_rows)
        if n_rows < 1:
            return None
    in_holdout, in_training = (np.zeros(len(v), bool) for v in (holdout_labels, training_labels))
    in_holdout[holdout[is_matched]], in_training[matches] = True, True
    return Overlap(in_holdout, in_training, n_rows)


@dataclass(frozen=True, eq=False)
class _Column:
    """A shared column as numbers, on the holdout's labelled rows and a sample of training rows."""

    shared: SharedColumn
    holdout: np.ndarray
    sample: np.ndarray  # of the training rows
    n_values: int  # in the holdout

    @classmethod
    def of(cls, shared: SharedColumn, holdout: np.ndarray, training: np.ndarray) -> _Column:
        values = shared.numbers(shared.holdout.iloc[holdout])
        sample = shared.numbers(shared.training.iloc[_sample(training)])
        return cls(shared, values, sample, len(pd.unique(values)))

    def training(self, rows: np.ndarray) -> np.ndarray:
        """Return the numbers of the training rows at the positions ``rows``."""
        cells = self.shared.training
        return self.shared.numbers(cells if len(rows) == len(cells) else cells.iloc[rows])

    def is_filler(self, values: np.ndarray) -> np.ndarray:
        """Mark cells that hold 0, nothing, or the commonest value if that recurs.

        Rows of such cells, as of new customers, are equal however continuous the columns are.
        """
        levels, counts = np.unique(np.r_[self.holdout, self.sample], return_counts=True)
        fillers = [0.0, levels[counts.argmax()]] if counts.max() > 2 else [0.0]
        return np.isnan(values) | np.isin(values, fillers)

    @property
    def names_the_table(self) -> bool:
        """Return whether it holds one word in each table, such as "test" and "train"."""
        return self.shared.kind == "text" and self.n_values == len(pd.unique(self.sample)) == 1

    @property
    def is_disjoint(self) -> bool:
        """Return whether it has few values, none of them in both tables, as an export's date."""
        is_coarse = len(pd.unique(self.sample)) < len(self.sample) / 2
        return is_coarse and not np.isin(self.sample, self.holdout).any()

    @property
    def is_key(self) -> bool:
        """Return whether it is an identifier or a row number.

        Such a column is free of repeats, and not just by chance.
        """
        n_rows = len(self.holdout)
        if self.n_values < n_rows or not np.isfinite(self.holdout).all():
            return False
        if (self.holdout % 1).any():
            return False
        if np.ptp(self.holdout) == n_rows - 1 and n_rows > 10:
            return True
        if equal_pairs(self.sample):
            return False
        expected = sum(
            chance_of_equal_on_grid(values) * len(values) * (len(values) - 1) / 2
            for values in (self.holdout, self.sample)
        )
        return self.shared.kind == "text" or expected > -np.log(_ALPHA)


@dataclass(frozen=True)
class _Tables:
    """The holdout and the training rows, on the columns by which they are compared."""

    columns: list[_Column]  # the label is the first
    training: np.ndarray  # the positions of the training rows that have a label

    def without(self, columns: list[_Column]) -> _Tables:
        return _Tables([c for c in self.columns if c not in columns], self.training)

    def holdout_hashes(self) -> np.ndarray:
        return _hashes([column.holdout for column in self.columns])

    def training_hashes(self, rows: np.ndarray) -> np.ndarray:
        return hashes_across((column.training(rows) for column in self.columns), len(rows))

    def matches(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask of the holdout rows that have an equal, and the positions of the equals."""
        rows = self.training
        ours, theirs = np.zeros(len(self.columns[0].holdout), np.int64), np.zeros(len(rows), int)
        # Each step numbers the holdout's rows so far, and keeps the training rows among them.
        for column in sorted(self.columns, key=lambda c: (c.shared.kind == "text", -c.n_values)):
            codes, levels = pd.factorize(column.holdout, use_na_sentinel=False)
            ours, prefixes = pd.factorize(ours * len(levels) + codes)
            training_codes = pd.Index(levels).get_indexer(column.training(rows))
            if not (is_kept := training_codes >= 0).all():
                rows, theirs, training_codes = (
                    rows[is_kept],
                    theirs[is_kept],
                    training_codes[is_kept],
                )
            theirs = pd.Index(prefixes).get_indexer(theirs * len(levels) + training_codes)
            if not (is_kept := theirs >= 0).all():
                rows, theirs = rows[is_kept], theirs[is_kept]
            if not len(rows):
                break
        return np.isin(ours, theirs), rows

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the holdout rows that have just one equal, and the positions of those equals."""
        if not self.columns or not len(rows := self.matches()[1]):
            return np.zeros(0, int), np.zeros(0, int)
        hashes = pd.Index(self.training_hashes(rows))
        is_single = ~hashes.duplicated(keep=False)
        found = hashes[is_single].get_indexer(self.holdout_hashes())
        return np.flatnonzero(found >= 0), rows[is_single][found[found >= 0]]

    def counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each distinct row's count in the two tables, and a number for its features."""
        label, features = self.columns[0], self.without(self.columns[:1])
        hashes = np.r_[features.holdout_hashes(), features.training_hashes(self.training)]
        labels = np.r_[label.holdout, label.training(self.training)].astype(np.int64)
        width = labels.max() + 1
        codes, distinct = pd.factorize(pd.factorize(hashes)[0] * width + labels)
        parts = np.split(codes, [len(label.holdout)])
        first, second = (np.bincount(part, minlength=len(distinct)) for part in parts)
        return first, second, distinct // width


def _identifies_rows(key: _Column, contents: _Tables) -> bool:
    """Return whether the same key means the same row in both tables.

    A row number that was reset does not.
    """
    rows = key.shared.candidates(contents.training)
    positions = pd.Index(key.holdout).get_indexer(key.training(rows))
    rows, positions = rows[positions >= 0], positions[positions >= 0]
    if not len(rows):
        return True
    ours = contents.holdout_hashes()
    n_agreeing = np.count_nonzero(ours[positions] == contents.training_hashes(rows))
    if n_agreeing < _AGREEING_SHARE * len(rows):
        return False
    could_be_reset = 2 * len(rows) > min(len(ours), len(contents.training))
    by_chance = stats.binom.sf(n_agreeing - 1, len(rows), chance_of_equal(ours))
    return bool(not could_be_reset or by_chance < _ALPHA)


def _rules_out_chance(tables: _Tables, is_matched: np.ndarray) -> bool:
    """Return whether the columns are so varied that chance would not make this many rows equal."""
    # The shared rows are counted once, so that they do not pass for natural duplicates.
    ours = _sample(np.flatnonzero(~is_matched))
    pooled = [np.r_[column.holdout[ours], column.sample] for column in tables.columns]
    by_variety = sorted(pooled, key=equal_pairs)
    halves = [by_variety[::2], by_variety[1::2]]
    is_empty = np.all([c.is_filler(c.holdout[is_matched]) for c in tables.columns[1:]], axis=0)
    if not is_empty.all() and not any(equal_pairs(_hashes(half)) for half in halves):
        return True

    distinct = np.unique(_hashes(pooled), return_index=True)[1]
    chances, others = np.ones(len(is_matched)), []
    orders: list[np.ndarray] = []
    for column, values in zip(tables.columns, (v[distinct] for v in pooled), strict=True):
        rate = _chance_of_equal_cells(values[~column.is_filler(values)])
        if rate > _CONTINUOUS or column.shared.kind == "text":
            others.append(values)
            continue
        order = values.argsort(kind="stable").argsort()
        # A column that restates another, as in other units, is equal whenever that one is.
        if all(abs(np.corrcoef(order, earlier)[0, 1]) < 0.9999 for earlier in orders):
            chances[~column.is_filler(column.holdout)] *= rate
            orders.append(order)
    is_telling = chances < 1
    expected = len(tables.training) * chances[is_telling].sum() * chance_of_equal(_hashes(others))
    n_matched = len(np.unique(tables.holdout_hashes()[is_matched & is_telling]))
    return bool(stats.poisson.sf(n_matched - 1, expected) < _ALPHA)


def _chance_of_equal_cells(values: np.ndarray) -> float:
    """Estimate the chance that two cells of a column are equal. Too few ``values`` give 1."""
    if len(values) < _FEWEST_CELLS:
        return 1.0
    observed = equal_pairs(values) / (len(values) * (len(values) - 1) / 2)
    return observed if observed > _CONTINUOUS else max(observed, chance_of_equal_on_grid(values))


def _hashes(columns: list[np.ndarray]) -> np.ndarray:
    return hashes_across(columns, len(columns[0]))


def _sample(rows: np.ndarray) -> np.ndarray:
    return subsample(rows, _SAMPLE_ROWS, np.random.default_rng(0))

"""Simple ways to split a table's rows in two or three, such as ``home_score > away_score``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from ...features.columns import as_numbers, is_number, level_codes, levels_of

# Cost caps: the pairs of columns that are looked at, and the splits that are kept of each kind.
_MOST_PAIRS = 3000
_MOST_OF_A_KIND = 200
# A side is named by a column with this many values at most, such as home, draw and away.
_MOST_SIDES = 4
# A margin or a spread changes sides at 0, a probability at 0.5, and a percentage at 50.
_CUTS = (0.0, 0.5, 50.0)
# Each side needs this share of the rows. A smaller one would add splits that say next to nothing.
_SMALLEST_SIDE = 0.03
# Beside a column with a far larger spread, any other acts as a constant and would share its blame.
_LARGEST_SPREAD_RATIO = 4.0


@dataclass(frozen=True)
class Split:
    """A rule that gives each row a side.

    A "comparison" says which of two numbers is larger, and a "cut" whether one is above ``cut``.
    A "match" says which of the other columns equals the first. "levels" are a column's values,
    or those of two flags that exclude each other, such as "won" and "drew".
    """

    kind: str
    columns: tuple[int, ...]
    cut: float = 0.0
    is_of_probabilities: bool = False

    def sides(self, table: pd.DataFrame) -> np.ndarray:
        """Return the (rows,) codes. Numbers that are tied or missing get -1."""
        columns = [table.iloc[:, j] for j in self.columns]
        if self.kind == "levels":
            return _joint_levels([level_codes(column) for column in columns])
        if self.kind == "match":
            first, *others = _shared_codes(columns)
            return np.select([first == other for other in others], range(1, len(columns)))
        first, *others = (as_numbers(column).to_numpy() for column in columns)
        return _larger(first, others[0] if others else self.cut)


def splits_of(table: pd.DataFrame, suspects: Sequence[int]) -> list[tuple[Split, np.ndarray]]:
    """Return the splits of a small table, each with its sides. Those of suspects come first."""
    order = [*suspects, *sorted(set(range(table.shape[1])) - set(suspects))]
    few_valued, numbers, names = {}, {}, {}
    for j in order:
        column = table.iloc[:, j]
        if is_number(column):
            values = as_numbers(column).to_numpy()
            finite = values[np.isfinite(values)]
            n_values, is_name = len(np.unique(finite)), not (finite % 1).any()
            if n_values > 2:
                numbers[j] = values
        else:
            n_values, is_name = level_codes(column).max() + 1, True
        if 1 < n_values <= _MOST_SIDES:
            few_valued[j] = level_codes(column)
        if n_values > 2 and is_name and not _holds_containers(column):
            names[j] = column
    probabilities = {j for j, v in numbers.items() if not ((v < 0) | (v > 1)).any()}
    kinds = (
        _levels(few_valued),
        (
            (Split("cut", (j,), cut, j in probabilities), _larger(values, cut))
            for j, values in numbers.items()
            for cut in _CUTS
        ),
        _matches(names),
        _comparisons(numbers, probabilities),
    )
    splits: list[tuple[Split, np.ndarray]] = []
    for kind in kinds:
        useful = ((split, sides) for split, sides in kind if _has_two_sides(sides))
        splits += islice(useful, _MOST_OF_A_KIND)
    return splits


def _levels(codes: dict[int, np.ndarray]) -> Iterator[tuple[Split, np.ndarray]]:
    """Yield a split for each column of few values, and for two flags that exclude each other."""
    yield from ((Split("levels", (j,)), sides) for j, sides in codes.items())
    for a, b in _nearest_pairs([j for j, sides in codes.items() if sides.max() == 1]):
        sides = _joint_levels([codes[a], codes[b]])
        if sides.max() == 2 and np.bincount(sides).min() >= _SMALLEST_SIDE * len(sides):
            yield Split("levels", (a, b)), sides


def _joint_levels(codes: list[np.ndarray]) -> np.ndarray:
    """Return a code for each combination of one or two columns' ``codes``."""
    return pd.factorize(codes[0] * (codes[-1].max() + 1) + codes[-1])[0]


def _comparisons(
    numbers: dict[int, np.ndarray], probabilities: set[int]
) -> Iterator[tuple[Split, np.ndarray]]:
    """Yield a split for each two numeric columns of similar spread, by which one is larger."""
    spreads = {j: v[np.isfinite(v)].clip(-1e100, 1e100).std() for j, v in numbers.items()}
    for a, b in _nearest_pairs(list(numbers)):
        if max(spreads[a], spreads[b]) <= _LARGEST_SPREAD_RATIO * min(spreads[a], spreads[b]):
            split = Split("comparison", (a, b), is_of_probabilities={a, b} <= probabilities)
            yield split, _larger(numbers[a], numbers[b])


def _matches(names: dict[int, pd.Series]) -> Iterator[tuple[Split, np.ndarray]]:
    """Yield pairs that are often equal, and triples such as a pick beside both teams."""
    codes = dict(zip(names, _shared_codes(list(names.values())), strict=True))
    partners: dict[int, list[int]] = {j: [] for j in names}
    for a, b in _nearest_pairs(list(names)):
        is_equal = codes[a] == codes[b]
        if is_equal.mean() < _SMALLEST_SIDE:
            continue
        yield Split("match", (a, b)), is_equal.astype(np.intp)
        for first, last in ((a, b), (b, a)):
            for other in partners[first]:
                is_other = codes[first] == codes[other]
                if (is_other & is_equal).mean() < _SMALLEST_SIDE:
                    sides = np.where(is_other, 1, 2 * is_equal)
                    yield Split("match", (first, other, last)), sides
            partners[first].append(last)


def _nearest_pairs(columns: list[int]) -> Iterator[tuple[int, int]]:
    """Yield pairs of the columns, up to a cap.

    Neighbours come first, since a wide table tends to keep related columns together.
    """
    gaps = range(1, len(columns))
    pairs = (pair for gap in gaps for pair in zip(columns, columns[gap:], strict=False))
    return islice(pairs, _MOST_PAIRS)


def _shared_codes(columns: list[pd.Series]) -> list[np.ndarray]:
    """Return codes that are equal wherever the values are, in any of the columns."""
    known: dict[str, int] = {}
    return [
        np.array([known.setdefault(name, len(known)) for name in names])[codes]
        for codes, names in map(levels_of, columns)
    ]


def _holds_containers(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and not all(map(pd.api.types.is_scalar, column.iloc[:5]))


def _larger(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    """Return 1 where ``first`` is larger, 0 where it is smaller, and -1 for a tie or a NaN."""
    return 2 * (first > second) + (first < second) - 1


def _has_two_sides(sides: np.ndarray) -> bool:
    """Return whether two or more sides have enough rows, and at most half the rows have no side."""
    counts = np.bincount(sides + 1)
    n_sides = np.count_nonzero(counts[1:] >= _SMALLEST_SIDE * len(sides))
    return bool(n_sides > 1 and counts[0] <= len(sides) / 2)

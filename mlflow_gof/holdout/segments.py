"""The parts of a holdout that each get a verdict: a column's values, or ranges of a number."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import plain
from ..features.columns import as_scale, is_number, levels_of, time_format
from ..features.identifiers import is_identifier
from ..stats.binning import bin_of, even_shares, quantile_cuts, rounded_times

# A cap on time and on the size of the report. Rarer levels are pooled.
_MAX_LEVELS = 200
# By convention, a number is cut into quintiles unless it has at most _FEW_VALUES values, or at most
# this many that are all whole and so are probably codes.
_MAX_CODES = 40
_FEW_VALUES = 10
_SHARES = even_shares(5)
_MISSING, _OTHER = "(missing)", "(other)"


@dataclass(frozen=True)
class _Partition:
    """One column's segments: its ``levels``, or else the ranges between ``cuts``."""

    name: Any
    values: list[Any]
    levels: tuple[str, ...] | None = None
    cuts: tuple[float, ...] = ()
    pattern: str | None = None  # of a time

    @classmethod
    def fit(cls, column: pd.Series) -> _Partition:
        """Cut a number or time with many values into ranges, and any other column by its levels."""
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        times = None if is_category else time_format(column.dropna())
        if times or is_number(column):
            pattern = times.pattern if times else None
            numbers = as_scale(column, pattern)
            distinct = np.unique(numbers[np.isfinite(numbers)])
            are_codes = not times and not (distinct % 1).any() and len(distinct) <= _MAX_CODES
            if len(distinct) > _FEW_VALUES and not are_codes:
                return cls._of_ranges(column.name, numbers[np.isfinite(numbers)], pattern)
        codes, names = levels_of(column)
        present, first_rows, counts = np.unique(codes, return_index=True, return_counts=True)
        kept = np.argsort(-counts, kind="stable")[:_MAX_LEVELS]
        value_of = {names[present[k]]: plain(column.iloc[first_rows[k]]) for k in kept}
        value_of.pop("", None)
        levels = sorted(
            value_of, key=lambda name: (len(name), name) if name.isdigit() else (99, name)
        )
        return cls(column.name, [*map(value_of.get, levels), _MISSING, _OTHER], (*levels, ""))

    @classmethod
    def _of_ranges(cls, name: Any, numbers: np.ndarray, pattern: str | None) -> _Partition:
        """Cut finite ``numbers`` at their quintiles, rounded to keep the ranges' names short."""
        cuts = quantile_cuts(numbers, _SHARES)
        span = np.ptp(cuts) or np.ptp(numbers)
        if pattern is None:
            cuts = np.unique(cuts.round(2 - int(np.log10(span) // 1))) + 0
            texts = [f"{cut:.15g}" for cut in cuts]
        else:
            cuts = rounded_times(cuts, span)
            texts = [str(pd.Timestamp(cut, unit="s")).removesuffix(" 00:00:00") for cut in cuts]
        middle = [f"over {low} to {high}" for low, high in pairwise(texts)]
        values = [f"up to {texts[0]}", *middle, f"over {texts[-1]}", _MISSING]
        return cls(name, values, None, tuple(cuts), pattern)

    def anonymous(self, column: pd.Series, rows: np.ndarray | None) -> _Partition:
        """Return the partition with each value named by the first of the ``rows`` that has it.

        If the table's rows have no numbers, the segments are numbered instead.
        """
        values = list(self.values)
        for code, first in zip(*np.unique(self.codes(column), return_index=True), strict=True):
            if values[code] not in (_MISSING, _OTHER):
                what = "range" if self.levels is None else "value"
                where = f"number {code + 1}" if rows is None else f"of row {rows[first]}"
                values[code] = f"(the {what} {where})"
        return replace(self, values=values)

    def codes(self, column: pd.Series) -> np.ndarray:
        """Return each row's position in ``values``, of shape (rows,)."""
        if self.levels is None:
            return bin_of(as_scale(column, self.pattern), self.cuts)
        codes, names = levels_of(column)
        return pd.Index(self.levels).get_indexer(names)[codes] % len(self.values)


@dataclass(frozen=True)
class Segmenter:
    """A map from rows to segments, which is fitted without labels.

    The segments of all its columns are numbered in one sequence.
    """

    partitions: list[_Partition]

    @classmethod
    def fit(
        cls, table: pd.DataFrame, rows: np.ndarray | None = None, groups: Any = None
    ) -> Segmenter:
        """Cut each column. The names show no value of an identifier, or of the column ``groups``.

        ``rows`` has each row's position in the user's table, if that has an order.
        """
        partitions = []
        for name, column in table.items():
            partition = _Partition.fit(column)
            is_private = is_identifier(column) or name == groups
            partitions.append(partition.anonymous(column, rows) if is_private else partition)
        return cls(partitions)

    @property
    def names(self) -> list[tuple[Any, Any]]:
        """Return each segment's column and value."""
        return [(part.name, value) for part in self.partitions for value in part.values]

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's segment in each column, of shape (rows, columns)."""
        starts = np.cumsum([0, *(len(part.values) for part in self.partitions[:-1])])
        return np.column_stack([part.codes(table[part.name]) for part in self.partitions]) + starts


def rows_by_segment(segments: np.ndarray | None) -> dict[int, np.ndarray]:
    """Return the row numbers in each segment, from ``segments`` of shape (rows, columns)."""
    if segments is None:
        return {}
    rows: dict[int, np.ndarray] = {}
    for codes in segments.T:
        order = np.argsort(codes, kind="stable")
        numbers, starts = np.unique(codes[order], return_index=True)
        rows.update(zip(numbers.tolist(), np.split(order, starts[1:]), strict=True))
    return rows

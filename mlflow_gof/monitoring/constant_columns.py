"""Columns that have one value throughout a batch, such as a model's version, and their changes.

Such a change may mean that a series pools two models. It is only reported, and never affects the
evidence. Values are kept as hashes.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..holdout.digests import hashes_across
from ..stats.formatting import shortened
from .alarm import LOOK_BACK

_MOST_COLUMNS = 30  # more would take a second tag for each batch
# A column has kept its value if this share of the rows have it. A larger share would report each
# rare flag that is raised, and a smaller one would miss a rollout that has begun.
_STILL_CONSTANT = 0.9
_FIRST_ROWS = 20  # are looked at before a whole column is hashed
_MODEL_WORDS = {"model", "version"}
_CALENDAR_WORDS = {"batch", "date", "time", "year", "quarter", "month", "week", "day", "hour"}


@dataclass(frozen=True)
class ConstantColumn:
    """The history of a column that was constant within a batch."""

    value: int | None  # a hash, or None while the column has several values
    n_repeats: int = 0  # batches that kept the value of the one before
    n_changes: int = 0
    changed_at: int | None = None  # the batch's number, while that change can bear on an alarm

    def after(self, hashes: np.ndarray, batch_number: int) -> ConstantColumn:
        """Return the history after a batch whose cells have these hashes."""
        if self.value is None:
            return replace(self, value=_only_value(hashes))
        if np.mean(hashes == np.uint64(self.value)) >= _STILL_CONSTANT:
            return replace(self, n_repeats=self.n_repeats + 1)
        return ConstantColumn(_only_value(hashes), self.n_repeats, self.n_changes + 1, batch_number)


ConstantColumns = Mapping[str, ConstantColumn]  # by the column's name, cut short


def columns_after(
    earlier: ConstantColumns, rows: pd.DataFrame, batch_number: int, has_alarmed: bool
) -> ConstantColumns:
    """Return the columns' histories after one more batch.

    ``has_alarmed`` says whether the alarm was on before this batch.
    """
    histories = dict(earlier)
    for label, column in sorted(rows.items(), key=lambda item: not _names_a_model(item[0])):
        name = shortened(label)
        if name in earlier:
            histories[name] = earlier[name].after(_hashes(column), batch_number)
        elif len(histories) < _MOST_COLUMNS and not _is_calendar(label, column):
            begins_constant = _only_value(_hashes(column.iloc[:_FIRST_ROWS])) is not None
            if begins_constant and (value := _only_value(_hashes(column))) is not None:
                histories[name] = ConstantColumn(value)
    for name, history in histories.items():
        if not has_alarmed and batch_number - (history.changed_at or batch_number) >= LOOK_BACK:
            histories[name] = replace(history, changed_at=None)
    return histories


def changes_to_report(
    columns: ConstantColumns, n_batches: int, has_alarmed: bool
) -> dict[str, int]:
    """Return the batch at which each column changed, if that is news or bears on the alarm.

    A column that changes more often than not only labels the batches. A change at the second batch
    cannot be told from that until the third, unless the column is named like a model's version.
    """
    changes = {}
    for name, history in columns.items():
        is_first_new_model = history.n_changes == 1 and _names_a_model(name)
        is_steady = history.n_repeats >= history.n_changes or is_first_new_model
        if (
            is_steady
            and history.changed_at
            and (has_alarmed or n_batches <= history.changed_at + 1)
        ):
            changes[name] = history.changed_at
    return changes


def _hashes(column: pd.Series) -> np.ndarray:
    return hashes_across([column], len(column))


def _only_value(hashes: np.ndarray) -> int | None:
    """Return the hash that all cells share, or ``None`` if they differ."""
    return int(hashes[0]) if (hashes == hashes[0]).all() else None


def _words(label: Any) -> set[str]:
    """Split a column's name, in snake case or camel case, into lower-case words."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(label))}


def _names_a_model(label: Any) -> bool:
    return bool(_words(label) & _MODEL_WORDS)


def _is_calendar(label: Any, column: pd.Series) -> bool:
    """Return whether the column is a time, which may hold for many batches and is due to change."""
    is_date = re.match(r"\d{4}-\d\d", str(column.iloc[0])) is not None
    return (is_date or bool(_words(label) & _CALENDAR_WORDS)) and not _names_a_model(label)

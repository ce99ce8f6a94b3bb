"""Columns that give a label away, and would make any model look wrong."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import examples
from .columns import levels_of

_FIRST_LOOK = 300
_MAX_COLUMNS = 500


def without_leaks(
    table: Any, labels: np.ndarray, sampled: np.ndarray | None, is_chosen: bool
) -> tuple[Any, list[str]]:
    """The table to learn from, and warnings. Row numbers stay if the user has chosen them."""
    if not isinstance(table, pd.DataFrame) or table.shape[1] > _MAX_COLUMNS:
        return table, []
    counters = [] if is_chosen else _row_numbers(table, labels)
    drawn = [] if sampled is None else _copies(table, sampled)
    messages = {
        "The rows were sorted by label and {} counts them. It was not used as a feature.": counters,
        "{} holds the model's sampled label. It was not used as a feature.": drawn,
        # It may be a real feature that decides the label, so it stays.
        "{} is a copy of the label. Unless the model could know it, leave it out of features.": (
            _copies(table, labels)
        ),
    }
    warnings = [text.format(examples(names)) for text, names in messages.items() if names]
    return table.drop(columns=counters + drawn) if counters or drawn else table, warnings


def _row_numbers(table: pd.DataFrame, labels: np.ndarray) -> list[Any]:
    """Unique integers in which each class has a range of its own, as after a sort by label."""

    def separates(column: pd.Series, rows: slice) -> bool:
        values = column.iloc[rows]
        if not values.is_unique or values.hasnans:
            return False
        in_order = labels[rows][np.argsort(values.to_numpy())]
        return np.count_nonzero(np.diff(in_order)) + 1 == len(pd.unique(in_order))

    if not 1 < len(pd.unique(labels)) <= len(labels) / 4:
        return []
    looks = (slice(_FIRST_LOOK), slice(None))
    integers = table.select_dtypes("integer", exclude="timedelta").items()
    return [name for name, column in integers if all(separates(column, rows) for rows in looks)]


def _copies(table: pd.DataFrame, labels: np.ndarray) -> list[Any]:
    codes = pd.factorize(labels)[0]  # by first appearance, as a column's levels are
    if not 0 < codes.max() <= len(labels) / 4:
        return []

    def matches(column: pd.Series, rows: slice) -> bool:
        values = column.iloc[rows]
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        return np.array_equal(
            pd.factorize(values)[0] if is_plain else levels_of(values)[0], codes[rows]
        )

    looks = (slice(_FIRST_LOOK), slice(None))
    return [name for name, column in table.items() if all(matches(column, rows) for rows in looks)]

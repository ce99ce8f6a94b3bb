"""Columns that name rows or groups, so that what is fitted to them cannot hold for new ones.

The rules are this project's own heuristics.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..features.columns import as_numbers, is_number, levels_of, plan_column
from ..holdout.holdout import Holdout

# With fewer distinct values, a column is an ordinary category, whatever its name.
_FEWEST_LEVELS = 50
# A category with fewer rows for each level has mostly new levels in the next table.
_ROWS_PER_LEVEL = 10
# Serial numbers fill at least one in this many places of their range. Amounts that all differ are
# spread far more thinly, since they would otherwise collide.
_LARGEST_GAP = 10
_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|guid|key))|.*[a-z](Id|ID)")


def identifiers(holdout: Holdout, names: Iterable[Any]) -> tuple[Any, ...]:
    """Return those of these columns that look like a serial number or an ID."""
    columns = _columns(holdout, names)
    return tuple(name for name, column in columns if _is_serial(column) or _is_id(name, column))


def serial_numbers(holdout: Holdout, names: Iterable[Any]) -> list[Any]:
    """Return those of these columns that number the rows."""
    return [name for name, column in _columns(holdout, names) if _is_serial(column)]


def group_names(holdout: Holdout, names: Iterable[Any]) -> list[Any]:
    """Return those of these columns whose codes match the groups one to one."""
    groups = holdout.units.groups
    if groups is None:
        return []
    n_groups, naming = len(np.unique(groups)), []
    for name, column in _columns(holdout, names):
        if _holds_codes(column):
            pairs = pd.DataFrame({"code": levels_of(column)[0], "group": groups}).drop_duplicates()
            if len(pairs) == n_groups == pairs["code"].nunique():
                naming.append(name)
    return naming


def _columns(holdout: Holdout, names: Iterable[Any]) -> list[tuple[Any, pd.Series]]:
    """Return the name and the tested rows of each of these columns, if the source is a frame."""
    table, wanted = holdout.features.source, set(names)
    if not isinstance(table, pd.DataFrame):
        return []
    rows = holdout.features.source_rows
    return [(name, column.iloc[rows]) for name, column in table.items() if name in wanted]


def _holds_codes(column: pd.Series) -> bool:
    """Return whether it has whole numbers or labels, and no measurements, dates or free text."""
    if is_number(column):
        values = as_numbers(column).to_numpy()
        return bool((values == np.rint(values))[~np.isnan(values)].all())
    plan = plan_column(column, 0)
    return plan is None or plan.kind == "category"


def _is_serial(column: pd.Series) -> bool:
    """Return whether the column holds distinct whole numbers that lie close together."""
    if len(column) < _FEWEST_LEVELS or not is_number(column) or not _holds_codes(column):
        return False
    values = as_numbers(column)
    return bool(values.is_unique and values.max() - values.min() < _LARGEST_GAP * len(values))


def _is_id(name: Any, column: pd.Series) -> bool:
    """Return whether the column has many codes, and an ID's name or few rows for each label."""
    if not _holds_codes(column) or (n_levels := len(levels_of(column)[1])) < _FEWEST_LEVELS:
        return False
    is_sparse = not is_number(column) and len(column) < _ROWS_PER_LEVEL * n_levels
    return is_sparse or _NAME.fullmatch(str(name)) is not None

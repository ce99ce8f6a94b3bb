"""Which of a holdout's columns name its rows or its groups."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..features.columns import level_codes
from ..features.identifiers import holds_codes, is_identifier, is_serial
from .holdout import Holdout


def identifiers(holdout: Holdout, names: Iterable[Any]) -> tuple[Any, ...]:
    """Return those of these columns that are identifiers, or that spell the groups."""
    columns = _columns(holdout, names)
    of_groups = group_names(holdout, [name for name, _ in columns])
    return tuple(name for name, column in columns if name in of_groups or is_identifier(column))


def serial_numbers(holdout: Holdout, names: Iterable[Any]) -> list[Any]:
    """Return those of these columns that number the rows."""
    return [name for name, column in _columns(holdout, names) if is_serial(column)]


def group_names(holdout: Holdout, names: Iterable[Any]) -> list[Any]:
    """Return those of these columns whose codes match the groups one to one."""
    groups = holdout.units.groups
    if groups is None:
        return []
    n_groups, naming = len(np.unique(groups)), []
    for name, column in _columns(holdout, names):
        if holds_codes(column):
            pairs = pd.DataFrame({"code": level_codes(column), "group": groups}).drop_duplicates()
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

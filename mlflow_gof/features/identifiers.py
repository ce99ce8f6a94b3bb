"""Whether a column names rows, people or accounts.

What is fitted to such a column cannot hold for new ones, and its values must not be stored. The
rules are this project's own heuristics, and err towards calling a column an identifier.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .columns import as_numbers, is_number, levels_of, plan_column
from .dates import words_of

# A level or a word that is on fewer rows could point to one person, and is never stored.
FEWEST_TO_STORE = 20
# With fewer distinct values, a column is an ordinary category, unless it plainly names people.
_FEWEST_LEVELS, _FEWEST_PEOPLE = 50, 8
# A level with fewer rows is rare. A column of mostly such levels has new ones in the next table.
_ROWS_PER_LEVEL = 10
# Serial numbers fill at least one in this many places of their range. Amounts that all differ are
# spread far more thinly, since they would otherwise collide.
_LARGEST_GAP = 10
_MOST_WORDS = 4  # of a name or a street; more make free text, of which only common words are kept
_MOST_ROWS, _MOST_VALUES = 50_000, 200  # caps on cost

_CODE = "id|uuid|guid|key|no|nr|number|name|ref|hash"
_PERSON = "customer|client|user|patient|member|employee|person|student|applicant|driver|account"
# These match a column's name in lower case, with single spaces between its words.
_CODE_NAME = re.compile(rf"(.* )?({_CODE})")
_PERSONAL_NAME = re.compile(
    rf"(.* )?(({_PERSON}) ?({_CODE})?|(first|last|full|given|family|sur|nick) ?name|login|address"
    r"|(e ?mail|(tele)?phone|mobile|ssn|iban|passport|ip)( ?(address|number|no))?)|name"
)
_PERSONAL_VALUE = re.compile(
    r"\S+@\S+\.\w+"  # an email address
    r"|(?=(\D*\d){9})(\+[\d() .-]+|\d+|\(?\d+\)?([ .-]\d+){2,})"  # a phone or card number
    r"|[0-9a-fA-F-]{32,}"  # a UUID or a hash
)


def is_identifier(column: pd.Series) -> bool:
    """Return whether the column is a serial number, an ID, a name or a way to reach someone."""
    if is_serial(column):
        return True
    column = column.iloc[:: 1 + len(column) // _MOST_ROWS]
    if not holds_codes(column):
        return False
    codes, names = levels_of(column.dropna())
    counts = np.bincount(codes)
    words = words_of(column.name)
    if len(counts) >= _FEWEST_PEOPLE and _PERSONAL_NAME.fullmatch(words):
        return True
    has_many = len(counts) >= _FEWEST_LEVELS
    if has_many and _CODE_NAME.fullmatch(words):
        return True
    if is_number(column):
        return has_many and _are_long_numbers(as_numbers(column).dropna().to_numpy())
    values = list(names[: min(len(counts), _MOST_VALUES)])
    if len(values) and np.mean([bool(_PERSONAL_VALUE.fullmatch(v.strip())) for v in values]) > 0.5:
        return True
    is_short = has_many and np.median([len(value.split()) for value in values]) <= _MOST_WORDS
    return bool(is_short and np.median(counts) < _ROWS_PER_LEVEL)


def is_serial(column: pd.Series) -> bool:
    """Return whether the column holds distinct whole numbers that lie close together."""
    if len(column) < _FEWEST_LEVELS or not is_number(column) or not holds_codes(column):
        return False
    values = as_numbers(column)
    return bool(values.max() - values.min() < _LARGEST_GAP * len(values) and values.is_unique)


def holds_codes(column: pd.Series) -> bool:
    """Return whether it has whole numbers or text, and no measurements, dates or vectors."""
    if is_number(column):
        values = as_numbers(column).to_numpy()
        return bool((values == np.rint(values))[~np.isnan(values)].all())
    plan = plan_column(column, 0)
    return plan is None or plan.kind in ("category", "text")


def identifiers_in(table: Any) -> list[Any]:
    """Return the names of a table's identifiers. An array has none."""
    if not isinstance(table, pd.DataFrame):
        return []
    return [name for name, column in table.items() if is_identifier(column)]


def _are_long_numbers(values: np.ndarray) -> bool:
    """Return whether all have nine digits or more, as phone numbers do, and are no Unix times."""
    low, high = values.min(), values.max()
    is_time = any(low >= 1e9 * unit and high < 2e9 * unit for unit in (1, 1e3, 1e6, 1e9))
    return bool(low >= 1e8 and high < 100 * low and not is_time)

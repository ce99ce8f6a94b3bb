"""Find the header row, and give each column one name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence, Sized
from itertools import islice
from statistics import median_high
from typing import TypeVar

from ...data.limits import check_column_count
from ...errors import examples, warn
from .source import InputFile

# Cost caps on the search for the header: it ends after _HEAD_ROWS rows, or after _HEAD_WIDE_ROWS
# rows of over _WIDE cells or characters. A header further down is not found.
_HEAD_ROWS = 200
_HEAD_WIDE_ROWS = 8
_WIDE = 5000
# With no-break and zero-width spaces, a stray byte-order mark and the DOS end-of-file mark.
BLANKS = " \t\r\n\v\f\xa0\u2007\u2009\u202f\u3000\u200b\ufeff\x1a"
# A hyphen or a dot beside a digit may be part of a number, as in p_-1.
_WORD_BREAK = re.compile(r"[\s_]+|(?<=[^\W\d_])[-.](?=[^\W\d_])")
_Row = TypeVar("_Row", bound=Sized)


def name_key(name: str) -> str:
    """Return a key under which names are equal if they differ only in case or in word breaks."""
    return _WORD_BREAK.sub(" ", unicodedata.normalize("NFC", name.strip(BLANKS)).casefold())


def head(rows: Iterable[_Row]) -> list[_Row]:
    """Return the first rows, in which to look for the header. They are fewer if they are wide."""
    top, n_wide = [], 0
    for row in islice(rows, _HEAD_ROWS):
        top.append(row)
        n_wide += len(row) > _WIDE
        if n_wide == _HEAD_WIDE_ROWS:
            break
    return top


def count_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip(BLANKS)) for cell in row)


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """Return the header's position among the first rows, and how many wanted names it has."""
    keys = {name_key(name) for name in wanted}
    filled = [count_filled(row) for row in rows]
    if not any(filled):
        return 0, 0
    matches = [len(keys.intersection(map(name_key, set(row)))) for row in rows]
    usual = median_high(count for count in filled if count)
    first_wide = next(k for k, count in enumerate(filled) if count > usual / 2)
    # One match below a row that is just as full is more likely a value, such as Y for y.
    candidates = [
        k
        for k, count in enumerate(matches)
        if count > 1 or (count and filled[k] > max(filled[:k], default=0))
    ]
    best = max(candidates, key=lambda k: (matches[k], filled[k] > usual / 2), default=first_wide)
    return best, matches[best]


def name_columns(header: Sequence[str], source: InputFile) -> list[str]:
    """Return a distinct name for each column, spelled as it is wanted where it matches loosely.

    Raise if a match is ambiguous, and warn of repeated names.
    """
    check_column_count(len(header))
    names = [cell.strip(BLANKS) or f"Unnamed: {j}" for j, cell in enumerate(header)]
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    wanted = set(source.wanted)
    for j, cell in enumerate(header):
        if cell in wanted:
            exact.setdefault(cell, []).append(j)
        else:
            loose.setdefault(name_key(names[j]), []).append(j)
    claimed: dict[int, str] = {}
    for name in source.wanted:
        places = exact.get(name) or loose.get(name_key(name), [])
        if len(places) > 1:
            raise source.error(
                f"columns {examples(j + 1 for j in places)} "
                f"({examples(header[j] for j in places)}) "
                f"could each be {name!r}. Rename or remove all but one."
            )
        if places and claimed.setdefault(places[0], name) != name:
            raise source.error(
                f"the column {header[places[0]]!r} could be {claimed[places[0]]!r} or {name!r}. "
                "Spell it the same way everywhere."
            )
    taken, renamed = set(claimed.values()), []
    for j, name in enumerate(names):
        if j not in claimed and name in taken:
            renamed.append(name := f"{name} (column {j + 1})")
        names[j] = claimed.get(j, name)
        taken.add(names[j])
    if renamed:
        warn(f"{source.path} repeats column names; the repeats are read as {examples(renamed)}.")
    return names

"""Find the header row, and give each column one name."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Sequence
from statistics import median_high

from ...errors import GofWarning, examples
from .source import Source

HEAD_ROWS = 200
# With no-break and zero-width spaces, a stray byte-order mark and the DOS end-of-file mark.
BLANKS = " \t\r\n\v\f\xa0\u2007\u2009\u202f\u3000\u200b\ufeff\x1a"


def name_key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name.strip(BLANKS)).casefold().split())


def count_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip(BLANKS)) for cell in row)


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """The header's position among the first rows, and how many wanted names it has."""
    keys = {name_key(name) for name in wanted}
    filled = [count_filled(row) for row in rows]
    if not any(filled):
        return 0, 0
    matches = [len(keys.intersection(map(name_key, row))) for row in rows]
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


def name_columns(header: Sequence[str], source: Source) -> list[str]:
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
        found = exact.get(name) or loose.get(name_key(name), [])
        if len(found) > 1:
            raise source.error(
                f"columns {examples(j + 1 for j in found)} ({examples(header[j] for j in found)}) "
                f"could each be {name!r}. Rename or remove all but one."
            )
        if found and claimed.setdefault(found[0], name) != name:
            raise source.error(
                f"the column {header[found[0]]!r} could be {claimed[found[0]]!r} or {name!r}. "
                "Spell it the same way everywhere."
            )
    taken, renamed = set(claimed.values()), []
    for j, name in enumerate(names):
        if j not in claimed and name in taken:
            renamed.append(name := f"{name} (column {j + 1})")
        names[j] = claimed.get(j, name)
        taken.add(names[j])
    if renamed:
        warnings.warn(
            f"{source.path} repeats column names; the repeats are read as {examples(renamed)}.",
            GofWarning,
            stacklevel=2,
        )
    return names

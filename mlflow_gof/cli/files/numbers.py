"""Numbers as they are written: decimal commas, thousands separators, percent and currency signs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

MISSING_MARKERS = [
    *("", "-", "--", "\u2013", "\u2014", ".", "?", "\\N", "<NA>", "NaN", "None", "Null"),
    *(word for marker in ("NA", "N/A", "NAN", "NULL", "NONE") for word in (marker, marker.lower())),
    *("n.a.", "#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#NULL!", "#REF!", "#NAME?"),
]
_SPACE = "[ \xa0\u2009\u202f]"
_GROUPING = "[ \xa0\u2009\u202f'\u2019]"
_CURRENCY = "[$€£¥₹]"
# Every number matches, and little else.
NUMBER_CHARACTERS = rf"([\d.,%()eE+\x{{2212}}-]|{_GROUPING}|{_CURRENCY}|(?i:inf|inity|nan))+"


def all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    """Return whether every present cell matches in full. The first few settle most columns."""
    return all(
        pc.all(pc.match_substring_regex(part, f"^(?:{pattern})$"), min_count=0).as_py()
        for part in (cells[:100], cells)
    )


def any_contains(cells: pa.ChunkedArray, text: str) -> bool:
    return any(pc.any(pc.match_substring(part, text)).as_py() for part in (cells[:100], cells))


def blank_out(cells: pa.ChunkedArray, markers: list[str]) -> pa.ChunkedArray:
    """Replace each cell that is one of the ``markers`` with a null."""
    is_marker = pc.is_in(cells, pa.array(markers))
    if not pc.any(is_marker).as_py():
        return cells
    # if_else on the text itself garbles a slice in Arrow 14.
    return cells.filter(pc.if_else(is_marker, None, True), null_selection_behavior="emit_null")


def are_plain_decimals(cells: Sequence[str], mark: str) -> bool:
    """Return whether a few cells are bare numbers that show ``mark`` to be their decimal mark."""
    plain = re.compile(rf"[+-]?\d*[{mark}]?\d+([eE][+-]?\d+)? *", re.ASCII)
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}(?!\d)")
    has_mark = any(mark in c and c not in MISSING_MARKERS and not grouped.match(c) for c in cells)
    return has_mark and all(plain.fullmatch(c) or c in MISSING_MARKERS for c in cells)


def readings(cells: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """Return the numbers under each decimal mark that fits, or under "" if no cell has a mark."""
    cells = blank_out(cells, MISSING_MARKERS)
    if not all_match(cells[:100], r"(?i).*(\d|inf|nan).*"):
        return {}
    has_mark = any_contains(cells, ".") or any_contains(cells, ",")
    by_mark = {mark: _parse(cells, mark or ".") for mark in (".," if has_mark else [""])}
    return {mark: numbers for mark, numbers in by_mark.items() if numbers is not None}


def _parse(cells: pa.ChunkedArray, mark: str) -> pa.ChunkedArray | None:
    """Parse the cells with this decimal mark, or return ``None`` if they do not all fit it."""
    other = "," if mark == "." else "."
    if not any_contains(cells, other):
        with suppress(pa.ArrowInvalid):
            return _cast(cells if mark == "." else pc.replace_substring(cells, ",", "."))
    if any_contains(cells, "-"):
        # Accounting exports write 45.50- for -45.50. But 2- may be a grade, and 12,- is a price.
        cells = pc.replace_substring_regex(cells, r"^(\d.*[.,]\d+)-$", r"-\1")
    grouped = rf"[1-9]\d{{0,2}}(([{other}]|{_GROUPING})\d{{3}})+"
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else ""
    digits = rf"(({grouped}{lakhs}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    sign, unit = "[+\u2212-]?", f"({_SPACE}?(%|{_CURRENCY}))?"
    number = f"{sign}({_CURRENCY}{_SPACE}?-?)?{digits}{unit}"
    if not all_match(cells, rf"{number}|\({number}\)|{sign}(?i:inf|infinity)"):
        return None
    if sum(any_contains(cells, symbol) for symbol in _CURRENCY[1:-1]) > 1:
        return None
    is_percent = pc.match_substring(cells, "%")
    cells = pc.replace_substring_regex(cells, f"[{other}+)]|{_GROUPING}|{_CURRENCY}", "")
    # An exponent makes 12.3% exactly 0.123, which dividing by 100 does not.
    for old, new in ((",", "."), ("\u2212", "-"), ("(", "-"), ("%", "e-2")):
        cells = pc.replace_substring(cells, old, new)
    with suppress(pa.ArrowInvalid):
        numbers = _cast(cells)
        # Beside 50%, a bare 0.4 is a fraction, but 40 may have lost its sign.
        is_bare = pc.and_not(pc.greater(pc.abs(numbers), 1), is_percent)
        if not (pc.any(is_percent).as_py() and pc.any(is_bare).as_py()):
            return numbers
    return None


def _cast(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cast plain text to integers if every cell is one, and otherwise to floats."""
    numbers = cells.cast(pa.float64())
    if any_contains(cells, ".") or not all_match(cells, r"[+-]?\d+"):
        return numbers
    # Digits that overflow are an identifier: this raises, and they stay text.
    return pc.utf8_ltrim(cells, "+").cast(pa.int64())

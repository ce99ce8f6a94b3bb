"""Rows that are not cases: units under the header, and totals at the end."""

from __future__ import annotations

import re
from collections.abc import Collection
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import examples, warn
from .numbers import MISSING_MARKERS, readings
from .source import InputFile
from .stacks import Columns

# Cost caps on the columns and rows that are inspected to classify the first and the last row.
_TELLING_COLUMNS = 40
_ROWS_BELOW_UNITS = 100
# Among so few rows, a case may equal the sum of the others by chance.
_ROWS_FOR_A_SUM = 5
_NO_UNIT = {"-", "--", "\u2013", "\u2014"}
_TOTAL = re.compile(
    r"(?i)\W*((grand|sub|overall|column)[ -]?)?"
    r"(total(s|e|es|t)?|totaal|sum(s|me|a|ma)?|gesamt\w*|somme|average|avg|mean|итого|合计|合計)"
    r"( (général|general|result))?\W*"
)


def telling_columns(names: Collection[str], source: InputFile) -> list[str]:
    """Return enough of a wide table's columns to tell whether a row is a case."""
    wanted = (name for name in source.wanted if name in names)
    label = [source.label_column] if source.label_column in names else []
    firsts = [*islice(names, _TELLING_COLUMNS), *islice(wanted, _TELLING_COLUMNS)]
    return list(dict.fromkeys([*firsts, *filter(None, label)]))


def rows_of_cases(columns: Columns, source: InputFile) -> slice:
    """Return the rows to keep, and warn of a first row of units or a last row of totals.

    The columns hold stripped text or floats.
    """
    start, stop = 0, max(map(len, columns.values()), default=0)
    if stop > 2 and _starts_with_units(columns, source):
        _warn_of_skipped(columns, 0, "units", source)
        start = 1
    below = {name: cells[start:] for name, cells in columns.items()}
    if stop - start > 2 and _ends_with_totals(below, source):
        _warn_of_skipped(columns, -1, "totals", source)
        stop -= 1
    return slice(start, stop)


def _warn_of_skipped(columns: Columns, row: int, kind: str, source: InputFile) -> None:
    place = "first" if row == 0 else "last"
    shown = [cells[row].as_py() for cells in columns.values() if cells[row].is_valid]
    warn(
        f"The {place} row of {source.path} looks like {kind} and was skipped: "
        f"{examples(shown[:5])}. If it is a case, correct it or move it among the other rows."
    )


def _starts_with_units(columns: Columns, source: InputFile) -> bool:
    """Return whether the first row has no class, and holds dashes, or words above numbers."""
    labels = columns.get(source.label_column or "")
    if labels is not None and _recurs(labels, 0):
        return False
    written = {cells[0].as_py() for cells in columns.values()} - {None}
    if written and written <= _NO_UNIT:
        return True
    is_word = [
        not _numbers(cells[:1]) or bool(re.fullmatch(r"\(.*\)", str(cells[0])))
        for cells in columns.values()
        if _is_filled(cells[0]) and _numbers(cells[1:_ROWS_BELOW_UNITS])
    ]
    return sum(is_word) > len(is_word) / 2


def _ends_with_totals(columns: Columns, source: InputFile) -> bool:
    """Return whether the last row holds totals.

    The arithmetic must bear it out: a class may be called Total, and a case may lack a label.
    """
    labels = columns.get(source.label_column or "")
    captioned = [cells for cells in columns.values() if _TOTAL.fullmatch(str(cells[-1]))]
    has_class = labels is not None and _recurs(labels, -1)
    if has_class and not captioned:
        return False
    filled = [cells for cells in columns.values() if _is_filled(cells[-1])]
    roles = [role for cells in filled if (role := _role_of_last(cells))]
    has_sum = "sum" in roles and len(filled[0]) > _ROWS_FOR_A_SUM
    all_agree = set(roles) <= {"sum", "summary"}
    if has_class or all(_recurs(cells, -1) for cells in captioned):
        return has_sum and all_agree and len(filled) - len(roles) <= 1
    has_no_label = labels is not None and not labels[-1].is_valid
    is_out_of_scale = roles.count("sum") + roles.count("large") > len(roles) / 2
    return has_sum or all_agree or is_out_of_scale or has_no_label


def _role_of_last(cells: pa.ChunkedArray) -> str | None:
    """Classify a column's last number, or return ``None`` if the column is not numeric.

    It is the "sum" of those above, a "summary" such as their mean or count, too "large" to be one
    of them, or "other".
    """
    roles = set()
    for numbers in _numbers(cells):
        last, above = numbers[-1], numbers[:-1][np.isfinite(numbers[:-1])]
        if not len(above) or not np.isfinite(last):
            continue
        # The total may be rounded, and so may each of the numbers that went into it.
        slack = _last_digit(last) / 2 + 1e-9 * abs(last)
        step = min(map(_last_digit, above[:_ROWS_BELOW_UNITS]))
        noise = step if step < 1 else 0
        size = np.abs(above).max()
        if abs(last - above.sum()) <= slack + noise * len(above) ** 0.5:
            roles.add("sum" if abs(last) > size else "summary")
        elif abs(last - above.mean()) <= min(slack, size / 50) + noise or last == len(above):
            roles.add("summary")
        else:
            roles.add("large" if abs(last) > 2 * size else "other")
    return next((role for role in ("sum", "summary", "large", "other") if role in roles), None)


def _last_digit(number: float) -> float:
    """Return the place value of a number's last decimal, such as 0.01 for 2.25, or 1 if none."""
    return 10.0 ** -len(np.format_float_positional(number).partition(".")[2])


def _numbers(cells: pa.ChunkedArray) -> list[np.ndarray]:
    """Return every reading of the cells as numbers. The list is empty if there is none."""
    candidates = readings(cells).values() if pa.types.is_string(cells.type) else [cells]
    return [np.asarray(n.to_numpy(), dtype=float) for n in candidates if n.null_count < len(n)]


def _is_filled(cell: pa.Scalar) -> bool:
    return cell.is_valid and cell.as_py() not in MISSING_MARKERS


def _recurs(cells: pa.ChunkedArray, row: int) -> bool:
    """Return whether the value in ``row`` occurs in another row too."""
    return cells[row].is_valid and pc.sum(pc.equal(cells, cells[row])).as_py() > 1

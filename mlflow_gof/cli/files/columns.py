"""Give each column its type: label, text, number or boolean."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import GofWarning, examples
from .headers import BLANKS
from .numbers import MISSING_MARKERS, all_match, blank_out, readings
from .source import Source

# Not 007 or 1.10, which are codes, nor 1,000, which has two readings.
_CANONICAL_NUMBER = r"-?(0|[1-9]\d{0,14})([.,](0|00|0000+)|\.000|\.\d*[1-9]|,\d?[1-9])?"
_USUAL_MARKS = {",": ".", ";": ","}


def stripped(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return blank_out(pc.utf8_trim(cells, BLANKS), [""])


def expected_mark(delimiter: str) -> str:
    return _USUAL_MARKS.get(delimiter, ".")


def frame_from_text(
    columns: dict[str, pa.ChunkedArray], source: Source, delimiter: str
) -> pd.DataFrame:
    """Type stripped text. Columns that were parsed already had the expected decimal mark."""
    _convert(columns, source, delimiter)
    return pd.DataFrame(
        {name: columns.pop(name).to_pandas() for name in list(columns)},
        copy=False,
    )


def frame_from_values(columns: dict[str, Sequence[Any]], source: Source) -> pd.DataFrame:
    """Type the cells of xlsx or JSON, where any cell may be a number or text that spells one."""
    texts = {
        name: stripped(_text_array([v if isinstance(v, str) else None for v in values]))
        for name, values in columns.items()
    }
    # Zeros in front of a number that was stored as text are there on purpose.
    converted = {
        name: cells
        for name, cells in texts.items()
        if not pc.any(pc.match_substring_regex(cells, r"^0\d+$")).as_py()
    }
    _convert(converted, source, "")
    series = {}
    for name, values in columns.items():
        cells = converted.get(name, texts[name])
        has_text = pa.types.is_string(cells.type) and cells.null_count < len(cells)
        as_text = has_text or name in source.text_columns
        merged = [
            cell if isinstance(value, str) else _spelled(value) if as_text else value
            for value, cell in zip(values, cells.to_pylist(), strict=True)
        ]
        is_empty = not as_text and all(value is None for value in merged)
        series[name] = pd.Series(merged, dtype=float if is_empty else None)
    return pd.DataFrame(series, copy=False)


def _text_array(texts: list[str | None]) -> pa.ChunkedArray:
    cells = pa.array(texts, pa.string())
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def _spelled(value: Any) -> Any:
    if value is None or value != value:
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, list | dict) else str(value)


def _convert(columns: dict[str, pa.ChunkedArray], source: Source, delimiter: str) -> None:
    """In place, so that each column's text is freed as its numbers are made."""
    marks_seen, ambiguous = set(), {}
    for name, cells in columns.items():
        if not pa.types.is_string(cells.type):
            marks_seen.add(expected_mark(delimiter))
        elif name == source.label_column:
            columns[name] = _labels(cells)
        elif name not in source.text_columns:
            found = readings(cells)
            if len(found) == 2:
                ambiguous[name] = found
            elif found:
                ((mark, columns[name]),) = found.items()
                marks_seen.update(mark)
            else:
                columns[name] = _booleans(cells)
                _refuse_mixed_notation(name, cells, source)
                _warn_of_stray_text(name, cells, source)
    for name, found in ambiguous.items():
        cells = columns[name]
        value = cells.filter(pc.match_substring_regex(cells, r"\d[.,]"))[0].as_py()
        chosen = source.decimal or _settle(value, marks_seen, _USUAL_MARKS.get(delimiter))
        if chosen is None:
            raise source.error(
                f"in column {name!r}, {value!r} could have a decimal mark or a thousands "
                "separator, and the other columns do not settle it. Pass --decimal . or --decimal ,"
            )
        columns[name] = found[chosen]


def _settle(value: str, marks_seen: set[str], usual_mark: str | None) -> str | None:
    """The decimal mark for a value such as 1,234, if the rest of the file agrees on one."""
    separator = "," if "," in value else "."
    if marks_seen == {separator} or (separator == usual_mark == "." and marks_seen != {","}):
        return separator
    return next(iter(marks_seen)) if len(marks_seen) == 1 and usual_mark != separator else None


def _labels(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if not all_match(pc.unique(cells), _CANONICAL_NUMBER):
        return cells
    numbers = pc.replace_substring(cells, ",", ".").cast(pa.float64())
    return numbers.cast(pa.int64()) if numbers.equals(pc.floor(numbers)) else numbers


def _booleans(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    present = blank_out(cells, MISSING_MARKERS)
    if not all_match(present, "(?i)true|false"):
        return cells
    return pc.equal(pc.utf8_lower(present), "true")


def _refuse_mixed_notation(name: str, cells: pa.ChunkedArray, source: Source) -> None:
    """Left as text, a wanted column of 0.5 and 0,5 would be taken for categories."""
    present = blank_out(cells, MISSING_MARKERS)
    if name not in source.wanted or not all_match(present, r"-?\d+([.,]\d+)? ?%?"):
        return
    for sign in ",%":
        has_sign = pc.match_substring(present, sign)
        unsigned = present.filter(pc.invert(has_sign))
        if pc.any(has_sign).as_py() and len(unsigned):
            pair = present.filter(has_sign)[0].as_py(), unsigned[0].as_py()
            raise source.error(
                f"column {name!r} mixes ways of writing numbers, such as {examples(pair)}. "
                "Write them all in one way."
            )


def _warn_of_stray_text(name: str, cells: pa.ChunkedArray, source: Source) -> None:
    """One typo or a row of units turns a column of measurements into categories."""
    present = blank_out(cells, MISSING_MARKERS).drop_null()
    is_stray = pc.invert(pc.match_substring_regex(present, r"^-?\d+([.,]\d+)?([eE][+-]?\d+)?$"))
    strays = present.filter(is_stray)
    if 0 < len(strays) <= len(present) / 5:
        warnings.warn(
            f"Column {name!r} of {source.path} is mostly numbers but is read as text, because of "
            f"{examples(pc.unique(strays).to_pylist(), 3)}. If it holds numbers, correct or "
            "empty those cells.",
            GofWarning,
            stacklevel=2,
        )

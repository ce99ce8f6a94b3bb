"""Give each column its type: label, text, number or boolean."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import examples, warn
from .headers import BLANKS
from .numbers import MISSING_MARKERS, all_match, blank_out, readings
from .source import InputFile
from .stacks import Columns, Stack, group_by_notation, text_stacks

# Not 007 or 1.10, which are codes, nor 1,000, which has two readings.
_CANONICAL_NUMBER = r"-?(0|[1-9]\d{0,14})([.,](0|00|0000+)|\.000|\.\d*[1-9]|,\d?[1-9])?"
_USUAL_MARKS = {",": ".", ";": ","}
# Up to this width, each column is its own pandas block, which saves a copy but is slow for wide
# tables.
_FEW_COLUMNS = 100
# Full-width digits.
_WIDE = "[\uff10-\uff19]"


def stripped(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Strip the blanks around each cell, and make an empty cell null."""
    return blank_out(pc.utf8_trim(cells, BLANKS), [""])


def expected_mark(delimiter: str) -> str:
    """Return the decimal mark that usually goes with a delimiter."""
    return _USUAL_MARKS.get(delimiter, ".")


def frame_from_text(columns: Columns, source: InputFile, delimiter: str) -> pd.DataFrame:
    """Give columns of stripped text their types, and return them as a frame.

    ``columns`` is emptied. Those that were parsed already had the expected decimal mark.
    """
    for name in _convert(columns, source, delimiter):
        _warn_of_stray_text(name, columns[name], source)
    table = pa.table(columns)
    columns.clear()
    return to_frame(table)


def to_frame(table: pa.Table) -> pd.DataFrame:
    """Convert to pandas, freeing the table's memory. The table cannot be used afterwards."""
    return table.to_pandas(
        split_blocks=table.num_columns <= _FEW_COLUMNS, self_destruct=True, use_threads=False
    )


def frame_from_values(columns: Mapping[str, Sequence[Any]], source: InputFile) -> pd.DataFrame:
    """Type the cells of a workbook or JSON, where any may be a number or text that spells one."""
    texts = {name: _texts(values) for name, values in columns.items() if str in map(type, values)}
    codes: set[str] = set()
    for stack in text_stacks(texts, list(texts)):
        cells = stripped(stack.cells)
        texts |= stack.split(cells)
        # Zeros in front of a number that was stored as text are there on purpose.
        is_code = stack.split(pc.match_substring_regex(cells, r"^0\d+$"))
        codes.update(name for name, flags in is_code.items() if pc.any(flags).as_py())
    converted = {name: cells for name, cells in texts.items() if name not in codes}
    maybe_numeric = set(_convert(converted, source, ""))
    texts |= converted
    series = {}
    for name, values in columns.items():
        as_text = name in source.text_columns
        if name in texts:
            cells = texts[name]
            as_text |= pa.types.is_string(cells.type) and cells.null_count < len(cells)
            values = [
                cell if isinstance(value, str) else value
                for value, cell in zip(values, cells.to_pylist(), strict=True)
            ]
        if as_text:
            has_numbers = not {int, float}.isdisjoint(map(type, values))
            values = list(map(_spelled, values))
            if name in maybe_numeric or (has_numbers and not source.keeps_spelling(name)):
                _warn_of_stray_text(name, _texts(values), source)
        is_empty = not as_text and all(value is None for value in values)
        series[name] = pd.Series(values, dtype=float if is_empty else None)
    return pd.DataFrame(series, copy=len(series) > _FEW_COLUMNS)


def spelled_cells(values: Sequence[Any]) -> pa.ChunkedArray:
    """Return a workbook's column as stripped text, or as floats if it holds only numbers.

    A column of integers alone becomes text.
    """
    if float in (kinds := set(map(type, values))) and kinds <= {float, int, type(None)}:
        return pa.chunked_array([pa.array(np.array(values, dtype=float), from_pandas=True)])
    return stripped(_texts(map(_spelled, values)))


def _texts(values: Iterable[Any]) -> pa.ChunkedArray:
    """Return the values as Arrow strings, with a null for each value that is not text."""
    cells = pa.array([v if isinstance(v, str) else None for v in values], pa.string())
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def _spelled(value: Any) -> Any:
    """Return a scalar as text, with 1.0 as "1" and NaN as ``None``. Leave a list or a map."""
    if value is None or value != value:
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, list | dict) else str(value)


def _convert(columns: Columns, source: InputFile, delimiter: str) -> list[str]:
    """Convert columns of text to numbers or booleans, where every cell allows it.

    It works in place, so that each column's text is freed as its numbers are made. Return the names
    of the columns that stayed text but may be mostly numbers.
    """
    was_parsed = not all(pa.types.is_string(cells.type) for cells in columns.values())
    marks_seen = {expected_mark(delimiter)} if was_parsed else set()
    if source.label_column in columns:
        columns[source.label_column] = _typed_labels(columns[source.label_column])
    _narrow_digits(columns, source)
    ambiguous, maybe_numeric = [], []
    for stack, by_mark in _read_stacks(columns, source):
        if len(by_mark) == 2:
            ambiguous.append((stack, by_mark))
        elif by_mark:
            ((mark, typed),) = by_mark.items()
            columns |= stack.split(typed)
            marks_seen.update(mark)
        else:
            _refuse_mixed_notation(stack.names[0], stack.cells, source)
            maybe_numeric += stack.names
    for stack, by_mark in ambiguous:
        name, cells = stack.names[0], stack.cells
        value = cells.filter(pc.match_substring_regex(cells, r"\d[.,]"))[0].as_py()
        chosen = source.decimal or _settle_mark(value, marks_seen, _USUAL_MARKS.get(delimiter))
        if chosen is None:
            raise source.error(
                f"in column {name!r}, {value!r} could have a decimal mark or a thousands "
                "separator, and the other columns do not settle it. Pass --decimal . or --decimal ,"
            )
        columns |= stack.split(by_mark[chosen])
    return maybe_numeric


def _stacks_to_type(columns: Columns, source: InputFile) -> Iterator[Stack]:
    """Yield stacks of the text columns that need not keep their spelling."""
    return text_stacks(columns, [name for name in columns if not source.keeps_spelling(name)])


def _narrow_digits(columns: Columns, source: InputFile) -> None:
    """Replace full-width digits in place, in columns of numbers or dates.

    East Asian keyboards type such digits.
    """
    for block in _stacks_to_type(columns, source):
        if pc.all(pc.string_is_ascii(block.cells), min_count=0).as_py():
            continue
        for name, is_wide in block.split(pc.match_substring_regex(block.cells, _WIDE)).items():
            if pc.any(is_wide).as_py():
                narrow = pc.utf8_normalize(columns[name], "NFKC")
                if readings(narrow) or all_match(narrow, r"[\d :/.T-]+"):
                    columns[name] = narrow


def _read_stacks(
    columns: Columns, source: InputFile
) -> Iterator[tuple[Stack, dict[str, pa.ChunkedArray]]]:
    """Yield stacks of columns with their readings as numbers or booleans, by decimal mark.

    A column that has no reading comes alone.
    """
    for block in _stacks_to_type(columns, source):
        groups = group_by_notation(block) if len(block.names) > 1 else [(block.names, False)]
        for names, is_ambiguous in groups:
            stack = Stack.of(columns, names)
            by_mark = _typed(stack.cells)
            if len(names) == 1 or len(by_mark) == 1 + is_ambiguous:
                yield stack, by_mark
            else:
                yield from ((Stack.of(columns, [n]), _typed(columns[n])) for n in names)


def _typed(cells: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """Return the cells as numbers under each decimal mark that fits, or as booleans under ""."""
    if numbers := readings(cells):
        return numbers
    present = blank_out(cells, MISSING_MARKERS)
    if not all_match(present, "(?i)true|false"):
        return {}
    return {"": pc.equal(pc.utf8_lower(present), "true")}


def _settle_mark(value: str, marks_seen: set[str], usual_mark: str | None) -> str | None:
    """Return the decimal mark for a value such as 1,234, if the rest of the file agrees on one."""
    separator = "," if "," in value else "."
    if marks_seen == {separator} or (separator == usual_mark == "." and marks_seen != {","}):
        return separator
    return next(iter(marks_seen)) if len(marks_seen) == 1 and usual_mark != separator else None


def _typed_labels(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert labels to numbers if each is a number in its usual spelling, or else leave them."""
    if not all_match(pc.unique(cells), _CANONICAL_NUMBER):
        return cells
    numbers = pc.replace_substring(cells, ",", ".").cast(pa.float64())
    return numbers.cast(pa.int64()) if numbers.equals(pc.floor(numbers)) else numbers


def _refuse_mixed_notation(name: str, cells: pa.ChunkedArray, source: InputFile) -> None:
    """Raise if a wanted column writes numbers in two ways, such as 0.5 and 0,5.

    Left as text, it would be taken for categories.
    """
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


def _warn_of_stray_text(name: str, cells: pa.ChunkedArray, source: InputFile) -> None:
    """Warn if at most a fifth of a text column's cells, but some, are not numbers.

    One typo turns a column of measurements into categories.
    """
    present = blank_out(cells, MISSING_MARKERS).drop_null()
    is_stray = pc.invert(pc.match_substring_regex(present, r"^-?\d+([.,]\d+)?([eE][+-]?\d+)?$"))
    strays = present.filter(is_stray)
    if 0 < len(strays) <= len(present) / 5:
        warn(
            f"Column {name!r} of {source.path} is mostly numbers but is read as text, because of "
            f"{examples(pc.unique(strays).to_pylist(), 3)}. If it holds numbers, correct or "
            "empty those cells."
        )

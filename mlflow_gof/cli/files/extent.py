"""Refuse a sheet whose cells lie so far apart that reading it would exhaust the memory.

calamine allocates the whole rectangle around a sheet's values, and ends the process if it cannot.
So the positions of the values are first read from the file itself.
"""

from __future__ import annotations

import html
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from string import ascii_uppercase

import olefile

from .source import MAX_SHEET_CELLS, InputFile

# A cell takes 40 to 70 bytes, filled or not, so a sheet of this size is read whatever its shape.
_ALWAYS_READ_CELLS = 5_000_000
# A larger one may be this many times the size of its rows and columns that hold a value. A lower
# factor would refuse a long table with a note beside it, and a higher one would waste more memory.
_MAX_SPREAD = 20
_MAX_SHEET_COLUMNS = 16_384

# Adjacent cells with values: the first row and column, counted from 0, the height and the width.
Block = tuple[int, int, int, int]

_XLSX_TAG = re.compile(
    rb"""<(?:\w+:)?(?:(row)|c)(?=[\s>/])(?:[^>]*?\sr=["']([A-Z]*)(\d+))?[^>]*>"""
    rb"(\s*<(?:\w+:)?[vif])?"  # a value, an inline string or a formula
)
_ODS_TABLE = re.compile(rb"<table:table(\s[^>]*)?>")
_ODS_NAME = re.compile(rb"""table:name=(["'])(.*?)\1""")
_ODS_TAG = re.compile(rb"<table:(?:table-(row)|(?:covered-)?table-cell)(?=[\s>/])([^>]*)>")
_ODS_REPEATS = re.compile(rb"""-repeated=["'](\d+)""")
_ODS_VALUE = re.compile(rb"office:[\w-]*value|table:formula=")

# The types of records in [MS-XLS], section 2.3.
_END, _PASSWORD, _SHEET, _NUMBERS = 0x0A, 0x2F, 0x85, 0xBD
_ONE_VALUE = frozenset({0x06, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E})


def check_extent(source: InputFile, title: str, blocks: Iterable[Block]) -> None:
    """Refuse a sheet that is too large or mostly empty rows and columns, and name its far cell."""
    n_rows = n_columns = n_used_rows = 0
    used_columns: set[int] = set()
    lowest = rightmost = (0, 0)
    previous_row = None
    for row, column, height, width in blocks:
        if row != previous_row:
            previous_row, n_used_rows = row, n_used_rows + height
            if row + height > n_rows:
                n_rows, lowest = row + height, (row + height - 1, column)
        if column + width > n_columns:
            n_columns, rightmost = column + width, (row, column + width - 1)
        used_columns.add(column)
        if width > 1:
            used_columns.update(range(column, min(column + width, _MAX_SHEET_COLUMNS)))
    n_cells, n_used_columns = n_rows * n_columns, len(used_columns)
    spans = f"sheet {title!r} spans {n_rows:,} rows and {n_columns:,} columns"
    limit = min(MAX_SHEET_CELLS, _MAX_SPREAD * n_used_rows * n_used_columns)
    if n_cells <= max(limit, _ALWAYS_READ_CELLS):
        return
    if n_used_rows * n_used_columns > MAX_SHEET_CELLS:
        raise source.error(
            f"{spans}, over the limit of {MAX_SHEET_CELLS:,} cells. Save the table as CSV."
        )
    far = lowest if n_rows / n_used_rows > n_columns / n_used_columns else rightmost
    raise source.error(
        f"{spans}, because of a stray cell at {_address(*far)}. Delete the cells that are far "
        "from the table, or copy the table to the top left of a new workbook."
    )


def xlsx_blocks(sheet: bytes) -> Iterator[Block]:
    """Yield the cells with values. A row or a cell with no address follows the one before it."""
    row = column = -1
    for tag in _XLSX_TAG.finditer(sheet):
        is_row, letters, number, has_value = tag.groups()
        if is_row:
            row, column = int(number) - 1 if number else row + 1, -1
            continue
        column = column_number(letters) - 1 if letters else column + 1
        if has_value:
            yield int(number) - 1 if number else row, column, 1, 1


def ods_sheets(content: bytes) -> Iterator[tuple[str, Iterator[Block]]]:
    """Yield each sheet's title and its cells with values."""
    tables = list(_ODS_TABLE.finditer(content))
    for k, table in enumerate(tables, 1):
        name = _ODS_NAME.search(table[0])
        title = html.unescape(name[2].decode(errors="replace")) if name else ""
        end = tables[k].start() if k < len(tables) else len(content)
        yield title, _ods_blocks(_ODS_TAG.finditer(content, table.end(), end))


def _ods_blocks(tags: Iterable[re.Match[bytes]]) -> Iterator[Block]:
    """Yield the cells with values, from the tags of one sheet's rows and cells."""
    row = column = height = 0
    for tag in tags:
        is_row, attributes = tag.groups()
        repeats = _ODS_REPEATS.search(attributes)
        count = int(repeats[1]) if repeats else 1
        if is_row:
            row, column, height = row + height, 0, count
            continue
        if _ODS_VALUE.search(attributes):
            yield row, column, height, count
        column += count


def xls_sheets(source: InputFile) -> Iterator[tuple[str, Iterator[Block]]]:
    """Yield each sheet's title and its cells with values."""
    content, is_unicode = b"", True
    # calamine reports a damaged file, and reads some that olefile does not.
    with (
        source.path.open("rb") as stream,
        suppress(OSError, ValueError),
        olefile.OleFileIO(stream) as file,
    ):
        is_unicode = file.exists("Workbook")  # since Excel 97
        content = file.openstream("Workbook" if is_unicode else "Book").read()
    for kind, data in _xls_records(content, 0):
        if kind == _PASSWORD:
            return
        if kind == _SHEET:
            encoding = "utf-16-le" if is_unicode and data[7] & 1 else "latin-1"
            title = data[8 if is_unicode else 7 :].decode(encoding, errors="replace")
            yield title, _xls_blocks(content, int.from_bytes(data[:4], "little"))


def _xls_blocks(content: bytes, start: int) -> Iterator[Block]:
    """Yield the cells with values, of the sheet whose records begin at the offset ``start``."""
    for kind, data in _xls_records(content, start):
        if kind in _ONE_VALUE or kind == _NUMBERS:
            row, column = struct.unpack_from("<HH", data)
            yield row, column, 1, (len(data) - 6) // 6 if kind == _NUMBERS else 1


def _xls_records(content: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the data of each record, from ``start`` up to the next end record."""
    while start + 4 <= len(content):
        kind, size = struct.unpack_from("<HH", content, start)
        if kind == _END:
            return
        start += 4 + size
        yield kind, content[start - size : start]


@cache
def column_number(letters: bytes) -> int:
    """Return the number of a spreadsheet's column from its letters, with A as 1."""
    return sum((letter - ord("@")) * 26**k for k, letter in enumerate(reversed(letters)))


def _address(row: int, column: int) -> str:
    """Return the address, such as B3, of a row and a column that are counted from 0."""
    letters = ""
    while column >= 0:
        letters, column = ascii_uppercase[column % 26] + letters, column // 26 - 1
    return f"{letters}{row + 1}"

"""An xlsx workbook: choose the sheet, and read the values that Excel last calculated."""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice, zip_longest
from typing import Any

import pandas as pd

from ...errors import GofError, describe, examples, suggestion
from .columns import frame_from_values
from .headers import BLANKS, HEAD_ROWS, count_filled, find_header, name_columns, name_key
from .source import Source


def read_workbook(source: Source, sheet: str | None) -> pd.DataFrame:
    try:
        _check_archive(source)
        rows = _read_rows(source, sheet)
    except (GofError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise source.error(
            f"it is not a whole, readable xlsx workbook ({describe(error)}). Save it again."
        ) from error
    position, _ = find_header(_as_text(rows[:HEAD_ROWS]), source.wanted)
    columns = list(zip_longest(*rows[position:]))
    header = _as_text([[column[0] for column in columns]])[0]
    named = zip(name_columns(header, source), columns, strict=True)
    return frame_from_values({name: c[1:] for name, c in named if not _is_blank(c)}, source)


def _check_archive(source: Source) -> None:
    with zipfile.ZipFile(source.path) as archive:
        if not any(re.search(r"workbook\d*\.xml$", name) for name in archive.namelist()):
            raise source.error(
                "it is a zip archive but not an xlsx workbook. Unpack it, or save it as xlsx."
            )
        source.check_size(sum(part.file_size for part in archive.infolist()), document="xlsx")


@contextmanager
def _open(source: Source, *, formulas: bool = False) -> Iterator[Any]:
    from openpyxl import load_workbook

    # Given a stream, openpyxl does not insist on the file's extension.
    with source.open() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with closing(load_workbook(stream, read_only=True, data_only=not formulas)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers understate them, which would cut rows off
            yield book


def _read_rows(source: Source, title: str | None) -> list[list[Any]]:
    from openpyxl.cell.read_only import EMPTY_CELL

    rows, valueless = [], set()
    with _open(source) as book:
        sheet = _choose_sheet(book, title, source)
        for cells in sheet.iter_rows():
            row = [_value(cell) for cell in cells]
            if not _is_blank(row):
                rows.append(row)
            if None in row:
                valueless |= {
                    (cell.row, cell.column)
                    for cell in cells
                    if cell.value is None and cell.data_type == "n" and cell is not EMPTY_CELL
                }
    if valueless:
        _refuse_uncalculated(source, sheet.title, valueless)
    return rows


def _refuse_uncalculated(source: Source, title: str, valueless: set[tuple[int, int]]) -> None:
    """A formula that a script wrote has no value yet, and would pass for an empty cell."""
    with _open(source, formulas=True) as book:
        for cells in book[title].iter_rows():
            for cell in cells:
                if cell.data_type == "f" and (cell.row, cell.column) in valueless:
                    raise source.error(
                        f"the formula in cell {cell.coordinate} has never been calculated. "
                        "Open the workbook in a spreadsheet program and save it."
                    )


def _choose_sheet(book: Any, title: str | None, source: Source) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if title is not None:
        for name, sheet in sheets.items():
            if name_key(name) == name_key(title):
                return sheet
        raise source.error(
            f"it has no sheet {title!r}.{suggestion(title, sheets)} "
            f"Pass --sheet with one of {examples(sheets, 20)}."
        )
    scores = {}
    for name, sheet in sheets.items():
        head = _as_text(list(islice(sheet.iter_rows(values_only=True), HEAD_ROWS)))
        if sheet.sheet_state == "visible" and any(map(count_filled, head)):
            scores[name] = find_header(head, source.wanted)[1]
    if not scores:
        raise source.error("its visible sheets are empty. Pass --sheet to read a hidden one.")
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise source.error(f"the table could be on any of {examples(best, 20)}. Pass --sheet.")
    return sheets[best[0]]


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, datetime.datetime):  # spelled as in a CSV of the same table
        return str(value).removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # a code that is shown as 007
    return str(value) if isinstance(value, datetime.date | datetime.time) else value


def _is_blank(values: Any) -> bool:
    return all(value is None or not str(value).strip(BLANKS) for value in values)


def _as_text(rows: list[Any]) -> list[list[str]]:
    return [["" if value is None else str(value) for value in row] for row in rows]

"""An xlsx, xls or ods workbook: choose the sheet, and read the values that were last calculated."""

from __future__ import annotations

import datetime
import inspect
from collections.abc import Sequence
from typing import Any
from zipfile import ZipFile

import pandas as pd
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from ...errors import GofError, describe, examples, suggestion, warn
from .columns import frame_from_values, spelled_cells
from .extent import check_extent, ods_sheets, xls_sheets
from .headers import BLANKS, find_header, head, name_columns, name_key
from .margins import rows_of_cases, telling_columns
from .markup import Xlsx, check_archive, check_ods_formulas
from .source import InputFile

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
Rows = list[list[Any]]
# Newer releases ask for this choice, and those for Python 3.10 do not have it.
_CHOICES = inspect.signature(CalamineWorkbook.get_sheet_by_name).parameters
_WITHOUT_MERGED_CELLS = {name: False for name in _CHOICES if name == "load_merged_cells"}


def read_workbook(source: InputFile, sheet: str | None, *, is_xls: bool) -> pd.DataFrame:
    """Read one sheet as a typed frame, without blank rows and columns, units or totals."""
    rows = [row for row in _read_rows(source, sheet, is_xls) if not _is_blank(row)]
    position, _ = find_header(_head_as_text(rows), source.wanted)
    names = name_columns(_head_as_text(rows[position : position + 1])[0] if rows else [], source)
    columns = {
        name: list(map(_value, cells[1:]))
        for name, cells in zip(names, zip(*rows[position:], strict=True), strict=True)
        if not _is_blank(cells)
    }
    del rows
    telling = {name: spelled_cells(columns[name]) for name in telling_columns(columns, source)}
    kept = rows_of_cases(telling, source)
    columns = {name: values[kept] for name, values in columns.items()}
    if is_xls:
        _warn_of_empty_columns(columns, source)
    return frame_from_values(columns, source)


def _read_rows(source: InputFile, title: str | None, is_xls: bool) -> Rows:
    """Return the rows of the chosen sheet, after checking the workbook's size and markup."""
    try:
        # calamine loads every sheet of xls and ods on opening, and those of xlsx on request.
        if is_xls:
            source.check_size(source.path.stat().st_size, document="a workbook")
            for name, blocks in xls_sheets(source):
                check_extent(source, name, blocks)
            return _choose_sheet(source, title, None)[1]
        with ZipFile(source.path) as archive:
            xlsx = check_archive(source, archive)
            if not xlsx:
                for name, blocks in ods_sheets(archive.read("content.xml")):
                    check_extent(source, name, blocks)
            title, rows = _choose_sheet(source, title, xlsx)
            if xlsx:
                xlsx.check_formulas(title)
                xlsx.restore_zeros(title, rows)
            else:
                check_ods_formulas(source, archive, title)
        return rows
    except (GofError, MemoryError, PermissionError, KeyboardInterrupt, SystemExit):
        raise
    except PasswordError:
        raise source.error("it has a password. Save a copy without one.") from None
    except BaseException as error:  # a panic in Rust is not an Exception
        raise source.error(
            f"it is not a whole, readable xlsx, xls or ods workbook ({describe(error)}). "
            "Save it again, with no password."
        ) from error


def _choose_sheet(source: InputFile, title: str | None, xlsx: Xlsx | None) -> tuple[str, Rows]:
    """Return the name and the rows of the sheet ``title``.

    With no title, take the visible sheet whose header has the most wanted names, and raise on a
    tie.
    """
    with source.path.open(
        "rb"
    ) as stream:  # given a stream, calamine does not go by the file's extension
        book = CalamineWorkbook.from_filelike(stream)
    sheets = {s.name: s.visible for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}

    def rows_of(name: str) -> Rows:
        if xlsx:
            xlsx.check_extent(name)
        sheet = book.get_sheet_by_name(name, **_WITHOUT_MERGED_CELLS)
        return sheet.to_python(skip_empty_area=False)

    if title is not None:
        for name in sorted(sheets, key=lambda name: name != title):
            if name_key(name) == name_key(title):
                return name, rows_of(name)
        raise source.error(
            f"it has no sheet {title!r}.{suggestion(title, sheets)} "
            f"Pass --sheet with one of {examples(sheets, 20)}."
        )
    scores: dict[str, int] = {}
    best_rows: Rows = []
    for name, visibility in sheets.items():
        rows = rows_of(name) if visibility == SheetVisibleEnum.Visible else []
        if top := _head_as_text(rows):
            scores[name] = find_header(top, source.wanted)[1]
            if scores[name] == max(scores.values()):
                best_rows = rows
    if not scores:
        raise source.error("its visible sheets are empty. Pass --sheet to read a hidden one.")
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise source.error(f"the table could be on any of {examples(best, 20)}. Pass --sheet.")
    return best[0], best_rows


def _warn_of_empty_columns(columns: dict[str, list[Any]], source: InputFile) -> None:
    """Warn of columns that have a name and no values.

    In xls, a formula that was never calculated cannot be told from an empty cell.
    """
    if empty := [name for name, values in columns.items() if set(values) == {None}]:
        warn(
            f"{source.path} has no values under {examples(empty)}. If those cells are formulas, "
            "open the workbook in a spreadsheet program and save it."
        )


def _value(cell: Any) -> Any:
    """Return a cell's value, with a whole number as an integer and a date or a time as text."""
    if isinstance(cell, float):  # a workbook has no integers
        return int(cell) if cell.is_integer() and abs(cell) < 2**63 else cell
    if isinstance(cell, datetime.date | datetime.time):  # spelled as in a CSV of the same table
        return str(cell).removesuffix(" 00:00:00")
    return None if cell == "" else cell


def _is_blank(cells: Sequence[Any]) -> bool:
    return not any(str(cell).strip(BLANKS) for cell in cells)


def _head_as_text(rows: Rows) -> list[list[str]]:
    """Return the first rows that are not blank, as text, for the search for the header."""
    top = head(row for row in rows if not _is_blank(row))
    return [["" if cell == "" else str(_value(cell)) for cell in row] for row in top]

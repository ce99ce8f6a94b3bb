"""What calamine does not tell of a zipped workbook: its size, bare formulas and zero padding."""

from __future__ import annotations

import posixpath
import re
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

from ...errors import GofError
from .extent import check_extent, column_number, xlsx_blocks
from .source import InputFile

_CELL = rb"<(?:\w+:)?c\s"
_ADDRESS = re.compile(rb"""\br=["']([A-Z]+)(\d+)""")
_FORMULA = re.compile(
    _CELL
    + rb"([^>]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[^>]*>)\s*(?:<(?:\w+:)?v\b[^>/]*>([^<]*))?"
)


def check_archive(source: InputFile, archive: ZipFile) -> Xlsx | None:
    """Refuse a zip archive that is no workbook or is too large.

    Return the markup of an xlsx workbook, or ``None`` for ods.
    """
    parts = archive.namelist()
    books = [name for name in parts if re.search(r"workbook\d*\.xml$", name)]
    if not books and "content.xml" not in parts:
        raise source.error(
            "it is a zip archive but not xlsx or ods. Unpack it, or save it as xlsx."
        )
    source.check_size(sum(part.file_size for part in archive.infolist()), document="a workbook")
    return Xlsx(source, archive, books[0]) if books else None


def check_ods_formulas(source: InputFile, archive: ZipFile, title: str) -> None:
    """Raise if the sheet ``title`` has a formula that was never calculated."""
    content = archive.read("content.xml")
    # The cell is empty, or closes at once, and has no type.
    bare = rb"<table:table-cell(?![^>]*value-type=)[^>]* table:formula=[^>]*(/>|></)"
    for cell in re.finditer(bare, content):
        start = content.rfind(b"<table:table ", 0, cell.start())
        name = re.compile(rb"""table:name=("[^"]*"|'[^']*')""").search(content, start)
        if name and ElementTree.fromstring(b"<a n=%s/>" % name[1]).get("n") == title:
            raise _uncalculated(source, f"a cell of sheet {title!r}")


class Xlsx:
    """The XML parts of an xlsx workbook, which are read from its open archive."""

    def __init__(self, source: InputFile, archive: ZipFile, book_path: str) -> None:
        self._source = source
        self._archive = archive
        self._folder, name = posixpath.split(book_path)
        self._paths = {part.lower().replace("\\", "/"): part for part in archive.namelist()}
        self._book = ElementTree.fromstring(self._read(name))
        self._links = ElementTree.fromstring(self._read(f"_rels/{name}.rels"))

    def check_extent(self, title: str) -> None:
        check_extent(self._source, title, xlsx_blocks(self._sheet(title)))

    def check_formulas(self, title: str) -> None:
        """Raise if the sheet ``title`` has a formula that was never calculated.

        A formula that a script wrote has no value yet, and would pass for an empty cell or 0.
        """
        sheet = self._sheet(title)
        formulas = _FORMULA.findall(sheet) if b"<f" in sheet or b":f" in sheet else []
        bare = [
            cell for cell, value in formulas if not (value or re.search(rb"t=.(str|inline)", cell))
        ]
        # XlsxWriter stores 0 for every formula, and asks for a calculation on opening.
        is_stale = self._book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
        if is_stale and {value for _, value in formulas} == {b"0"}:
            bare = [formulas[0][0]]
        if bare:
            address = _ADDRESS.search(bare[0])
            place = f"cell {b''.join(address.groups()).decode()}" if address else "a cell"
            raise _uncalculated(self._source, place)

    def restore_zeros(self, title: str, rows: list[list[Any]]) -> None:
        """Rewrite in ``rows`` each code that is stored as 7 and shown as 007, as that text."""
        styles = ElementTree.fromstring(self._read("styles.xml") or b"<none/>")
        widths = {
            form.get("numFmtId"): len(code)
            for form in styles.iterfind("{*}numFmts/*")
            if re.fullmatch("00+", code := form.get("formatCode", ""))
        }
        by_style = {
            b"%d" % k: widths[style.get("numFmtId")]
            for k, style in enumerate(styles.iterfind("{*}cellXfs/*"))
            if style.get("numFmtId") in widths
        }
        if not by_style:
            return
        padded = _CELL + rb'[^>]*\bs="(%s)"[^>/]*>' % b"|".join(by_style)
        for cell in re.finditer(padded, self._sheet(title)):
            if address := _ADDRESS.search(cell[0]):
                k, j = int(address[2]) - 1, column_number(address[1]) - 1
                value = rows[k][j] if k < len(rows) and j < len(rows[k]) else None
                if isinstance(value, float) and value.is_integer():
                    rows[k][j] = str(int(value)).zfill(by_style[cell[1]])

    def _read(self, path: str) -> bytes:
        """Return a part by its path from the workbook's folder, or no bytes if it is absent."""
        part = self._paths.get(posixpath.join(self._folder, path).lstrip("/").lower())
        return self._archive.read(part) if part else b""

    def _sheet(self, title: str) -> bytes:
        """Return the XML of the sheet ``title``."""
        sheet = next(s for s in self._book.iterfind("{*}sheets/*") if s.get("name") == title)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(other.attrib["Target"] for other in self._links if other.get("Id") == link)
        return self._read(target) or self._read(f"/{target}")


def _uncalculated(source: InputFile, place: str) -> GofError:
    return source.error(
        f"the formula in {place} has never been calculated. "
        "Open the workbook in a spreadsheet program, recalculate it and save it."
    )

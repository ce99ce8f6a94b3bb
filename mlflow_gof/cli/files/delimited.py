"""CSV and its relatives. Arrow reads regular files; Python's parser reads or explains the rest."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from .columns import expected_mark, frame_from_text, stripped
from .headers import BLANKS, count_filled, find_header, head, name_columns, name_key
from .margins import rows_of_cases, telling_columns
from .numbers import MISSING_MARKERS, are_plain_decimals
from .source import InputFile
from .stacks import Columns, text_stacks

_DELIMITERS = ",;\t|"
# This admits long documents in a cell, but stops an unclosed quote from filling the memory.
_MAX_CELL_CHARACTERS = 1 << 24
# Sizes of the batches of Python's parser and of Arrow's blocks. Larger ones use more memory, and
# smaller ones repeat a fixed cost for every column more often.
_BATCH_CELLS = 200_000
_BATCH_ROWS = 100
_BLOCK_BYTES = 1 << 22
_BLOCK_BYTES_PER_COLUMN = 2000


@dataclass(frozen=True)
class Layout:
    """The header and the first rows of a file, as one delimiter splits them."""

    delimiter: str
    header: list[str]
    n_lines_above_data: int
    sample: list[list[str]]  # the first rows of data
    n_wanted: int  # the wanted names that the header has

    @property
    def fit(self) -> tuple[int, bool, float, int]:
        """Return a sort key that is greater for the delimiter that explains the file better."""
        n_columns = len(self.header)
        agreeing = sum(len(row) == n_columns for row in self.sample) / max(1, len(self.sample))
        # Commas are last, since decimal commas can split rows evenly too.
        return self.n_wanted, n_columns > 1, round(agreeing, 1), self.delimiter != ","


def read_delimited(source: InputFile, text: bytes, delimiter: str | None) -> pd.DataFrame:
    """Read a delimited file as a typed frame, without filler rows, units or totals."""
    usual_limit = csv.field_size_limit(_MAX_CELL_CHARACTERS)
    try:
        layout = _find_layout(source, text, delimiter)
        names = name_columns(layout.header, source)
        columns = _read_with_arrow(source, text, layout, names)
        columns = columns or _read_with_python(_checked_rows(source, text, layout), names)
    except csv.Error as error:
        raise source.error(f"{error}. Look for an unclosed quote, or export it again.") from error
    finally:
        csv.field_size_limit(usual_limit)
    columns = _without_filler(columns, layout.header)
    kept = rows_of_cases({n: columns[n] for n in telling_columns(columns, source)}, source)
    columns = {name: cells[kept] for name, cells in columns.items()}
    return frame_from_text(columns, source, layout.delimiter)


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")


def _find_layout(source: InputFile, text: bytes, given: str | None) -> Layout:
    """Find the header, and the delimiter unless it is ``given`` or a sep= line declares it."""
    lines = head(_lines(text))
    if not any(line.strip(BLANKS) for line in lines):
        raise source.error("it is empty. Export the table again.")
    if declared := re.match(r'(?i)"?sep=([^\r\n])["\s,;]*$', lines[0]):
        given, lines[0] = given or declared[1], "\n"
    if given in ("\\t", "tab"):
        given = "\t"
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise source.error(f"--delimiter must be one character, or tab, but got {given!r}.")
    # A sniffer goes by the cells, and is misled by lists and prose. The wanted names are not.
    layouts = [_layout(lines, delimiter, source.wanted) for delimiter in given or _DELIMITERS]
    layout = max(layouts, key=lambda layout: layout.fit)
    if count_filled(layout.header) == 1 and not layout.n_wanted:
        line = "".join(layout.header)
        if any(re.search(rf"\b{re.escape(name_key(n))}\b", name_key(line)) for n in source.wanted):
            raise source.error(
                f"the header {line[:80]!r} was read as one column. Pass --delimiter with the "
                "character between the columns, and check that whole lines are not in quotes."
            )
    return layout


def _layout(lines: list[str], delimiter: str, wanted: tuple[str, ...]) -> Layout:
    """Split the first lines at ``delimiter``, and find the header among them."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    position, n_wanted = find_header(rows, wanted)
    sample = [row for row in rows[position + 1 :] if count_filled(row)]
    return Layout(delimiter, rows[position], ends[position], sample, n_wanted)


def _read_with_arrow(
    source: InputFile, text: bytes, layout: Layout, names: list[str]
) -> Columns | None:
    """Read the columns as stripped text, or as floats where they hold plain decimals.

    Return ``None`` if the file is irregular in any way that Arrow would refuse or misread.
    """
    if not layout.sample or len(layout.sample[0]) < len(names) or layout.delimiter == " ":
        return None
    as_text = {str(j): pa.string() for j in range(len(layout.sample[0]))}
    mark = expected_mark(layout.delimiter)
    # Parsing plain decimals at once keeps their text out of memory.
    sample = zip(*layout.sample[:-1], strict=False)  # the last row may hold averages of integers
    as_floats = {
        str(j): pa.float64()
        for j, (name, cells) in enumerate(zip(names, sample, strict=False))
        if not source.keeps_spelling(name) and are_plain_decimals(cells, mark)
    }

    def skip_if_blank(row: arrow_csv.InvalidRow) -> str:
        return "error" if row.text.strip(BLANKS + layout.delimiter) else "skip"

    for types in [as_text | as_floats, as_text] if as_floats else [as_text]:
        with suppress(pa.ArrowInvalid):
            parsed = arrow_csv.read_csv(
                pa.BufferReader(text),
                arrow_csv.ReadOptions(
                    use_threads=False,  # they read far ahead, which doubles the memory
                    block_size=max(_BLOCK_BYTES, _BLOCK_BYTES_PER_COLUMN * len(names)),
                    skip_rows=layout.n_lines_above_data,
                    column_names=list(types),
                ),
                arrow_csv.ParseOptions(
                    delimiter=layout.delimiter,
                    newlines_in_values=True,
                    invalid_row_handler=skip_if_blank,
                ),
                arrow_csv.ConvertOptions(
                    column_types=types, null_values=MISSING_MARKERS, decimal_point=mark
                ),
            ).columns
            columns = dict(zip(names, parsed, strict=False))
            extra = parsed[len(names) :]
            del parsed
            if any(stripped(cells).null_count < len(cells) for cells in extra):
                return None
            for stack in text_stacks(columns, names):
                # Arrow lets an unclosed quote swallow rows, and misses a quote after a space.
                if pc.any(pc.match_substring_regex(stack.cells, r'[\r\n]|^ +"')).as_py():
                    return None
                columns |= stack.split(stripped(stack.cells))
            return columns
    return None


def _read_with_python(rows: Iterator[list[str]], names: list[str]) -> Columns:
    """Read the columns as stripped text with the ``csv`` module, in batches of rows."""
    chunks: list[list[pa.Array]] = [[] for _ in names]
    while batch := list(islice(rows, _BATCH_ROWS + _BATCH_CELLS // len(names))):
        cells = stripped(pa.array(list(chain(*zip(*batch, strict=True))), pa.string()))
        for j, column in enumerate(chunks):
            column.append(cells.slice(j * len(batch), len(batch)))
    return {n: pa.chunked_array(c, pa.string()) for n, c in zip(names, chunks, strict=True)}


def _checked_rows(source: InputFile, text: bytes, layout: Layout) -> Iterator[list[str]]:
    """Yield the rows of data at the header's width, and raise at a line that does not fit it."""
    width, delimiter = len(layout.header), layout.delimiter
    n_named = max((j + 1 for j, name in enumerate(layout.header) if name.strip(BLANKS)), default=0)
    record: list[str] = []

    def remember(line: str) -> str:
        record.append(line)
        return line

    lines = map(remember, islice(_lines(text), layout.n_lines_above_data, None))
    number = layout.n_lines_above_data + 1
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        if len(record) > 1 and not _quotes_close(record, delimiter):
            raise source.error(f"a quote on line {number:,} is not closed. Close it, or remove it.")
        if len(row) == width:
            yield row
        elif len(row) >= n_named and not count_filled(row[width:]):
            yield (row + [""] * width)[:width]
        elif count_filled(row):
            raise source.error(
                f"line {number:,} has {len(row)} cells but the header has {n_named}: "
                f"{record[0].strip()[:80]!r}. Correct or remove the line, put quotes around "
                f"cells that contain {delimiter!r}, or pass the right --delimiter."
            )
        number += len(record)
        record.clear()


def _quotes_close(record: list[str], delimiter: str) -> bool:
    """Return whether the lines of a record that spans several have well-formed quotes."""
    lines = (re.sub('" +', '"', line) if delimiter != " " else line for line in record)
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _without_filler(columns: Columns, header: list[str]) -> Columns:
    """Drop empty rows, repeats of the header, and empty columns with no name."""
    titles = [cell.strip(BLANKS) for cell in header]
    titled = list(zip(titles, columns.values(), strict=True))
    is_filler = _in_every_column(cells.is_null() for _, cells in titled)
    if sum(map(bool, titles)) > 1 and all(pa.types.is_string(cells.type) for _, cells in titled):
        repeats = (pc.equal(cells, title).fill_null(False) for title, cells in titled if title)
        is_filler = pc.or_(is_filler, _in_every_column(repeats))
    kept = {
        name: cells
        for name, (title, cells) in zip(columns, titled, strict=True)
        if title or cells.null_count < len(cells)
    }
    if not kept or not pc.any(is_filler).as_py():
        return kept
    return dict(zip(kept, pa.table(kept).filter(pc.invert(is_filler)).columns, strict=True))


def _in_every_column(flags: Iterator[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Return the mask of the rows that are flagged in every column.

    It stops early, since the first column or two usually rule out every row.
    """
    in_all = next(flags)
    while pc.any(in_all).as_py() and (more := next(flags, None)) is not None:
        in_all = pc.and_(in_all, more)
    return in_all

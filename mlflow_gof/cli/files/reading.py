"""Tell a file's format from its first bytes, and hand it to the reader for that format."""

from __future__ import annotations

import gzip
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ...errors import GofError, describe
from .decoding import detect_encoding
from .delimited import read_delimited
from .parquet import read_parquet
from .records import looks_like_json, read_records
from .source import InputFile
from .workbook import XLS_SIGNATURE, read_workbook

_UNREAD_FORMATS = {
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "compressed, but not with gzip",
    (b"%PDF",): "a PDF",
    (b"<?xml", b"<html", b"<!DOCTYPE"): "XML or a web page",
}


def read_table(
    path: str | Path,
    *,
    wanted: Sequence[str] = (),
    label_column: str | None = None,
    text_columns: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet, JSON records or a workbook.

    ``wanted`` names locate the header and fix its spelling; one that is absent is not an error.
    ``label_column`` and ``text_columns`` keep cells such as NA and 007 as they are written.
    """
    if decimal not in (None, ".", ","):
        raise GofError(f"--decimal must be . or , but got {decimal!r}.")
    names = [*wanted, *([] if label_column is None else [label_column]), *text_columns]
    source = InputFile(
        Path(path), tuple(dict.fromkeys(names)), label_column, frozenset(text_columns), decimal
    )
    try:
        frame = _read(source, encoding, delimiter, sheet)
    except FileNotFoundError:
        raise source.error("there is no such file. Check the path.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise source.error(
            f"the gzip data is damaged or cut short ({describe(error)}). Copy the file again."
        ) from error
    except OSError as error:
        raise source.error(
            f"{error.strerror or describe(error)}. Check the path and its permissions, and close "
            "any program that has the file open."
        ) from error
    except MemoryError:
        raise source.error("it does not fit in memory. Save a random sample of the rows.") from None
    if frame.empty:
        raise source.error("it has no rows of data. Save a header and one row per case.")
    return frame


def _read(
    source: InputFile, encoding: str | None, delimiter: str | None, sheet: str | None
) -> pd.DataFrame:
    """Read the file in the format that its first bytes show, or refuse one that is not read."""
    path = source.path
    size = path.stat().st_size
    if not path.is_file():
        kind = "a directory" if path.is_dir() else "a pipe or device"
        raise source.error(f"it is {kind}. Save the table as one file, and name that file.")
    source.check_size(size)
    with path.open("rb") as stream:
        start = stream.read(16)
    if not start:
        raise source.error("it is empty. Export the table again.")
    for signatures, kind in _UNREAD_FORMATS.items():
        if start.startswith(signatures):
            raise source.error(f"it is {kind}. Save the table as CSV, Parquet or xlsx.")
    if start.startswith((b"PK\x03\x04", XLS_SIGNATURE)):
        return read_workbook(source, sheet, is_xls=start.startswith(XLS_SIGNATURE))
    if sheet is not None:
        raise source.error("it is not a workbook, so it has no sheets. Leave out --sheet.")
    if start.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return read_parquet(source)
    text = detect_encoding(source, encoding)
    frame = read_records(text) if looks_like_json(text) else read_delimited(text, delimiter)
    text.check_guess(frame)
    return frame

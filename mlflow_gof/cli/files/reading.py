"""Tell a file's format from its first bytes, and hand it to the reader for that format."""

from __future__ import annotations

import gzip
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ...errors import GofError, describe, examples, warn
from .delimited import read_delimited
from .parquet import read_parquet
from .records import looks_like_json, read_records
from .source import InputFile
from .workbook import XLS_SIGNATURE, read_workbook

_PARQUET_SIGNATURE = b"PAR1\x15"  # with the first byte of a page, since a header may say PAR1 too
_GARBLED = 0.2  # the mess from which charset-normalizer doubts a reading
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
    if start.startswith(_PARQUET_SIGNATURE) or path.suffix.lower() == ".parquet":
        return read_parquet(source)
    match = source.decoded(encoding)
    text, is_guess = str(match).encode(), encoding is None and match.encoding == "cp1252"
    # Lines of UTF-8 among those of a code page would split a category in two.
    is_garbled = is_guess and (
        match.chaos > _GARBLED or bool(re.search(rb"\xc3[\x80-\xbf]", match.raw))
    )
    del match  # which holds two more copies
    is_json = looks_like_json(text)
    frame = read_records(source, text) if is_json else read_delimited(source, text, delimiter)
    if is_guess:
        _check_named_text(frame, source, is_garbled)
    return frame


def _check_named_text(frame: pd.DataFrame, source: InputFile, is_garbled: bool) -> None:
    """Warn or raise if cp1252 may have misread text that a model or the labels depend on."""
    texts = frame[[name for name in source.wanted if name in frame]].select_dtypes(exclude="number")
    values = [
        v for _, c in texts.items() for v in c.dropna().astype(str).unique() if not v.isascii()
    ]
    lacks_a_name = any(not name.isascii() and name not in frame for name in source.wanted)
    shown = f", giving {examples(values or frame.columns, 3)}" if values or lacks_a_name else ""
    found = f"is not UTF-8 and was read as cp1252{shown}"
    if lacks_a_name or (values and is_garbled):
        raise source.error(f"it {found}. Pass its code page in --encoding, or save it as UTF-8.")
    if values or is_garbled:
        warn(f"{source.path} {found}. If that is wrong, pass --encoding.")

"""The file, what is wanted from it, and the sizes that are refused."""

from __future__ import annotations

import codecs
import gzip
import re
from dataclasses import dataclass
from math import inf
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from ...errors import GofError

# Higher limits would let a huge file exhaust the memory before it gets an error.
MAX_BYTES = 10_000_000_000
MAX_DOCUMENT_BYTES = 2_000_000_000  # workbooks and JSON arrays grow several times in memory
MAX_SHEET_CELLS = 100_000_000
MAX_PARQUET_VALUES = 2_000_000_000
_LONGEST_LINE = 1_000_000  # characters in which a table has a line break or a comma


@dataclass(frozen=True)
class InputFile:
    """A file to read, with what the caller knows of its columns and its decimal mark."""

    path: Path
    wanted: tuple[str, ...]  # with the label column and the text columns
    label_column: str | None
    text_columns: frozenset[str]
    decimal: str | None

    def decoded(self, encoding: str | None) -> CharsetMatch:
        """Return the text, unpacked if it is gzip. A byte-order mark overrides ``encoding``."""
        content = self.path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(self.path) as stream:
                # Its own record of its size is modulo 4 GB.
                self.check_size(stream.seek(MAX_BYTES + 1))
            content = gzip.decompress(content)
        tried = ["cp1252" if encoding is None else self._codec(encoding)]
        tried += ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
        matches = from_bytes(content, cp_isolation=tried, threshold=inf, preemptive_behaviour=False)
        # The library's own ranking is made for prose, and takes some UTF-8 tables for cp1252.
        for match in sorted(
            matches, key=lambda m: (not m.bom, m.encoding != "utf_8", "16" in m.encoding)
        ):
            start = str(match)[:_LONGEST_LINE]
            if "\0" not in start and re.search("[\r\n,]|^[ -~]*$", start):
                return match
        raise self.error(
            f"it is not text in {encoding or 'UTF-8, UTF-16, UTF-32 or cp1252'}, nor Parquet or a "
            "workbook. Pass the right --encoding, such as cp1251, or save it as UTF-8."
        )

    def _codec(self, encoding: str) -> str:
        try:
            return codecs.lookup(encoding).name.removesuffix("-sig")
        except LookupError:
            raise self.error(
                f"--encoding {encoding} is not known. Use a name such as utf-8 or cp1252."
            ) from None

    def keeps_spelling(self, name: str) -> bool:
        """Return whether a column's cells, such as NA and 007, must stay as they are written."""
        return name == self.label_column or name in self.text_columns

    def error(self, problem: str) -> GofError:
        return GofError(f"Cannot read {self.path}: {problem}")

    def check_size(self, n_bytes: int, *, document: str = "") -> None:
        """Raise if the content is too large.

        ``document`` names a format that is parsed whole, such as "a workbook", whose limit is
        lower.
        """
        limit = MAX_DOCUMENT_BYTES if document else MAX_BYTES
        if n_bytes > limit:
            scope, fix = (f" for {document}", "Parquet") if document else ("", "fewer columns")
            raise self.error(
                f"its content is over the limit of {limit / 1e9:g} GB{scope}. "
                f"Save a random sample of the rows, or use {fix}."
            )

"""The file, what is wanted from it, and the sizes that are refused."""

from __future__ import annotations

import gzip
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from ...errors import GofError

# Higher limits would let a huge file exhaust the memory before it gets an error.
MAX_BYTES = 10_000_000_000
MAX_DOCUMENT_BYTES = 2_000_000_000  # workbooks and JSON arrays grow several times in memory
MAX_SHEET_CELLS = 100_000_000
MAX_PARQUET_VALUES = 2_000_000_000


@dataclass(frozen=True)
class InputFile:
    """A file to read, with what the caller knows of its columns and its decimal mark."""

    path: Path
    wanted: tuple[str, ...]  # with the label column and the text columns
    label_column: str | None
    text_columns: frozenset[str]
    decimal: str | None

    def open(self) -> IO[bytes]:
        """Open the content as bytes, unpacked if it is gzip."""
        with self.path.open("rb") as stream:
            is_gzip = stream.read(2) == b"\x1f\x8b"
        return cast(IO[bytes], gzip.open(self.path)) if is_gzip else self.path.open("rb")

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

"""Find a text file's encoding, and stop where a wrong guess could change the result."""

from __future__ import annotations

import codecs
import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import IO

import pandas as pd

from ...errors import examples, warn
from .headers import name_key
from .source import InputFile

# Cost caps on the bytes read at once, and on the non-ASCII lines from which a code page is guessed.
_CHUNK_BYTES = 1 << 20
_SAMPLE_LINES = 2000
_CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "cp866", "mac_roman"),
]
_WESTERN_ALPHABETS = [
    set(letters)
    for letters in ("àâçéèêëîïôœùûü", "äöüßé", "áéíóúñüºª", "áàâãçéêíóôõúºª", "àèéìíòóùç", "æøåäöé")
] + [set("áéíóúýþæöð"), set("šžäöõü"), set("µ")]
# Western letters whose bytes are other common letters in Central European or Turkish code pages.
_SHARED_LETTERS = "(?i)[èêìòøùæðýþœ]"


@dataclass(frozen=True)
class Text:
    """A text file with its encoding.

    ``is_guess`` says that the code page was guessed, and ``is_plausible`` is false for a guess that
    does not read as Western text.
    """

    source: InputFile
    encoding: str
    n_bytes: int
    is_guess: bool = False
    is_plausible: bool = True

    def open(self) -> IO[str]:
        encoding = "utf-8-sig" if self.encoding == "utf-8" else self.encoding
        return io.TextIOWrapper(self.source.open(), encoding, newline="")

    def check_guess(self, frame: pd.DataFrame) -> None:
        """Warn or raise if a guessed code page may have misread the table.

        Misread text still groups rows rightly, but a model would not recognise it. So only a wanted
        column is cause for an error.
        """
        if not self.is_guess:
            return
        wanted = self.source.wanted
        values = [
            value
            for name in wanted
            if name in frame and not pd.api.types.is_numeric_dtype(frame[name])
            for value in frame[name].dropna().astype(str).unique()
            if not value.isascii()
        ]
        if self.is_plausible:
            values = [value for value in values if re.search(_SHARED_LETTERS, value)]
            if not values:
                return
        elif values or any(not name.isascii() and name not in frame for name in wanted):
            raise self.source.error(
                "it is not UTF-8 and does not say which code page it uses, which matters for "
                f"{examples(values or frame.columns, 3)} (as read in {self.encoding}). Pass "
                f"--encoding {self.encoding} if that looks right, or another code page such as "
                "cp1250 or cp1251, or save the file as UTF-8."
            )
        sample = f", giving {examples(values, 3)}" if values else ""
        warn(
            f"{self.source.path} is not UTF-8 and was read as {self.encoding}{sample}. "
            "If that is wrong, pass --encoding."
        )


def detect_encoding(source: InputFile, given: str | None) -> Text:
    """Find an encoding that decodes the whole file, or raise.

    A byte-order mark comes first, then the ``given`` encoding, then what the first bytes suggest.
    If that is UTF-8 and it fails, a code page is guessed.
    """
    with source.open() as stream:
        start = stream.read(4096)
    # JSON's detector knows the byte-order marks, and UTF-16 and UTF-32 without one.
    marked = json.detect_encoding(start)
    has_mark = marked in ("utf-8-sig", "utf-16", "utf-32")
    encoding = marked if given is None or has_mark else _codec_name(source, given)
    if encoding == "utf-16" and not has_mark and marked.startswith(encoding):
        encoding = marked
    if "\0" in start.decode(encoding, "ignore"):
        raise source.error(
            "it is not text, Parquet or a workbook, or it is damaged. Save the table in one of "
            "those formats, or pass --encoding if it is text."
        )
    n_bytes = sum(map(len, _chunks(source)))
    bad_line = _undecodable_line(source, encoding)
    if bad_line is None:
        return Text(source, "utf-8" if encoding == "utf-8-sig" else encoding, n_bytes)
    guess = _guess(source, n_bytes) if given is None and encoding == "utf-8" else None
    if guess is None or _undecodable_line(source, guess.encoding):
        raise source.error(
            f"line {bad_line:,} is not valid {encoding}; the file may mix encodings. "
            "Pass the right --encoding, or save the whole file as UTF-8."
        )
    return guess


def _codec_name(source: InputFile, given: str) -> str:
    """Return Python's name for the encoding that the user gave, or raise if it is not known."""
    try:
        "a".encode(given)
    except (LookupError, ValueError):
        raise source.error(
            f"--encoding {given} is not known. Use a name such as utf-8, utf-16 or cp1252."
        ) from None
    return codecs.lookup(given).name


def _chunks(source: InputFile) -> Iterator[bytes]:
    with source.open() as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            source.check_size(stream.tell())  # gzip records its size only modulo 4 GB
            yield chunk


def _undecodable_line(source: InputFile, encoding: str) -> int | None:
    """Return the number of the first line that does not decode, or ``None`` if all do."""
    decoder = codecs.getincrementaldecoder(encoding)()
    with suppress(UnicodeError):
        for chunk in _chunks(source):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
        return None
    with suppress(UnicodeError), io.TextIOWrapper(source.open(), encoding, "replace") as lines:
        return next((number for number, line in enumerate(lines, 1) if "\ufffd" in line), 1)
    return 1


def _guess(source: InputFile, n_bytes: int) -> Text | None:
    """Guess the code page from the lines that are not ASCII, or return ``None`` if partly UTF-8."""
    with io.TextIOWrapper(source.open(), "latin-1") as stream:
        beyond_ascii = (line.encode("latin-1") for line in stream if not line.isascii())
        lines = list(islice(beyond_ascii, _SAMPLE_LINES))
    if sum(_decode(line, "utf-8") is not None for line in lines) > len(lines) / 10:
        return None  # partly UTF-8, so any code page would split a category in two
    sample = b"\n".join(lines)
    readings = {page: text for page in _CODE_PAGES if (text := _decode(sample, page)) is not None}
    # A header that the user has spelled out is the best evidence there is.
    names = [name_key(name) for name in source.wanted if not name.isascii()]
    n_matches = {page: sum(n in name_key(text) for n in names) for page, text in readings.items()}
    most = max(n_matches.values(), default=0)
    pages = [page for page in readings if n_matches[page] == most]
    if most and len({readings[page] for page in pages}) == 1:
        return Text(source, pages[0], n_bytes)
    if "cp1252" in pages and _looks_western(readings["cp1252"]):
        return Text(source, "cp1252", n_bytes, is_guess=True)
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=pages).best()
    page = best.encoding if best else next(iter(pages), "latin-1")
    return Text(source, page, n_bytes, is_guess=True, is_plausible=False)


def _decode(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _looks_western(text: str) -> bool:
    """Return whether nearly all words that are not ASCII could be Western European.

    Statistical detectors take a few Western names among numbers for another code page.
    """
    words = {w for w in re.findall(r"[A-Za-z\x80-\U0010ffff]+", text) if not w.isascii()}
    return sum(not _is_western_word(word) for word in words) <= len(words) // 20


def _is_western_word(word: str) -> bool:
    """Return whether a word's accented letters fit one Western alphabet, in a likely pattern."""
    pieces = re.split("[\xa0\u2013\u2014\u2018\u2019\xb4«»“”„…€°®™©·]", word)
    for piece in (p.rstrip("²³").lstrip("¿¡") if len(p) > 1 else "" for p in pieces):
        accented = {letter for letter in piece.lower() if not letter.isascii()}
        is_odd = re.search(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{2,}$|[a-z][À-ÞŠŽŒŸ]|^[ŠŽ]", piece)
        if is_odd or not any(accented <= alphabet for alphabet in _WESTERN_ALPHABETS):
            return False
    return True

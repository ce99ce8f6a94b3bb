"""JSON Lines, and a JSON array of records."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...data.limits import check_column_count
from ...errors import GofError
from .columns import frame_from_values
from .decoding import Text
from .headers import BLANKS, name_columns

_SHAPE = 'Write one record per row, as to_json(orient="records", lines=True) does in pandas.'


def looks_like_json(text: Text) -> bool:
    """Return whether the file starts as a JSON object or array does, comment lines aside."""
    start = re.sub(r"(?m)^(#|//).*", "", _start(text)).lstrip()
    return bool(re.match(r'\{\s*["\'}]|\[\s*([\[\]{]|[\d.-]+\s*,)', start))


def read_records(text: Text) -> pd.DataFrame:
    """Read one record per row as a typed frame. A key that a record lacks is a missing value."""
    source = text.source
    columns: dict[str, list[Any]] = {}
    n_rows = 0
    for record in _records(text):
        if not isinstance(record, dict):
            raise source.error(f"record {n_rows + 1:,} is not a JSON object. {_SHAPE}")
        if not record:
            continue
        if record.keys() != columns.keys():
            columns |= {key: [None] * n_rows for key in record if key not in columns}
            check_column_count(len(columns))
        for key, values in columns.items():
            values.append(record.get(key))
        n_rows += 1
    if n_rows == 1 and any(isinstance(values[0], list | dict) for values in columns.values()):
        raise source.error(f"it holds one JSON object, not a record for each row. {_SHAPE}")
    names = name_columns(list(columns), source)
    try:
        return frame_from_values(dict(zip(names, columns.values(), strict=True)), source)
    except UnicodeError as error:
        raise source.error("a \\u escape in it is half of a character. Export it again.") from error


def _start(text: Text) -> str:
    with text.open() as stream:
        return stream.read(4096).lstrip(BLANKS)


def _records(text: Text) -> Iterator[Any]:
    """Yield the items of a JSON array, or the value on each line that is not blank or a comment."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)

    def parse(document: str, first_line: int) -> Any:
        try:
            return decoder.decode(document)
        except GofError:
            raise
        except (ValueError, RecursionError) as error:
            line = first_line + getattr(error, "lineno", 1) - 1
            raise text.source.error(
                f"the JSON at line {line:,} is not valid ({getattr(error, 'msg', error)}). {_SHAPE}"
            ) from error

    with text.open() as stream:
        if _start(text).startswith("["):
            text.source.check_size(text.n_bytes, document="a JSON array")
            yield from parse(stream.read().rstrip(BLANKS), 1)
        else:
            for number, line in enumerate(stream, 1):
                if (document := line.strip(BLANKS)) and not document.startswith(("#", "//")):
                    yield parse(document, number)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object from its pairs, and refuse a repeated key or too many keys."""
    check_column_count(len(pairs))  # here, so that an array is refused at its first record
    record = dict(pairs)
    if len(record) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"a record repeats the key {key!r}")
    return record

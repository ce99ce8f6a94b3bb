"""JSON Lines, and a JSON array of records.

The readers of pandas and Arrow take the last of a repeated key, or refuse a column that has both
numbers and text, so the standard library parses.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from typing import Any

import pandas as pd

from ...data.limits import check_column_count
from ...errors import GofError
from .columns import frame_from_values
from .headers import BLANKS, name_columns
from .source import InputFile

_SHAPE = 'Write one record per row, as to_json(orient="records", lines=True) does in pandas.'


def looks_like_json(text: bytes) -> bool:
    """Return whether the text starts as a JSON object or array does, comment lines aside."""
    start = re.sub(rb"(?m)^(#|//).*", b"", text[:4096]).lstrip()
    return bool(re.match(rb'\{\s*["\'}]|\[\s*([\[\]{]|[\d.-]+\s*,)', start))


def read_records(source: InputFile, text: bytes) -> pd.DataFrame:
    """Read one record per row as a typed frame. A key that a record lacks is a missing value."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)

    def parse(document: str, first_line: int) -> Any:
        try:
            return decoder.decode(document)
        except GofError:
            raise
        except (ValueError, RecursionError) as error:
            line = first_line + getattr(error, "lineno", 1) - 1
            raise source.error(
                f"the JSON at line {line:,} is not valid ({getattr(error, 'msg', error)}). {_SHAPE}"
            ) from error

    if text[:4096].lstrip().startswith(b"["):
        source.check_size(len(text), document="a JSON array")
        records = parse(text.decode().rstrip(BLANKS), 1)
    else:
        lines = enumerate((line.decode().strip(BLANKS) for line in text.splitlines()), 1)
        records = [parse(line, k) for k, line in lines if line and not line.startswith(("#", "//"))]
    if odd := [k for k, record in enumerate(records, 1) if not isinstance(record, dict)]:
        raise source.error(f"record {odd[0]:,} is not a JSON object. {_SHAPE}")
    records = list(filter(None, records))
    if len(records) == 1 and any(isinstance(v, list | dict) for v in records[0].values()):
        raise source.error(f"it holds one JSON object, not a record for each row. {_SHAPE}")
    keys = list(dict.fromkeys(key for record in records for key in record))
    names = dict(zip(name_columns(keys, source), keys, strict=True))
    try:
        return frame_from_values({n: [r.get(k) for r in records] for n, k in names.items()}, source)
    except UnicodeError as error:
        raise source.error("a \\u escape in it is half of a character. Export it again.") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object from its pairs, and refuse a repeated key or too many keys."""
    check_column_count(len(pairs))  # here, so that an array is refused at its first record
    record = dict(pairs)
    if len(record) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"a record repeats the key {key!r}")
    return record

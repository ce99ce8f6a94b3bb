"""Dates written as text: tell how a column spells them, and read it.

``strptime`` follows the locale and wants one spelling throughout, so cells are respelled as
ISO 8601, which pandas then checks and parses.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pandas as pd

_DATE_PART = re.compile(
    r"(?i)date|year|season|quarter|month|week|day|weekday|weekend|dayofweek|dow|holiday|hour"
)
# Repaired models store these.
ISO = "ISO8601"
DAY_FIRST = "day/month/year"
MONTH_FIRST = "month/day/year"
YEAR_FIRST = "year/month/day"

# Cost caps: the cells that can rule dates out at once, and those that are then parsed.
_HEAD_CELLS = 12
_SAMPLE_CELLS = 2000
# The share that must parse. With more, a few typing errors would hide a column of dates.
_READABLE_SHARE = 0.95
_GAPS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "unknown"}
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {name[:n]: k for k, name in enumerate(_MONTH_NAMES, 1) for n in (3, 4, None)}

_ISO_START = re.compile(r"\d{4}-\d\d-\d\d")
_CELL = re.compile(r"(.{6,40}?)(?:(?:,? at |,? |t)(\d\d?(?::\d\d.*| ?[ap]\.?m\.?)))?")
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?", re.ASCII)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_NAME = rf"(?P<m>{'|'.join(_MONTHS)})"
_NAMED = [
    re.compile(_WEEKDAY + form, re.ASCII)
    for form in (
        rf"{_DAY}(?: of |[ ./-]*){_NAME}[ ,./-]*(?P<y>\d{{4}}|\d\d)",
        rf"{_NAME}[ ./-]*{_DAY}[ ,./-]+(?P<y>\d{{4}}|\d\d)",
        rf"(?P<y>\d{{4}})[ ./-]*{_NAME}[ ./-]*{_DAY}",
    )
]
_TIME = re.compile(
    r"(\d\d?)(?::(\d\d)(:\d\d(?:\.\d+)?)?)? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?([+-]\d\d(?::?\d\d)?)?"
)


@dataclass(frozen=True)
class DateFormat:
    """How a column spells its dates."""

    pattern: str  # ISO, or the order of the fields in dates that are all digits
    is_ambiguous: bool = False  # no cell tells the day from the month


def date_format(values: pd.Series) -> DateFormat | None:
    """Return how a column of text spells its dates, or ``None`` if it holds something else."""
    if not _starts_with_dates(values.iloc[:_HEAD_CELLS].tolist()):
        return None
    texts = [text for text in map(str, values.unique().tolist()) if not _is_gap(text)]
    sample = texts[:: 1 + len(texts) // _SAMPLE_CELLS]
    if not sample or not _starts_with_dates(sample[:_HEAD_CELLS]):
        return None
    enough = _READABLE_SHARE * len(sample)
    if all(_ISO_START.match(text) for text in sample if _is_spelled_as_date(text)) and (
        _parse(sample, ISO).notna().sum() >= enough
    ):
        return DateFormat(ISO)
    # One cell anywhere can settle the order, and there are few days even among many moments.
    days = list({_split(text)[0] for text in texts})
    matches = [match for match in map(_NUMERIC.fullmatch, days) if match]
    if not matches:  # month names, which read alike in any order
        form = DateFormat(MONTH_FIRST if max(days)[:1].isalpha() else DAY_FIRST)
    elif _could_be_codes(matches) and not any(_split(text)[1] for text in sample):
        return None
    else:
        form = _choose_order(matches)
    return form if _parse(sample, form.pattern).notna().sum() >= enough else None


def parse_dates(values: pd.Series, pattern: str) -> pd.Series:
    """Parse text as timestamps in UTC, with NaT for what is missing or unreadable."""
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):  # lists and maps cannot be hashed
        codes, distinct = pd.factorize(values.astype(object).map(str))
    times = _parse([*map(str, distinct.tolist()), ""], pattern)  # a gap's code is -1
    return pd.Series(times[codes], index=values.index, name=values.name)


def _parse(texts: Sequence[str], pattern: str) -> pd.DatetimeIndex:
    """Respell the texts as ISO 8601 if need be, and parse them. An unreadable one gives NaT."""
    if pattern == ISO:
        # pandas would read "now" and "today".
        spelled = [text.strip() if text.lstrip()[:1].isdigit() else "" for text in texts]
    else:
        day_of, time_of = cache(lambda day: _iso_day(day, pattern)), cache(_iso_time)
        parts = ((day_of(day), time_of(time)) for day, time in map(_split, texts))
        spelled = [f"{day}T{time}" if day and time else "" for day, time in parts]
    return pd.to_datetime(np.array(spelled, dtype=object), errors="coerce", utc=True, format=ISO)


def _is_gap(text: str) -> bool:
    return text.strip().lower() in _GAPS


def _starts_with_dates(head: Sequence[object]) -> bool:
    """Return whether at least half of these cells, gaps aside, are spelled as dates."""
    texts = [text for text in map(str, head) if not _is_gap(text)]
    return 2 * sum(map(_is_spelled_as_date, texts)) >= len(texts)


def _is_spelled_as_date(text: str) -> bool:
    return bool(_ISO_START.match(text) or _iso_day(_split(text)[0], DAY_FIRST))


def _split(text: str) -> tuple[str, str]:
    """Split a cell into its day and its time of day, in lower case. Either may be ""."""
    match = _CELL.fullmatch(" ".join(text.lower().split())) if len(text) < 80 else None
    return (match[1], match[2] or "") if match else ("", "")


def _iso_day(text: str, pattern: str) -> str:
    """Respell a day as YYYY-MM-DD, or return "" if it is not spelled as a date.

    The day and the month may be out of range.
    """
    if match := _NUMERIC.fullmatch(text):
        first, _, second, third = match.groups()
        if len(first) == 4 or (pattern == YEAR_FIRST and len(third) < 4):
            year, month, day = first, second, third
        else:
            year = third
            month, day = (first, second) if pattern == MONTH_FIRST else (second, first)
    elif match := next(filter(None, (form.fullmatch(text) for form in _NAMED)), None):
        year, month, day = match["y"], str(_MONTHS[match["m"]]), match["d"]
    else:
        return ""
    if len(year) == 2:  # the POSIX convention
        year = ("19" if year >= "69" else "20") + year
    # Databases write 9999 for "not yet". Other far years are parts of codes.
    is_year = len(year) == 4 and ("1700" <= year < "2200" or year == "9999")
    return f"{year}-{month:0>2}-{day:0>2}" if is_year else ""


def _iso_time(text: str) -> str:
    """Respell a time of day as HH:MM:SS with an offset, or return "" if it is not one.

    An empty text is midnight in UTC.
    """
    match = _TIME.fullmatch(text or "0")
    if not match:
        return ""
    hour, minute, second, half, offset = match.groups()
    if half:
        if int(hour) > 12:
            return ""
        hour = str(int(hour) % 12 + 12 * (half == "p"))
    # With no offset of its own, a cell would get the one before it in pandas 2.
    return f"{hour:0>2}:{minute or '00'}{second or ':00'}{offset or 'Z'}"


def _choose_order(matches: Sequence[re.Match[str]]) -> DateFormat:
    """Choose the order of day, month and year in all-digit dates, from ``_NUMERIC``'s matches."""
    fields = np.array([(int(m[1]), int(m[3]), int(m[4])) for m in matches if len(m[1]) < 4])
    if not len(fields):
        return DateFormat(YEAR_FIRST)
    first, second, third = fields.T
    # As in 25/01/31: the last field runs through the days of a month, and the first hardly varies.
    if third.min() > 0 and third.max() <= 31 and len(set(third)) > max(20, 2 * len(set(first))):
        return DateFormat(YEAR_FIRST)
    for_day_first, for_month_first = (first > 12).sum(), (second > 12).sum()
    if for_day_first != for_month_first:
        return DateFormat(DAY_FIRST if for_day_first > for_month_first else MONTH_FIRST)
    is_monthly = set(first) == {1} and len(set(second)) > 1
    is_day_first = is_monthly or any(match[2] == "." for match in matches)
    return DateFormat(DAY_FIRST if is_day_first else MONTH_FIRST, bool((first != second).any()))


def _could_be_codes(matches: Sequence[re.Match[str]]) -> bool:
    """Return whether these may be versions such as 3.10.12 and 2024.1.2, or codes like 10-11-12."""
    if any(m[2] == "/" or len(m[4]) == 4 for m in matches):
        return False
    if all(m[2] == "-" and len(m[1]) == 4 for m in matches):
        return False
    day_fields = [m[4] if len(m[1]) == 4 else m[1] for m in matches]
    short_fields = [*day_fields, *(m[3] for m in matches)]
    if all(len(field) == 2 for field in short_fields) and min(short_fields) < "10":
        return False  # padded with zeros
    return len(set(short_fields)) < 20


def names_a_date_part(name: object) -> bool:
    """Return whether a column is named like a month or a weekday, which one batch may not vary."""
    words = words_of(name).split()
    return len(words) <= 3 and any(_DATE_PART.fullmatch(word) for word in words)


@lru_cache(maxsize=4096)
def words_of(name: object) -> str:
    """Return the words of a column's name, in lower case and without digits.

    >>> words_of("createdAt"), words_of("pan_day_2")
    ('created at', 'pan day')
    """
    return " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))).lower()

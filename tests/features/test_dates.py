import numpy as np
import pandas as pd
import pytest

from mlflow_gof.features.dates import DateFormat, date_format, parse_dates

MOMENTS = pd.Series(pd.date_range("2024-11-01", periods=300, freq="1117min", tz="UTC"))
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day/month/year", "month/day/year", "year/month/day"


def read(cells):
    values = pd.Series(cells)
    times = parse_dates(values, date_format(values).pattern)
    return [None if pd.isna(t) else str(t).removesuffix("+00:00") for t in times]


@pytest.mark.parametrize("time", ["", " {t:%H:%M}", " {t.hour}:{t:%M:%S}", ", {t:%I:%M %p}"])
@pytest.mark.parametrize(
    "day",
    [
        *(
            f"{{t:{form}}}"
            for form in (
                *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y"),
                *("%Y/%m/%d", "%Y.%m.%d", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%y/%m/%d"),
                *("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y", "%a, %d %b %Y", "%Y-%b-%d"),
            )
        ),
        "{t.month}/{t.day}/{t:%y}",
        "{t.day}.{t.month}.{t:%y}",
        "{t.day}. {t.month}. {t.year}",
        "{t.year}-{t.month}-{t.day}",
    ],
)
def test_every_spelling_gives_the_same_moments(day, time):
    values = pd.Series([(day + time).format(t=t) for t in MOMENTS])
    found = date_format(values)
    assert not found.is_ambiguous
    expected = MOMENTS if time else MOMENTS.dt.floor("D")
    assert parse_dates(values, found.pattern).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2025-01-02", "2025-01-03T10:00:00+01:00"], DateFormat("ISO8601")),
        (["2025/01/02"], DateFormat(YEAR_FIRST)),
        (["01/02/2025", "03/04/2025"], DateFormat(MONTH_FIRST, True)),
        (["01.02.2025", "03.04.2025"], DateFormat(DAY_FIRST, True)),
        (["01/02/2025", "01/03/2025", "01/04/2025"], DateFormat(DAY_FIRST, True)),
        (["01/01/2024", "01/01/2025"], DateFormat(MONTH_FIRST)),
        (["1 Feb 2025"], DateFormat(DAY_FIRST)),
        (
            [f"01/02/2025 {k // 60 % 24}:{k % 60:02}:{k // 1440:02}" for k in range(5001)]
            + ["13/02/2025"],
            DateFormat(DAY_FIRST),
        ),
    ],
)
def test_the_order_follows_the_evidence(cells, expected):
    assert date_format(pd.Series(cells)) == expected


@pytest.mark.parametrize(
    "cells",
    [
        [],
        ["NA", ""],
        ["1.2.3", "1.2.10"],
        ["3.10.12", "3.11.10", "3.9.18"],
        ["10.11.12", "10.12.13"],
        ["2024.1.2", "2023.3.4"],
        ["1.2.3456", "1.3.4001"],
        ["1/2", "3/4", "1 1/2"],
        ["20250131", "20250201"],
        ["2024", "2025"],
        ["1234-56-78", "2025-01-02-A"],
        ["12-34-56", "10-11-12"],
        ["555-123-4567", "01-23-4567", "01.23.45.67.89"],
        ["10.1.10.12"],
        ["January", "May", "Mar"],
        ["10:30", "11:45"],
        ["now", "today"],
        ["31/01/2025 was cold"],
        ["31/01/2025", "01/31/2025"],
        ["31/01/2025"] * 20 + [f"case {k}" for k in range(20)],
    ],
    ids=lambda cells: str(cells[:1]),
)
def test_other_text_is_not_dates(cells):
    assert date_format(pd.Series(cells, dtype=object)) is None


def test_a_column_may_mix_spellings_and_gaps():
    cells = ["NA"] * 20 + ["31/01/2025", "2025-02-01 10:00:00 UTC", "Sept 3rd, 69 12:05\u202fAM"]
    assert read([*cells, "1/2/2025 1 pm", "2/2/2025 10:00:00.5 +0100"]) == [None] * 20 + [
        *("2025-01-31 00:00:00", "2025-02-01 10:00:00", "1969-09-03 00:05:00"),
        *("2025-02-01 13:00:00", "2025-02-02 09:00:00.500000"),
    ]


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%Y-%m-%d"])
def test_one_typo_is_a_missing_date(form):
    found = read(["soon", *MOMENTS.dt.strftime(form)])
    assert found[:2] == [None, "2024-11-01 00:00:00"]


@pytest.mark.parametrize("pattern", ["ISO8601", DAY_FIRST, MONTH_FIRST, YEAR_FIRST])
def test_what_is_unreadable_is_missing(pattern):
    cells = [None, np.nan, "", "now", "31/02/2025", "1/1/2025 25:00", [1], 0.5, "2025-01-31"]
    values = pd.Series(cells, index=range(len(cells), 0, -1))
    times = parse_dates(values, pattern)
    assert times.dropna().to_dict() == {1: pd.Timestamp("2025-01-31", tz="UTC")}
    for part in (values.iloc[:0], values.iloc[:2]):
        assert str(parse_dates(part, pattern).dt.tz) == "UTC"


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_any_type_of_text_is_read(dtype):
    assert read(pd.Series(["31 May 2025"] * 2, dtype=dtype)) == ["2025-05-31 00:00:00"] * 2

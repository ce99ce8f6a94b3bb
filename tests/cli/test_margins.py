"""Rows of units and totals are skipped, and cases that resemble them are not."""

import pandas as pd
import pytest

from mlflow_gof.cli.files import read_table
from mlflow_gof.errors import GofWarning

HEADER = ["id", "y", "p", "kg"]
CASES = [[f"c{k}", k % 2, (k + 1) / 16, 60 + k] for k in range(10)]  # sums: 5, 3.4375 and 645


@pytest.fixture(params=["csv", "semicolons", "xlsx"])
def read(request, tmp_path):
    def read(rows):
        path, frame = tmp_path / "holdout.xlsx", pd.DataFrame(rows, columns=HEADER, dtype=object)
        if request.param == "xlsx":
            pytest.importorskip("openpyxl")
            frame.to_excel(path, index=False, engine="openpyxl")
        elif request.param == "csv":
            frame.to_csv(path, index=False)
        else:
            path.write_text(frame.to_csv(index=False, sep=";").replace(".", ","))
        return read_table(path, label_column="y", wanted=["p"])

    return read


@pytest.mark.parametrize(
    "totals",
    [
        ["Total", 5, 3.4375, 645],
        ["Total", None, 3.44, 645],
        [None, "TOTAL:", 3.4375, 645],
        [None, None, 3.4375, 645],
        ["Razem", 5, 3.4375, 645],
        ["Grand total", 5, 0.34, 645],
        ["Average", 0.5, 0.34375, 64.5],
        [None, "Total", 9.5, 1200],
        ["Total", None, None, None],
    ],
    ids=str,
)
def test_totals_are_skipped(read, totals):
    with pytest.warns(GofWarning, match="last row .* totals"):
        found = read([*CASES, totals])
    pd.testing.assert_frame_equal(found, read(CASES))


@pytest.mark.parametrize(
    "units",
    [
        [None, None, "-", "-"],
        [None, None, None, "kg"],
        ["-", "0/1", "%", "[kg]"],
        ["text", "class", "0-1", "kg"],
    ],
)
def test_units_are_skipped(read, units):
    with pytest.warns(GofWarning, match="first row .* units"):
        found = read([units, *CASES])
    pd.testing.assert_frame_equal(found, read(CASES))


def test_units_and_totals_together(read):
    with pytest.warns(GofWarning) as caught:
        found = read([[None, None, "%", "kg"], *CASES, ["Total", 5, 3.4375, 645]])
    assert len(caught) == 2
    pd.testing.assert_frame_equal(found, read(CASES))


@pytest.mark.filterwarnings("ignore:Column .* is mostly numbers")
@pytest.mark.parametrize(
    "case",
    [
        ["c", "Total", 0.9, 61],
        ["Total", 1, 0.9, 61],
        ["c", None, 0.9, 61],
        [None, None, 0.34375, 64.5],
        ["c", None, 0.9, 645],
        ["c", None, None, "NA"],
        ["c", None, 0.5, "unknown"],
        ["c", 1, "unknown", "unknown"],
    ],
    ids=str,
)
def test_a_case_at_either_end_is_kept(read, case):
    assert len(read([case, *CASES])) == len(read([*CASES, case])) == len(CASES) + 1


def test_totals_below_a_class_called_total(read):
    cases = [[name, ["Partial", "Total"][y], p, kg] for name, y, p, kg in CASES]
    assert len(read(cases)) == len(cases)
    with pytest.warns(GofWarning, match="totals"):
        assert len(read([*cases, [None, "Total", 3.4375, 645]])) == len(cases)

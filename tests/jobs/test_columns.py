"""Models whose probabilities stand side by side in one table."""

import json

import numpy as np
import pytest

from mlflow_gof import GofError, GofWarning, compare, gof_test

from ..helpers import COLUMNS, cli, scaled, table

pytestmark = pytest.mark.usefixtures("store")
DATA = table(1500)
DATA = DATA.assign(right=scaled(1)(DATA), bold=scaled(3)(DATA), shy=scaled(0.3)(DATA))


def test_columns_are_compared_on_the_rows_that_all_cover_and_are_no_features():
    data = DATA.assign(bold=DATA["bold"].mask(DATA.index < 60), empty=np.nan)
    data.loc[40:99, "shy"] = np.nan
    with pytest.warns(GofWarning, match="^(60 rows with no prediction and 4|10)0 rows with no"):
        outcome = compare(None, data, "y", prediction_columns=["bold", "right", "shy", "empty"])
    assert outcome.best == "right"
    assert "none of the rows" in outcome.table["error"][3]
    rest = DATA[100:]
    for name, result in zip(["bold", "right", "shy"], outcome.results, strict=False):
        assert result.statistic == gof_test(rest[COLUMNS], rest["y"], rest[name]).statistic


def test_from_the_command_line():
    DATA.to_csv("rows.csv", index=False)
    flags = ["--data", "rows.csv", "--targets", "y", "--json", "--no-report"]
    printed = cli("compare", "--prediction-columns", "right,bold,shy", *flags).stdout
    assert json.loads(printed)["best"] == "right"
    assert cli("compare", *flags).exit_code == 2


def test_top_labels_of_many_classes_cannot_be_compared():
    def top(rows):
        return {"label": (rows["a"] > 0) + 1 * (rows["b"] > 0), "score": np.full(len(rows), 0.4)}

    with pytest.raises(GofError, match="only the top labels of this one"):
        compare([top, top], table(100, 3), "y", output="top_label")

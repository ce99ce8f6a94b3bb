"""A verdict for each segment."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import scenarios
from mlflow_gof import GofError, check, gof_test

from ..helpers import TRIALS, cli, evaluate, most_false_alarms, scored_table


def test_a_small_wrong_segment_fails_a_model_that_passes_as_a_whole(store):
    data = scored_table(scenarios.regions(0.9)(30_000, np.random.default_rng(0)))
    data.loc[:4, "region"] = np.nan
    assert check(None, data, "y", predictions="p", report=False).verdict == "pass"
    outcome = check(None, data, "y", predictions="p", segments="region", features=[])
    assert outcome.verdict == "fail"
    assert outcome.reason.startswith("The probabilities are wrong in part")
    assert "1 of the 31 segments fails: `region = 0`." in outcome.reason
    table = outcome.result.segments.set_index("value")
    assert list(table.index[table["reject"]]) == [0]
    assert 0.05 < table.loc[0, "delta_min"] < 0.11
    assert list(table.loc["(missing)", ["n_rows", "verdict"]]) == [5, "too small"]
    assert table["n_rows"].sum() == 30_000
    assert outcome._repr_html_().count("data:image/") == 6


def test_a_segments_statistic_is_that_of_its_rows_alone():
    class Fixed(scenarios.NoScores):
        def score_labels(self, X, proba):
            return np.c_[X["x3"], -X["x3"]]

    s = scenarios.missing_feature(6000, np.random.default_rng(0))
    X = pd.DataFrame(s.X).add_prefix("x").assign(side=np.where(s.X[:, 5] > 0, "=up", "down"))
    table = gof_test(X, s.y, s.proba, distinguisher=Fixed(), segments=["side"]).segments
    for row in table.itertuples():
        own = (X["side"] == row.value).to_numpy()
        alone = gof_test(X[own], s.y[own], s.proba[own], distinguisher=Fixed(), alpha=0.025)
        assert (row.statistic, row.delta_min) == pytest.approx(
            (alone.statistic, alone.delta_min), abs=1e-3
        )


def test_numbers_and_dates_are_binned_and_each_segment_has_its_own_tolerance(store):
    data = scored_table(scenarios.rare_event(0.05)(3000, np.random.default_rng(0)))
    data["day"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(3000) % 100, "D")
    result = evaluate(None, data, "p", segments=["x0", "day"])
    table = result.artifacts["gof_segments"].content
    assert list(table["value"][[5, 6]]) == ["up to 2025-01-20", "over 2025-01-20 to 2025-02-09"]
    assert table["n_rows"].to_numpy() == pytest.approx(600, abs=15)
    lowest = data["p"][data["x0"] <= float(table["value"][0].removeprefix("up to "))]
    assert table["delta"][0] == pytest.approx(0.4 * (lowest * (1 - lowest)).mean())
    assert result.metrics["gof_n_failed_segments"] == 0
    data.to_parquet("rows")
    flags = ["--data", "rows", "--targets", "y", "--predictions", "p", "--json", "--no-report"]
    assert len(json.loads(cli("evaluate", *flags, "--segments", "x0").stdout)["segments"]) == 5


@pytest.mark.slow
@pytest.mark.usefixtures("no_exact_test")
def test_the_error_is_held_across_segments():
    def any_fails(seed):
        s = scenarios.regions(0)(900, np.random.default_rng(seed))
        options = {"segments": "region", "delta": 0, "n_folds": 2, "report": False}
        return gof_test(s.X, s.y, s.proba, **options).segments["reject"].any()

    assert sum(map(any_fails, range(TRIALS))) <= most_false_alarms(TRIALS)


def test_a_segment_that_follows_the_outcome_is_refused(store):
    s = scenarios.regions(0)(900, np.random.default_rng(0))
    rows = scored_table(s).assign(status=np.where(s.y, "gone", "here"))
    with pytest.raises(GofError, match="segments has 'status', which gives the label away"):
        check(None, rows, "y", predictions="p", segments="status")

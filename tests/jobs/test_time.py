"""The jobs on tables whose days have period effects."""

import json

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks import scenarios
from benchmarks.jobs import day_of_alarm, first_alarm
from benchmarks.scenarios import equally_good, in_time
from mlflow_gof import GofError, check, compare, repair
from mlflow_gof.tracking import series
from mlflow_gof.tracking.series import Series, digest

from ..helpers import cli, log_function, scored_table
from ..helpers import monitor_as_in_0_5 as monitor

pytestmark = pytest.mark.usefixtures("store")
QUICK = {"predictions": "p", "report": False}


def days(n_days, rows=100, seed=0, **settings):
    return scored_table(in_time(n_days, rows, np.random.default_rng(seed), **settings))


def add(rows, **options):
    return monitor(None, rows, "y", **{**QUICK, "series": "s", "n_folds": 2, **options})


def stored_sums(name="s"):
    stored = Series.find(digest(None, None, None, name), 0.05, None).tracks()["date"].sums
    return pd.DataFrame(stored.sums, stored.periods)


def missed_slope(X):
    return 1.2 * X[:, 2]


def test_a_check_counts_days_and_says_what_it_needs_in_days():
    assert check(None, days(150, effect_sd=0.2), "y", **QUICK).verdict == "pass"
    wrong = days(40, error=missed_slope)
    assert check(None, wrong, "y", model_inputs_only=False, **QUICK).verdict == "fail"
    assert (
        "days should settle it"
        in check(None, days(30, 200, effect_sd=0.3), "y", delta=0.02, **QUICK).reason
    )
    few = check(None, days(4, 1000, effect_sd=1), "y", **QUICK)
    assert (few.verdict, "at least 7 days" in few.reason) == ("inconclusive", True)


def test_groups_count_by_their_measured_dependence():
    rows = days(100, effect_sd=0).drop(columns="date").assign(g=np.arange(10_000) // 100)
    assert check(None, rows, "y", groups="g", **QUICK).verdict == "pass"
    copies = rows.iloc[np.arange(10_000) // 100 * 100]
    outcome = check(None, copies, "y", groups="g", **QUICK)
    assert outcome.verdict == "inconclusive"
    assert "100 groups cannot tell" in outcome.reason


def test_period_effects_name_no_winner():
    sample = in_time(30, 400, np.random.default_rng(0), effect_sd=1.0)
    high, low = (proba[:, 1] for proba in equally_good(sample, 1.0))
    rows = sample.X.assign(y=sample.y, high=high, low=low)
    options = {"prediction_columns": ["high", "low"], "report": False}
    found, plain = (compare(None, rows, "y", time=time, **options) for time in (None, False))
    assert found.best is None
    assert found.table["brier_gap_margin"].max() > 4 * plain.table["brier_gap_margin"].max()
    assert "time=False" in str(found)
    few = compare(None, rows[:2000], "y", prediction_columns=["high", "low"])
    assert (few.best, "at least 7 days" in " ".join(str(few).split())) == (None, True)


@pytest.mark.slow
def test_a_repair_learns_what_recurs_and_not_when_it_happened():
    uri = log_function(lambda X: expit(X["x0"] + 0.5 * X["x1"] - 0.5).to_numpy())
    assert repair(uri, days(40, effect_sd=0.8).drop(columns="p"), "y").model_uri is None
    rows = days(40, effect_sd=0.8, error=missed_slope).drop(columns="p").assign(serial=range(4000))
    outcome = repair(uri, rows, "y", include="x2")
    assert "never saw its period" in outcome.reason
    model, X = mlflow.pyfunc.load_model(outcome.model_uri), rows.drop(columns="y")
    later = X.assign(date=X["date"] + pd.Timedelta(weeks=100), serial=X["serial"] + 10**6)
    pd.testing.assert_frame_equal(model.predict(X), model.predict(later))


def test_the_flag_takes_a_column_or_a_switch():
    days(30).to_csv("days.csv", index=False)
    flags = ["evaluate", "--data", "days.csv", "--targets", "y", "--predictions", "p", "--json"]
    for more, time in (([], "date"), (["--time", "date"], "date"), (["--time", "false"], None)):
        assert json.loads(cli(*flags, "--no-report", *more).stdout)["time"] == time


@pytest.mark.slow
def test_a_monitor_sits_out_bad_days_and_alarms_on_an_error_that_lasts():
    rows = days(42, 200, effect_sd=0.8, error=missed_slope, from_day=21)
    weeks = [week for _, week in rows.groupby(np.arange(len(rows)) // 1400)]
    statuses = [add(week, report=k == 5, time="date") for k, week in enumerate(weeks)]
    assert [status.alarm for status in statuses[:3]] == [False] * 3
    assert (statuses[-1].alarm, statuses[-1].time) == (True, "date")
    page = mlflow.artifacts.load_text(f"runs:/{statuses[-1].run_id}/gof_report.html")
    assert "The drift began at about batch 4" in page
    assert "the errors follow <code>x2</code>" in page
    assert add(weeks[0], time="date", series="plain").n_batches == 1
    with pytest.raises(GofError, match="Cannot find 'date', needed as the series' time"):
        add(days(1, seed=9).drop(columns="date"), time=None, series="plain")


@pytest.mark.filterwarnings("ignore:The monitor is gathering")
def test_batches_that_are_part_of_a_day_late_or_sent_twice_fill_the_same_days(monkeypatch):
    monkeypatch.setattr(series, "LEDGER_BATCHES", 2)
    monkeypatch.setattr(series, "_LONGEST_TAG", 300)
    rows = days(4, 120)
    add(rows, series="whole", time="date")
    for part in (0, 1, 3, 4, 2, 2, 6, 7, 5):
        status = add(rows[60 * part : 60 * (part + 1)], time="date")
    assert status.n_batches == 8
    counted = ["n", "sum class 1", "squares class 1"]
    pd.testing.assert_frame_equal(
        stored_sums()[counted], stored_sums("whole")[counted], atol=1e-3, check_dtype=False
    )


def test_dates_whose_day_could_be_the_month_never_misorder_a_series():
    rows = days(14, 60)
    rows["date"] = rows["date"].dt.strftime("%d/%m/%Y")
    with pytest.warns(match="which part is the day"):
        add(rows[60:120], time="date")
    add(rows[-60:], time="date")
    assert stored_sums()["n"].tolist() == [60, 60]
    assert stored_sums().index[-1] == (pd.Timestamp("2024-01-14") - pd.Timestamp(0)).days


def test_an_alarm_on_one_batch_names_time_true():
    bad_day = days(1, 2000, effect_sd=0, error=lambda X: 1.5).drop(columns="date")
    status = add(bad_day)
    assert (status.alarm, "One batch was enough" in status.reason) == (True, True)
    assert "time=True" in status.reason
    assert not add(bad_day, time=True, series="in time").alarm


@pytest.mark.slow
@pytest.mark.parametrize("error", [missed_slope, lambda X: 0.8])
def test_after_ten_calm_days_an_error_alarms_in_three(error):
    life = in_time(14, 2000, np.random.default_rng(0), 0, 0, error, from_day=10)
    assert day_of_alarm(life) == 13


@pytest.mark.slow
def test_one_bad_day_among_calm_ones_is_no_alarm():
    life = in_time(20, 1000, np.random.default_rng(0), effect_sd=0)
    life.y[15_000:16_000] = 1
    assert day_of_alarm(life) == np.inf


def churn(rng, slope=0.7):
    """A row for each customer and month until they leave."""
    x = rng.normal(size=(1500, 12))
    has_left = rng.random(x.shape) < expit(slope * x - 2.5)
    is_there = np.cumsum(has_left, axis=1) - has_left == 0
    X = pd.DataFrame({"customer": np.nonzero(is_there)[0], "x": x[is_there]})
    proba = np.column_stack([1 - (p := expit(0.7 * X["x"] - 2.5)), p])
    return scenarios.Sample(X, has_left[is_there].astype(int), proba, proba)


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "alarms"), [(0.7, False), (1.3, True)])
def test_groups_whose_size_follows_their_outcome(slope, alarms):
    rng = np.random.default_rng(0)
    life = (churn(rng, slope) for _ in range(5))
    assert np.isfinite(first_alarm(life, groups="customer")) == alarms


@pytest.mark.slow
def test_a_batch_that_looks_wrong_is_named_in_the_reason():
    status = add(days(1, 3000, error=missed_slope), include="x2", time=True)
    assert (status.alarm, status.result.reject) == (False, True)
    assert "own test finds" in status.reason
    # One segment fails, while the misfit of all rows is within the tolerance.
    rows = days(1, 4000, effect_sd=0, error=lambda X: 1.5 * (X[:, 2] > 1.6)).drop(columns="date")
    rows["part"] = rows["x2"] > 1.6
    first, retry = (add(rows, series="retried", segments=["part"], time=False) for _ in range(2))
    assert (first.alarm, first.result.verdict, retry.duplicate) == (False, "fail", True)
    assert "own test finds" in retry.reason
    assert "Keep watching" in add(days(8, 300, effect_sd=0), series="healthy", time="date").reason
    assert (
        "little or no evidence yet"
        in add(days(1, 300, effect_sd=0), series="young", time="date").reason
    )

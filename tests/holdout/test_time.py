"""Tables whose days have period effects."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.scenarios import in_time
from mlflow_gof import GofError, GofWarning, gof_test

from ..helpers import assert_same_numbers

OVERDISPERSED = in_time(40, 100, np.random.default_rng(0), effect_sd=0.6)
DATES = OVERDISPERSED.X["date"]
DAYS = (DATES - DATES.min()).dt.days


def run(X, sample=OVERDISPERSED, **options):
    return gof_test(X, sample.y, sample.proba, **{"report": False, **options})


def test_a_date_with_period_effects_is_found_and_said_once():
    result = run(OVERDISPERSED.X)
    assert (result.time, result.reject, result.exact_p_value) == ("date", False, None)
    assert result.to_dict()["time"] == "date"
    assert " ".join(str(result).split()).count("time=False") == 1
    assert "time=False" in result._repr_html_()
    plain = run(OVERDISPERSED.X, time=False)
    assert (plain.time, plain.reject) == (None, True)
    assert "time=False" not in str(run(OVERDISPERSED.X, time="date"))


@pytest.mark.parametrize(
    "dates",
    [
        DATES.dt.strftime("%d/%m/%Y"),
        DATES.dt.strftime("%Y-%m-%d").astype("category"),
        DATES.dt.date,
        DATES.dt.tz_localize("UTC"),
        DATES.dt.to_period("D"),
    ],
    ids=["text", "category", "objects", "zone", "periods"],
)
def test_every_spelling_of_a_date_gives_the_same(dates):
    assert_same_numbers(run(OVERDISPERSED.X.assign(date=dates)), run(OVERDISPERSED.X))


@pytest.mark.parametrize(
    "days",
    [DAYS, DAYS.astype(str), DAYS * 86400 + 1_700_006_400, DATES.dt.strftime("%Y%m%d").astype(int)],
    ids=["numbers", "text", "epoch", "digits"],
)
def test_named_numbers_equal_an_array(days):
    result = run(OVERDISPERSED.X.assign(date=days), time="date")
    assert (result.time, list(result.left_out)) == ("date", ["date"])
    assert_same_numbers(result, run(OVERDISPERSED.X.drop(columns="date"), time=DAYS.to_numpy()))


def test_the_order_of_rows_and_the_hour_do_not_matter():
    order = np.random.default_rng(1).permutation(4000)
    X = OVERDISPERSED.X.assign(date=DATES + pd.to_timedelta(order % 24, "h")).iloc[order]
    result = gof_test(X, OVERDISPERSED.y[order], OVERDISPERSED.proba[order], report=False)
    assert (result.time, result.periods.count, result.reject) == ("date", 40, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "effect", [lambda t: 1.5 * t, lambda t: np.sin(6 * t), lambda t: 1.0 * (t > 0.4)]
)
def test_a_smooth_effect_or_a_step_stays_a_feature(effect):
    rng = np.random.default_rng(0)
    share = rng.random(20_000)
    X = pd.DataFrame({"joined": pd.Timestamp("2023-01-01") + pd.to_timedelta(share * 90, "D")})
    y, proba = rng.random(20_000) < expit(effect(share)), np.full(20_000, 0.5)
    result = gof_test(X, y, proba, report=False)
    assert (result.time, result.reject) == (None, True)
    assert result.metrics == gof_test(X, y, proba, report=False, time=False).metrics


def test_columns_that_only_tell_the_time_are_left_out():
    X = OVERDISPERSED.X.assign(
        serial=range(4000), month=DATES.dt.month_name(), day=DATES.dt.day_of_week
    )
    assert list(run(X).left_out) == ["serial", "month"]


def test_a_weekday_recurs_and_is_named():
    rng = np.random.default_rng(0)
    s = in_time(140, 60, rng, effect_sd=0.3)
    is_sunday = (s.X["date"].dt.day_of_week == 6).to_numpy()
    y = np.where(is_sunday, rng.random(len(s.y)) < 0.85, s.y)
    result = gof_test(s.X, y, s.proba)
    assert (result.time, result.reject) == ("date", True)
    assert result.findings[0].condition.startswith("the weekday of date = Sunday")


def test_too_few_days_decide_nothing_and_say_how_many_would():
    s = in_time(5, 1000, np.random.default_rng(0), effect_sd=1.0)
    result = gof_test(s.X, s.y, s.proba, segments=["x0"])
    assert (result.time, result.p_value, result.error_min, result.findings) == ("date", 1, 0, [])
    assert re.search(r"5 days cannot tell .* it takes at\sleast 7 days", str(result))
    assert result.metrics["gof_n_rows_ratio"] < 1
    assert not result.segments["reject"].any()


def test_without_a_date_the_order_of_rows_is_pointed_to():
    X = OVERDISPERSED.X.drop(columns="date")
    with pytest.warns(GofWarning, match="Neighbouring rows share their errors.*time=True"):
        run(X)
    assert not run(X, time=True).reject


@pytest.mark.parametrize("features", [None, ["team", "x"]])
def test_a_team_that_fixes_the_label_points_to_groups(features):
    rng = np.random.default_rng(0)
    team = np.repeat(np.arange(32), 100)
    X = pd.DataFrame({"team": [f"T{k}" for k in team], "x": rng.normal(size=3200)})
    y, proba = (rng.random(32) < 0.5)[team], np.full(3200, 0.5)
    with pytest.warns(GofWarning, match="Pass groups='team'") as caught:
        gof_test(X, y, proba, report=False, features=features)
    assert len(caught) == 1


@pytest.mark.slow
def test_customers_who_return_over_days_with_period_effects():
    """Each has a random effect of its own, and a column that gives away which one it is."""
    rejections = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        day, customer = np.divmod(np.arange(6000), 150)
        X = pd.DataFrame({"day": day, "customer": customer})
        X = X.assign(rain=rng.random(40)[day], age=rng.random(150)[customer])
        y = rng.random(6000) < expit(rng.normal(size=40)[day] + rng.normal(size=150)[customer])
        options = {"groups": "customer", "time": "day", "report": False}
        rejections += gof_test(X, y, np.full(6000, 0.5), **options).reject
    assert rejections <= 1


@pytest.mark.parametrize(
    ("time", "message"),
    [("dat", "Did you mean 'date'"), ("shop", "unreadable in 4,000"), ([1, 2], "2 values for")],
)
def test_a_time_that_cannot_be_read(time, message):
    with pytest.raises(GofError, match=message):
        run(OVERDISPERSED.X.assign(shop="north"), time=time)

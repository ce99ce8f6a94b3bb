"""Every spelling of a time gives the same periods, and what is no time is left alone."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.scenarios import in_time
from mlflow_gof import gof_test
from mlflow_gof.config import Options
from mlflow_gof.holdout.time.timeline import Times

SAMPLE = in_time(28, 150, np.random.default_rng(0), effect_sd=0.8)
DATES = SAMPLE.X["date"]
DAYS = (DATES - DATES.min()).dt.days
SECONDS = (DATES - pd.Timestamp(0)).dt.total_seconds().astype("int64") + 4000
SPELLINGS = {
    "ts": SECONDS,
    "eventTime": SECONDS * 1000.0,
    "logged": SECONDS * 10**6,
    "created_at": SECONDS * 10**9,
    "ds": DATES.dt.strftime("%Y%m%d").astype(int),
    "when": DATES.dt.strftime("%d %b %Y"),
    "day": DAYS,
    "week_no": DAYS + 1,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_found_and_gives_the_dates_periods(name):
    X = SAMPLE.X.drop(columns="date").assign(**{name: SPELLINGS[name]})
    result = gof_test(X, SAMPLE.y, SAMPLE.proba, n_folds=2, report=False)
    assert (result.time, result.periods.count, result.verdict) == (name, 28, "inconclusive")


@pytest.mark.parametrize(
    "columns",
    [
        {"day": DAYS % 7},
        {"month": DAYS % 12 + 1},
        {"day": DAYS + 1, "month": 3},
        {"day_of_month": DAYS + 1, "tenure_days": DAYS * 9, "days_since_order": DAYS * 9},
        {"revenue": np.random.default_rng(0).uniform(6e8, 3e9, len(DAYS))},
        {"closed": pd.Timestamp("2099-12-31")},
    ],
)
def test_cycles_durations_and_amounts_are_no_time(columns):
    assert Times.found_in(pd.DataFrame(columns, DAYS.index), Options()) == []


@pytest.mark.parametrize("placeholder", ["2099-12-31", "9999-12-31", "1970-01-01", "1900-01-01"])
def test_a_placeholder_is_a_missing_date(placeholder):
    column = DATES.dt.strftime("%F").mask(DAYS.index % 50 == 0, placeholder)
    (times,) = Times.found_in(column.to_frame(), Options())
    assert (len(np.unique(times.values)), times.is_known.mean()) == (28, 0.98)

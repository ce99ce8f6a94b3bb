"""A monitor alarms on a grossly wrong model, or says that it cannot."""

import json
import warnings

import mlflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofError, GofWarning, check
from mlflow_gof.tracking.series import digest

from ..helpers import log_function, log_model, scaled, table
from ..helpers import monitor_as_in_0_5 as monitor

pytestmark = pytest.mark.usefixtures("store")
START = pd.Timestamp("2025-03-03")


def rows(n_rows, shift, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_rows)
    return pd.DataFrame(
        {"x": x, "p": expit(x - 1), "y": 1 * (rng.random(n_rows) < expit(x - 1 + shift))}
    )


def add(batch, series="s", **options):
    return monitor(
        None, batch, "y", predictions="p", series=series, n_folds=2, report=False, **options
    )


def after(days):
    return START + pd.to_timedelta(days, "D")


# From a batch's number, its rows' places in it (0 to 1) and a generator, to a column.
ODD_COLUMNS = {
    "ts": lambda k, at, rng: after(7 * (k + at)),
    "hourly_ts": lambda k, at, rng: after((k + at) / 24),
    "date": lambda k, at, rng: after(k),
    "as_of": lambda k, at, rng: "2025-02-10",
    "model_trained_at": lambda k, at, rng: after(-20 + 9 * (k > 4)),
    "born": lambda k, at, rng: after(-rng.integers(7000, 25_000, len(at))),
    "billing_month": lambda k, at, rng: f"2025-{k // 4 + 1:02}",
    "backwards": lambda k, at, rng: after(-3 * (k + at)),
    "strays": lambda k, at, rng: after(np.where(at < 0.02, 27_400, np.where(at < 0.05, 700, k))),
    "half_missing": lambda k, at, rng: after(np.where(at < 0.5 * (k % 2), np.nan, k)),
    "epoch_ms": lambda k, at, rng: (1.74e12 + 8.64e7 * (k + at)).astype("int64"),
    "week": lambda k, at, rng: (k + 49) % 52 + 1,
    "text": lambda k, at, rng: f"{k + 1:02}/03/2025",
    "shard": lambda k, at, rng: after(rng.integers(2, size=len(at))),
}


@pytest.mark.slow
@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    names=st.lists(st.sampled_from(list(ODD_COLUMNS)), min_size=1, max_size=3, unique=True),
    n_rows=st.sampled_from([100, 400]),
    period_effect=st.sampled_from([0, 0.3]),
)
def test_a_grossly_wrong_model_gives_an_alarm_or_a_warning(names, n_rows, period_effect):
    rng = np.random.default_rng(0)
    for k in range(8):
        batch, at = rows(n_rows, 1.5 + period_effect * rng.normal(), k), rng.random(n_rows)
        batch = batch.assign(**{name: ODD_COLUMNS[name](k, at, rng) for name in names})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            status = add(batch, f"{names} {n_rows} {period_effect}", time=True)
        is_blind = any("The monitor is gathering" in str(w.message) for w in caught)
        if status.alarm or is_blind:
            assert status.reason.startswith("ALARM" if status.alarm else "The monitor is gathering")
            assert "can stay" not in status.reason
            return
    pytest.fail(status.reason)


def test_a_series_that_is_stuck_in_format_3_takes_its_batches_as_periods(store):
    time = {"by": "column", "column": "trained", "pattern": "ISO8601", "is_found": True}
    settings = {"format_version": 3, "alpha": 0.05, "delta": None, "time": time, "subject": None}
    tags = {
        "gof.monitor.series": digest(None, None, None, "s"),
        "gof.monitor.settings": json.dumps(settings),
    }
    for k in range(6):
        old = rows(1400, 1.5, k)
        half = (old["y"] - old["p"]) / 2
        sums = {"n": [1400], "sum class 1": [half.sum()], "squares class 1": [(half**2).sum()]}
        judgement = {
            "log_evidence": -30,
            "swings": False,
            "admits_rows": False,
            "n_periods": 1,
            "latest": 20129,
            "onset": 20129,
        }
        tags[f"gof.monitor.batch.{k}"] = json.dumps(
            {
                "position": k,
                "time": k,
                "content_digest": str(k),
                "id_digest": None,
                "n_rows": 1400,
                "log_e": [0] * 6,
                "uncertainty": 0.36,
                "judgement": judgement,
                "course": {"periods": [20129.0], "sums": sums, "n_forgotten": 0},
            }
        )
    store.create_run(store.get_experiment_by_name("test").experiment_id, tags=tags)
    with pytest.warns(GofWarning, match="`trained` does not advance"):
        add(rows(1400, 1.5, 6).assign(trained="2025-02-10"))
    status = add(rows(1400, 1.5, 7).assign(trained="2025-02-10"))
    assert (status.n_batches, status.time, status.alarm) == (8, None, True)


@pytest.mark.slow
@pytest.mark.parametrize("time", [True, False])
def test_the_hint_of_a_stalled_series_can_be_followed(time):
    for k in range(3):
        assert (
            "can stay"
            not in add(rows(1500, 1.5, k).assign(as_of="2025-02-10"), time="as_of").reason
        )
    with pytest.warns(GofWarning, match="`as_of` does not advance.*time=True.*time=False"):
        assert not add(rows(1500, 1.5, 3).assign(as_of="2025-02-10")).alarm
    assert add(rows(1500, 1.5, 4).assign(as_of="2025-02-10"), time=time).alarm


@pytest.mark.slow
def test_six_monthly_vintages_raise_the_alarm():
    vintages = (rows(3000, 1.5, k).assign(vintage=pd.Timestamp(2025, k + 1, 1)) for k in range(6))
    assert [add(vintage).alarm for vintage in vintages][-1]


def test_corrected_labels_under_the_same_id():
    week = rows(1000, 0, 0)
    add(week, batch_id="w1")
    with pytest.warns(GofWarning, match="'w1' has come again with other labels.*a-new-name"):
        status = add(week.assign(y=week["y"].mask(week.index < 5, 1)), batch_id="w1")
    assert (status.duplicate, "other labels" in status.reason) == (True, True)


def test_rows_that_were_counted_in_other_batches():
    log = rows(4000, 0, 0)
    for start in (0, 1000):
        add(log[start : start + 1000])
    with pytest.warns(GofWarning, match="already in earlier batches, so it was not counted"):
        assert add(log[500:1500].sample(frac=1, random_state=0)).duplicate
    with pytest.warns(GofWarning, match=r"About [234]\d% .* count twice. Send each row"):
        assert add(log[1200:]).n_batches == 3


def test_rows_with_few_distinct_values_are_no_overlap():
    batches = (rows(500, 0, k).round({"x": 0}).assign(p=0.3) for k in range(3))
    assert not any(add(batch).duplicate for batch in batches)


@pytest.mark.slow
def test_an_alarm_from_labels_in_their_order_of_arrival_does_not_say_retrain():
    log, rng = rows(14_000, 0, 0), np.random.default_rng(1)
    day = rng.integers(70, size=len(log))
    known = day + np.where(log["y"] == 1, rng.integers(1, 10, len(log)), 30)
    for week in range(4, 7):
        with pytest.warns(GofWarning, match="reported sooner"):
            status = add(log.assign(ts=after(day))[known // 7 == week], time=False, delta=0.001)
    assert (status.alarm, "old enough" in status.reason) == (True, True)
    assert "etrain" not in status.reason


@pytest.mark.filterwarnings("ignore:.*(lacks the classes|were left out\\.$)")
def test_a_class_that_the_model_never_saw_is_drift():
    train, batch = (table(3000, seed=seed).replace({"y": {0: "a", 1: "b"}}) for seed in (1, 2))
    uri = log_model(
        mlflow.sklearn, LogisticRegression().fit(train[["a", "b", "c", "d"]], train["y"])
    )
    batch["y"] = batch["y"].mask(batch.index % 10 == 0, "new")
    with pytest.raises(GofError, match=r"never seen, name it in label_list.*drop_bad_labels"):
        monitor(uri, batch, "y")
    with pytest.warns(GofWarning, match=r"gathering no evidence.*label_list"):
        assert (
            "can stay"
            not in monitor(uri, batch, "y", drop_bad_labels=True, series="dropped").reason
        )
    for model in (uri, scaled(1)):
        status = monitor(model, batch, "y", label_list=["a", "b", "new"], series="named")
        assert (status.alarm, status.result.n_impossible) == (True, 300)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*in another order")
def test_a_version_that_is_promoted_again_starts_afresh():
    for factor in (1, -1):
        log_function(scaled(factor), registered_model_name="m")
    flipped, quick = (
        table(2000, seed=1).assign(y=lambda t: 1 - t["y"]),
        {"report": False, "n_folds": 2},
    )
    gate = {"rule": "better", "promote": "champion", **quick}
    assert check("models:/m/1", table(2000), "y", **gate).promoted
    assert monitor("models:/m@champion", flipped, "y", **quick).alarm
    assert check("models:/m/2", flipped, "y", **gate).promoted
    assert check("models:/m/1", table(2000, seed=2), "y", **gate).promoted
    status = monitor("models:/m@champion", table(2000, seed=3), "y", **quick)
    assert (status.alarm, status.n_batches) == (False, 1)

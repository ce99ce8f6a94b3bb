"""The default monitor, which compares a model with its own past."""

import json

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature
from scipy import integrate, stats
from scipy.special import expit

from mlflow_gof import GofError, adapt, check, monitor
from mlflow_gof.monitoring import growth
from mlflow_gof.monitoring.errors import UNIT, errors_of
from mlflow_gof.monitoring.inputs import changes_in, profiles_of

from ..helpers import cli, log_function

INPUTS = ["income", "age", "tenure", "plan"]
QUICK = {"report": False, "n_folds": 2}


def chances(rows):
    numbers = rows[INPUTS[:3]].astype(float).fillna(0)
    return expit(numbers["income"] + 0.6 * numbers["age"] + 0.5 * (rows["plan"] == "pro"))


def customers(seed, n=500, error=lambda rows: 0.0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=INPUTS[:3])
    rows["tenure"] += rows["age"] + 0.5 * rows["income"]
    rows["plan"] = rng.choice(["basic", "pro"], n)
    truth = expit(np.log(chances(rows) / (1 - chances(rows))) + error(rows))
    return rows.assign(y=(rng.random(n) < truth) * 1)


@pytest.fixture
def uri(store):
    signature = infer_signature(customers(0)[INPUTS])
    log_function(lambda X: chances(X).to_numpy(), signature=signature, registered_model_name="m")
    return "models:/m/1"


def until_the_alarm(uri, batches, **options):
    for batch in batches:
        if (status := monitor(uri, batch, "y", **QUICK, **options)).alarm:
            break
    return status


def test_errors_have_the_stated_variance_with_and_without_groups():
    rng = np.random.default_rng(0)
    rows = customers(0, 400)
    p, profiles = chances(rows).to_numpy(), profiles_of(rows[INPUTS], None, True)
    for copies in (1, 3):
        order, found = np.tile(np.arange(400), copies), []
        for _ in range(300):
            y, proba = (rng.random(400) < p)[order] * 1, np.c_[1 - p, p][order]
            errors = errors_of(rows.iloc[order], y, proba, [0, 1], order, profiles)["1"]
            found.append([*errors["own"], errors["columns"]["age"][0]])
        variance = np.var(np.array(found) / UNIT, axis=0) * errors["information"]
        assert variance == pytest.approx(np.ones(3), abs=0.25)


def test_the_factor_of_a_step_equals_the_integral():
    errors, information = np.array([0.05, -0.1, 0.02, 0.4, 0.5]), np.array([90.0, 50, 120, 80, 100])
    fit = growth._Fit.of(np.c_[errors, errors], information, np.ones(5), np.ones((1, 2)), 2)
    covariance = np.diag(1 / information + growth._LEAST_NOISE**2) + growth._STANDING**2

    def density(size):
        return stats.multivariate_normal(size * (np.arange(5) >= 3), covariance).pdf(errors)

    def prior(size):
        return sum(p * stats.halfnorm(growth._SLACK, s).pdf(size) for s, p in growth._STEPS.items())

    expected = integrate.quad(lambda s: density(s) * prior(s) / 2, growth._SLACK, 3)[0] / density(0)
    assert np.exp(fit.of_steps(np.full(4, -np.inf))[2, 0]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda t: t, {}),
        (lambda t: t.assign(income=np.nan), {"income": "dead"}),
        (lambda t: t.assign(plan="pro"), {"plan": "dead"}),
        (lambda t: t.assign(age=t["age"] * 12), {"age": "moved"}),
        (lambda t: t.assign(plan=t["plan"].str.upper()), {"plan": "new levels"}),
        (lambda t: t.assign(income=t["income"].array[::-1]), {"income": "unrelated"}),
    ],
)
def test_what_has_happened_to_an_input(spoil, expected):
    past = customers(0)
    profiles = profiles_of(past[INPUTS], chances(past).to_numpy()[:, None], is_batch=True)
    assert list(profiles)[:2] == ["income", "age"]
    assert changes_in(spoil(customers(1)), profiles)[0] == expected


def test_a_column_that_is_the_same_within_each_day_is_not_dead():
    profiles = profiles_of(customers(0)[INPUTS], None, is_batch=False)
    for day in range(3):
        changes, profiles = changes_in(customers(day).assign(age=0.5 + day), profiles)
        assert "dead" not in changes.values()


def test_a_standing_error_is_no_alarm_and_a_new_one_is_dated_and_named(uri, store):
    def standing(rows):
        return 0.3 * rows["tenure"] ** 2 - 0.5

    def worse(rows):
        return standing(rows) + 1.2 * (rows["plan"] == "basic") - 0.6

    status = until_the_alarm(uri, (customers(k, 1000, standing) for k in range(8)))
    assert (status.alarm, status.cause, status.changed_inputs) == (False, None, {})
    status = until_the_alarm(uri, (customers(k, 1000, worse) for k in range(8, 13)))
    assert status.cause == "drift"
    assert status.news.startswith("ALARM. The model's errors along `plan` have grown since batch 9")
    assert (status.note[:10], status.advice) == ("Retrain it", "retrain")
    for name in ("roc_auc", "brier", "log_loss", "predicted_rate", "observed_rate"):
        history = store.get_metric_history(status.run_id, f"gof_monitor_{name}")
        assert sorted(point.step for point in history) == list(range(1, status.n_batches + 1))


def test_the_past_begins_with_the_check_that_accepted_the_version(uri):
    assert check(uri, customers(0, 5000), "y", promote="champion", **QUICK).promoted
    shifted = (customers(k, 2000, lambda rows: 0.45) for k in range(1, 25))
    status = until_the_alarm(uri, shifted, time=False)
    assert (status.cause, "since batch 1" in status.news) == ("drift", True)
    assert ("`adapt`" in status.note, status.advice) == (True, "adapt")
    status = monitor(uri, customers(99), "y", time=False)
    page = mlflow.artifacts.load_text(f"runs:/{status.run_id}/gof_report.html")
    assert page.index("Log loss in each batch") < page.index("The evidence for an alarm")


def test_odds_that_are_off_by_a_factor_of_two_alarm_from_the_start(uri):
    status = until_the_alarm(uri, (customers(k, 2000, lambda _: np.log(2)) for k in range(12)))
    assert status.cause == "misfit"


def test_a_dead_input_alarms_before_its_labels_come_if_the_model_relies_on_it(uri, store):
    unlabelled = customers(0).drop(columns="y")
    assert monitor(uri, unlabelled).n_batches == 0
    assert monitor(uri, customers(0), "y", **QUICK).n_batches == 1
    unused = monitor(uri, unlabelled.assign(tenure=np.nan))
    assert (unused.alarm, unused.changed_inputs) == (False, {"tenure": "dead"})
    unlabelled.assign(income=0.0).to_csv("rows.csv", index=False)
    outcome = cli("monitor", "--model", uri, "--data", "rows.csv", "--tag", "--json")
    status = json.loads(outcome.stdout)
    assert (outcome.exit_code, status["cause"]) == (1, "input")
    assert status["changed_inputs"] == {"income": "dead"}
    assert status["note"].startswith("Mend the feed of `income`")
    assert store.get_model_version("m", "1").tags["gof.alarm"] == status["run_id"]
    assert monitor(uri, customers(1), "y", **QUICK).cause == "input"


def test_adapt_does_not_learn_from_a_batch_with_a_dead_input(uri):
    with pytest.warns(UserWarning, match="'income', which is empty"):
        outcome = adapt(uri, customers(0).assign(income=np.nan), "y", registered_model_name="a")
    assert not outcome.learned


def test_a_few_labels_a_week_add_up(uri):
    status = until_the_alarm(uri, (customers(k, 12, lambda _: 2.5) for k in range(16)))
    assert (status.cause, status.result, status.duplicate) == ("misfit", None, False)


def test_a_month_to_date_table_is_refused_and_not_dropped(uri):
    monitor(uri, customers(0, 3000), "y", **QUICK)
    with pytest.raises(GofError, match="holds the 3,000 rows of an earlier one, and more"):
        monitor(uri, pd.concat([customers(0, 3000), customers(1, 100)]), "y", **QUICK)


def test_one_odd_day_after_a_calm_week_is_no_alarm_and_a_second_one_is():
    def evidence(*rates):
        own = [{"1": {"information": 150, "own": [r, 0], "columns": {}}} for r in rates]
        periods = [growth.Period(k, errors) for k, errors in enumerate(own, 1)]
        return growth.growth_of(periods, False, False).log_evidence

    calm = [-20, 40, 0, -60, 30, 10, -10]
    assert evidence(*calm, 1300) < np.log(20) < evidence(*calm, 1300, 1300)


@pytest.mark.parametrize("options", [{}, {"delta": 0.02}])
def test_undated_days_share_their_luck_with_or_without_a_tolerance(uri, options):
    days = (customers(k, 1500, lambda _, k=k: 0.9 * (-1) ** k) for k in range(4))
    assert not until_the_alarm(uri, days, **options).alarm


@pytest.mark.filterwarnings("ignore:Rows with the same")
@pytest.mark.parametrize("is_rescored", [True, False])
def test_cases_that_are_scored_again_raise_no_firm_alarm(uri, is_rescored):
    for week in range(4):
        batch = customers(0 if is_rescored else week, 600, lambda _: 2.0)
        batch = batch.assign(case=[f"c{k}" for k in range(600)], week=week)
        status = monitor(uri, batch.sample(frac=0.8, random_state=week), "y", **QUICK)
        assert ("scored again" in str(status.result.warnings)) == (is_rescored and week > 0)
    assert (status.alarm, status.alarm_in_doubt) == (True, is_rescored)


def test_a_new_champion_keeps_what_the_series_learned_of_its_periods_and_inputs(uri, store):
    luck = np.random.default_rng(0).normal(0, 0.6, 8)
    for k, shift in enumerate(luck):
        monitor(uri, customers(k, 1000, lambda _, shift=shift: shift), "y", **QUICK)
    store.create_model_version("m", store.get_model_version("m", "1").source)
    status = monitor("models:/m/2", customers(20).assign(income=3.0), "y", **QUICK)
    assert (status.n_batches, status.cause, status.advice) == (1, "input", "mend")
    past = json.loads(store.get_run(status.run_id).data.tags["gof.monitor.past"])
    calm_rate, calm_others = past["luck"][0]
    assert calm_rate < 0.01 < 0.9 < calm_others


def test_a_dead_input_comes_before_the_advice_of_an_earlier_alarm(uri):
    status = until_the_alarm(uri, [customers(0, 2000, lambda _: 2.0)], time=False)
    assert (status.cause, status.advice) == ("misfit", "adapt")
    status = monitor(uri, customers(1).drop(columns="y").assign(income=np.nan))
    assert (status.cause, status.advice) == ("misfit", "mend")
    assert status.note.startswith("First mend the feed of `income`")

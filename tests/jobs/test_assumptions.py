"""A verdict stands only if no broken assumption could have produced it."""

import json
from functools import partial

import mlflow
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from benchmarks import scenarios
from mlflow_gof import GofError, check, compare, gof_test, monitor, repair, thresholds
from mlflow_gof.table import Table

from ..helpers import COLUMNS, cli, evaluate, log_function, scaled, scored_table, table

pytestmark = [
    pytest.mark.usefixtures("store"),
    pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning"),
]
QUICK = {"predictions": "p", "report": False}
GATE = {"rule": "better", "promote": "champion", "tag": True, "report": False}


def logged(factor, n_rows, seed=0):
    rows = table(n_rows, seed=seed)
    return rows.assign(p=scaled(factor)(rows))


def register(model, rows):
    with mlflow.start_run():
        mlflow.log_input(mlflow.data.from_pandas(rows, targets="y"), context="training")
        mlflow.sklearn.log_model(
            model.fit(rows[COLUMNS], rows["y"]),
            "model",
            pip_requirements=[],
            registered_model_name="m",
            serialization_format="cloudpickle",
        )


def meets_thresholds(evaluation, delta):
    try:
        mlflow.validate_evaluation_results(thresholds(delta), evaluation)
    except mlflow.MlflowException:
        return False
    return True


@pytest.mark.slow
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    factor=st.sampled_from([1, 1.25, 2.5]),
    n_rows=st.sampled_from([300, 4000]),
    delta=st.sampled_from([None, 0.05]),
    copies=st.sampled_from([1, 4]),
    seed=st.integers(0, 99),
)
def test_every_way_in_gives_one_verdict(factor, n_rows, delta, copies, seed):
    rows = logged(factor, n_rows // copies, seed).sample(
        frac=copies, replace=copies > 1, random_state=0
    )
    options = {"delta": delta, "n_folds": 2, "report": False}
    result = gof_test(rows[COLUMNS], rows["y"], rows["p"], **options)
    evaluation = evaluate(None, rows, "p", **options)
    rows.to_parquet("rows.parquet", index=False)
    flags = [
        "--data",
        "rows.parquet",
        "--targets",
        "y",
        "--predictions",
        "p",
        "--json",
        "--no-report",
        "--n-folds",
        "2",
    ]
    flags += ["--delta", delta] if delta else []
    series = f"{factor} {n_rows} {delta} {copies} {seed}"
    verdicts = [
        evaluation.artifacts["gof_result"].content["verdict"],
        check(None, rows, "y", predictions="p", **options).verdict,
        compare(None, rows, "y", prediction_columns=["p"], **options).results[0].verdict,
        monitor(None, rows, "y", predictions="p", series=series, **options).result.verdict,
        *(json.loads(cli(job, *flags).stdout)["verdict"] for job in ("evaluate", "check")),
    ]
    assert set(verdicts) == {result.verdict}
    assert meets_thresholds(evaluation, delta) == (result.verdict == "pass")
    assert f'<header class="{result.verdict}">' in result._repr_html_()
    assert str(result).startswith(result.verdict.upper())


def test_thresholds_at_another_tolerance_than_the_evaluations():
    rows = logged(1.6, 4000)
    evaluation = evaluate(None, rows, "p")
    for delta in (0.02, 0.045, 0.1):
        expected = check(None, rows, "y", delta=delta, **QUICK).verdict == "pass"
        assert meets_thresholds(evaluation, delta) == expected == (delta == 0.1)


@pytest.mark.parametrize(
    ("factor", "n_rows", "verdict", "words", "advice"),
    [
        (1, 10_000, "pass", "no sign", "Keep the model"),
        (1.12, 40_000, "pass", "not exactly right, but within", "Keep the model"),
        (2, 4000, "fail", "wrong by more than", "Recalibrate it"),
        (1, 300, "inconclusive", "cannot tell whether", "About 2,600 rows"),
    ],
)
def test_the_four_outcomes(factor, n_rows, verdict, words, advice):
    rows = logged(factor, n_rows)
    result = gof_test(rows[COLUMNS], rows["y"], rows["p"], report=False)
    text = " ".join(str(result).split())
    assert (result.verdict, words in text) == (verdict, True)
    assert result.advice.startswith(advice)
    assert text.count('test of "the probabilities are exactly right"') == 1


def test_training_rows_decide_nothing_for_the_model_that_saw_them(store):
    batch = table(1000)
    register(LogisticRegression(), table(20_000, seed=1))
    register(RandomForestClassifier(20, random_state=0), batch)
    first = check("models:/m/2", batch, "y", **GATE)
    store.set_registered_model_alias("m", "champion", "1")
    candidate = check("models:/m/2", batch, "y", **GATE)
    store.set_registered_model_alias("m", "champion", "2")
    against = check("models:/m/1", batch, "y", **GATE)
    for outcome in (first, candidate, against):
        assert (outcome.verdict, outcome.promoted) == ("inconclusive", False)
        assert "training set. Pass rows that it never saw." in outcome.reason
    assert "As for the baseline" in against.reason
    ranking = compare("m", batch, "y", report=False)
    assert (ranking.best, "training set" in " ".join(str(ranking).split())) == (None, True)
    assert evaluate("models:/m/2", batch).artifacts["gof_result"].content["violations"]
    assert check("models:/m/1", table(1000, seed=2), "y", **GATE).promoted


def test_a_repaired_model_knows_its_rows_in_any_order_and_in_part():
    rows, fresh = table(3000), table(3000, seed=1)
    uri = repair(log_function(scaled(3)), rows, "y", n_folds=2).model_uri
    mixed = pd.concat([rows.sample(1000, random_state=0), fresh])
    assert "was trained on about 2" in check(uri, mixed, "y", report=False).reason
    assert not check(uri, fresh, "y", report=False).result.violations


@pytest.mark.slow
def test_a_repaired_model_knows_its_table_although_most_rows_have_equals():
    rows, fresh = (table(3000, seed=seed).round() for seed in range(2))
    uri = repair(log_function(scaled(3)), rows, "y", n_folds=2).model_uri
    seen = check(uri, rows[::-1], "y", report=False, n_folds=2)
    assert (seen.verdict, "trained on about 100%" in seen.reason) == ("inconclusive", True)
    assert not check(uri, fresh, "y", report=False, n_folds=2).result.violations


def test_daily_forecasts_of_a_race_do_not_fail_unless_they_are_wrong():
    rng = np.random.default_rng(0)
    lead = rng.normal(size=200)
    won = rng.random(200) < expit(lead)
    race = np.repeat(np.arange(200), 30)
    # A few candidates stand twice.
    rows = pd.DataFrame({"candidate": [f"c{k % 190}" for k in race], "y": won[race] * 1})
    rows["p"] = expit(lead[race] + rng.normal(0, 0.02, len(race)))
    outcome = check(None, rows, "y", **QUICK)
    assert (outcome.verdict, outcome.result.reject) == ("inconclusive", True)
    assert "groups='candidate'" in outcome.reason
    assert check(None, rows.assign(p=1 - rows["p"]), "y", **QUICK).verdict == "fail"


def test_a_segment_fails_only_if_it_does_with_its_rows_grouped():
    right = logged(1, 2500).assign(version="v2", request=[f"r{k}" for k in range(2500)])
    rows = pd.concat([right.assign(version="v1", p=scaled(3)(right)), right])
    outcome = check(None, rows, "y", segments=["version"], **QUICK)
    verdicts = outcome.result.segments.set_index("value")["verdict"]
    assert (outcome.verdict, verdicts["v1"], verdicts["v2"] != "fail") == ("fail", "fail", True)
    assert outcome.result.left_out == {"request": "no value is on over two rows"}


@pytest.mark.slow
def test_copies_of_rows_name_no_winner():
    rows = logged(1, 100).assign(q=lambda t: scaled(1)(t.assign(a=t["a"] + 0.3 * t["d"])))
    copies = rows.sample(frac=200, replace=True, random_state=0)
    options = {"prediction_columns": ["p", "q"], "report": False, "n_folds": 2}
    found = compare(None, copies, "y", **options)
    assert (found.best, "duplicates" in " ".join(str(found).split())) == (None, True)
    assert (found.table["brier_gap"] > found.table["brier_gap_margin"]).any()


def test_scores_in_a_short_log_do_not_fail_it_and_are_never_advised():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        p, loser = rng.uniform(0.4, 0.65, 80), rng.poisson(2.8, 80)
        won, winner = rng.random(80) < p, loser + rng.geometric(0.3, 80)
        scores = {"home": np.where(won, winner, loser), "away": np.where(won, loser, winner)}
        result = check(None, pd.DataFrame({"p": p, "y": won * 1, **scores}), "y", **QUICK).result
        assert (result.verdict, "etrain" in result.advice) == ("inconclusive", False)


@pytest.mark.parametrize(
    ("slope", "trusted", "verdict"),
    [(2, False, "fail"), (6, False, "inconclusive"), (6, True, "fail")],
)
def test_a_missing_feature_fails_unless_it_is_too_good_to_be_true(slope, trusted, verdict):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=3000), "p": 0.5})
    rows["y"] = (rng.random(3000) < expit(slope * rows["x"])) * 1
    outcome = check(
        None, rows, "y", include=["x"] if trusted else None, model_inputs_only=False, **QUICK
    )
    assert outcome.verdict == verdict
    assert ("'x' may be recorded after the outcome" in outcome.reason) == (verdict != "fail")


@pytest.mark.parametrize(("shift", "verdict"), [(0, "inconclusive"), (1.5, "fail")])
def test_events_that_are_reported_sooner(shift, verdict):
    rng = np.random.default_rng(0)
    x, age = rng.normal(size=12_000), rng.integers(60, size=12_000)
    rows = pd.DataFrame(
        {"x": x, "p": expit(x - 1), "y": 1 * (rng.random(12_000) < expit(x - 1 + shift))}
    )
    rows["date"] = pd.Timestamp("2025-03-01") - pd.to_timedelta(age, "D")
    outcome = check(None, rows[(age > 30) | (rows["y"] == 1)], "y", time=False, **QUICK)
    assert outcome.verdict == verdict
    assert ("old enough" in outcome.reason) == (verdict != "fail")


def test_rows_of_an_unknown_class_stop_a_pass_and_missing_labels_do_not():
    rows = logged(1, 10_000)
    for label, verdict in ((2, "inconclusive"), (np.nan, "pass")):
        changed = rows.assign(y=rows["y"].mask(rows["d"] > 1.3, label))
        outcome = check(None, changed, "y", drop_bad_labels=True, **QUICK)
        assert (outcome.verdict, "label_list" in outcome.reason) == (verdict, label == 2)


def test_a_first_champion_is_not_promoted_for_want_of_periods():
    rows = scored_table(scenarios.in_time(5, 2000, np.random.default_rng(0), 0.5))
    log_function(lambda X: expit(X["x0"] + 3).to_numpy(), registered_model_name="m")
    outcome = check("models:/m/1", rows.drop(columns="p"), "y", **GATE)
    assert (outcome.verdict, outcome.promoted) == ("inconclusive", False)
    assert "at least 7 periods, or time=False" in outcome.reason


def test_a_shadow_log_is_gated_on_its_columns():
    rows = logged(1, 3000).assign(live=lambda t: 0.5 * t["p"] + 0.25)
    options = {"baseline": "live", "rule": "better", **QUICK}
    outcome = check(None, rows, "y", **options)
    assert (outcome.verdict, "live" in outcome.result.reading) == ("pass", False)
    assert check(scaled(1), rows, "y", baseline="live", rule="better").verdict == "pass"
    rows.to_csv("log.csv", index=False)
    flags = [
        "--data",
        "log.csv",
        "--targets",
        "y",
        "--predictions",
        "live",
        "--baseline",
        "p",
        "--rule",
        "better",
    ]
    assert cli("check", *flags).exit_code == 1
    in_part = check(None, rows.assign(p=rows["p"].where(rows["d"] > 0)), "y", **options)
    assert (in_part.verdict, "pass only the rows" in in_part.reason) == ("inconclusive", True)
    with pytest.raises(GofError, match="Did you mean 'live'"):
        check(None, rows, "y", **{**options, "baseline": "Live"})


def test_a_champion_that_cannot_score_can_be_replaced(store):
    log_function(lambda X: X["gone"], registered_model_name="m")
    log_function(scaled(1), registered_model_name="m")
    store.set_registered_model_alias("m", "champion", "1")
    with pytest.raises(GofError, match=r'baseline models:/m/1 cannot be scored.*rule="fit"'):
        check("models:/m/2", table(4000), "y", **GATE)
    assert check("models:/m/2", table(10_000), "y", **{**GATE, "rule": "fit"}).promoted


def test_a_retry_keeps_the_verdict_of_the_promotion(store):
    for factor in (4, 2, 1):
        log_function(scaled(factor), registered_model_name="m")
    store.set_registered_model_alias("m", "champion", "1")
    step = {"baseline": "models:/m@champion", **GATE}
    verdicts = [check(f"models:/m/{k}", table(2000), "y", **step).verdict for k in (2, 2, 3, 2)]
    assert verdicts == ["pass", "inconclusive", "pass", "fail"]
    assert store.get_model_version("m", "2").tags["gof.verdict"] == "pass"


@pytest.mark.parametrize(
    "change", [{"delta": 0.005}, {"data": table(3000).assign(y=table(3000, seed=1)["y"])}]
)
def test_a_champion_that_fails_another_check_loses_its_pass(store, change):
    log_function(scaled(1.6), registered_model_name="m")
    step = {**GATE, "rule": "fit", "data": table(3000), "targets": "y", "delta": 0.1}
    assert check("models:/m/1", **step).promoted
    assert check("models:/m/1", **step | change).verdict == "fail"
    assert store.get_model_version("m", "1").tags["gof.verdict"] == "fail"


def test_a_comparison_shows_the_best_first_and_says_what_its_p_values_test():
    rows = logged(3, 2000).assign(best=lambda t: scaled(1)(t))
    found = compare(None, rows, "y", prediction_columns=["p", "best"], report=False)
    assert [line.split()[1] for line in str(found).splitlines() if line[:2] in (" 1", " 2")] == [
        "best",
        "p",
    ]
    assert 'tests "the probabilities are exactly right"' in " ".join(str(found).split())
    assert found.table["model"].tolist() == ["p", "best"]


@pytest.mark.slow
def test_a_second_alias_does_not_clear_an_alarm(store):
    log_function(scaled(1), registered_model_name="m")
    rows = table(10_000)
    check("models:/m/1", rows, "y", promote="champion", report=False)
    flipped = table(2000).assign(y=lambda t: 1 - t["y"])
    watch = partial(
        monitor,
        "models:/m@champion",
        targets="y",
        pos_label=1,
        delta=0.02,
        time=False,
        report=False,
    )
    status = watch(flipped)
    assert status.alarm
    assert store.get_run(status.run_id).info.run_name == "ALARM: gof monitor models:/m/1"
    assert check("models:/m/1", rows, "y", promote="eu", report=False).promoted
    assert watch(rows).alarm


def test_a_page_names_its_model_version_and_data(store):
    log_function(scaled(1), registered_model_name="m")
    store.set_registered_model_alias("m", "champion", "1")
    data = mlflow.data.from_pandas(table(300).rename(columns=str), targets="y", name="week <12>")
    checked = check("models:/m@champion", data).run_id
    mlflow.models.evaluate("models:/m@champion", data, model_type="classifier", evaluators="gof")
    evaluated = mlflow.last_active_run().info.run_id
    for run_id, alias in ((checked, " (models:/m@champion)"), (evaluated, "")):
        page = mlflow.artifacts.load_text(f"runs:/{run_id}/gof_report.html")
        for fact in ("<dd>m</dd>", f"<dd>1{alias}</dd>", "<dd>week &lt;12&gt; (digest "):
            assert fact in page


def test_the_recorded_schema_is_that_of_the_whole_table():
    rows = table(500).assign(late_gap=[*[1.0] * 499, np.nan], late=[*[None] * 400, *["a"] * 100])
    whole = mlflow.data.from_pandas(rows, targets="y")
    assert Table.of(rows, "y").dataset.to_dict()["schema"] == whole.to_dict()["schema"]

"""The jobs on a Spark table, against the same jobs on its rows in memory."""

import doctest
import warnings

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import mlflow_gof
from benchmarks import scenarios
from mlflow_gof import GofWarning, check, compare, monitor, repair

from ..helpers import log_function, monitor_as_in_0_5, scaled, scored_table, table

pytestmark = [pytest.mark.spark, pytest.mark.usefixtures("store")]


def logged(factor, **settings):
    return log_function(lambda X: expit(factor * (X["a"] + X["b"] / 2 - X["c"] / 2)), **settings)


def test_check_promotes_against_a_baseline_and_leaves_out_a_leak(spark, store):
    logged(3, registered_model_name="m"), logged(1, registered_model_name="m")
    store.set_registered_model_alias("m", "champion", "1")
    local = table(12_000).assign(refund=lambda t: t["y"] * (1 + t["d"].abs()))
    data, options = spark.createDataFrame(local), {"report": False, "promote": "champion"}
    with pytest.warns(GofWarning, match="'refund' gives the label away"):
        outcome = check("models:/m/2", data, "y", baseline="models:/m@champion", **options)
    assert (outcome.verdict, outcome.previous_version) == ("pass", "1")
    assert (outcome.result.n_rows, outcome.delta) == (12_000, 0.04)
    assert store.get_run(outcome.run_id).data.tags["gof.verdict"] == "pass"
    assert check("models:/m/1", data.drop("refund"), "y", **options).verdict == "fail"
    assert not spark.sparkContext._jsc.getPersistentRDDs()


def test_compare_gives_the_local_scores_and_margins(spark):
    local = table(4000).assign(w=np.arange(4000) % 3, customer=np.arange(4000) // 4)
    local = local.assign(p=expit(local["a"]).mask(local.index < 30))
    models = [logged(1), logged(2), "runs:/nothing/m"]
    options = {"groups": "customer", "sample_weights": "w", "prediction_columns": ["p"]}
    with pytest.warns(GofWarning, match="30 rows"):
        there, here = (
            compare(models, data, "y", report=False, **options)
            for data in (spark.createDataFrame(local), local)
        )
    assert there.best == here.best == models[0]
    for name in ("accuracy", "log_loss", "brier", "brier_gap", "brier_gap_margin"):
        assert list(there.table[name]) == pytest.approx(list(here.table[name]), 0.01, nan_ok=True)
    assert there.results[0].n_rows == here.results[0].n_rows


def test_segments_and_a_scaled_tolerance_use_every_row(spark):
    local = scored_table(scenarios.regions(2.5, -3)(20_000, np.random.default_rng(0)))
    local = local.astype({"region": int})
    options = {"predictions": "p", "segments": "region"}
    there, here = (check(None, d, "y", **options) for d in (spark.createDataFrame(local), local))
    assert there.verdict == here.verdict == "fail"
    assert there.delta == pytest.approx(here.delta)
    for name in ("value", "n_rows", "delta", "reject"):
        assert list(there.result.segments[name]) == pytest.approx(list(here.result.segments[name]))


@pytest.mark.parametrize(("slope", "verdict"), [(0, "pass"), (1.2, "fail")])
def test_an_event_too_rare_for_a_plain_sample(spark, monkeypatch, slope, verdict):
    monkeypatch.setattr("mlflow_gof.distributed.table.SAMPLE_ROWS", 4000)  # about 4 events
    sample = scenarios.rare_and_missed(slope)(400_000, np.random.default_rng(0))
    local = scored_table(sample).assign(refund=5.0 * sample.y, shop=np.arange(400_000) % 3)
    data = spark.createDataFrame(local)
    with pytest.warns(GofWarning, match="'refund' gives the label away"):
        outcome = check(None, data, "y", predictions="p", segments="shop", include="x3")
    assert outcome.verdict == verdict
    assert outcome.result.misfit_features[:1] == (["x3"] if slope else [])
    assert (outcome.result.exact_p_value < 0.001) == bool(slope)


def test_a_top_label(spark):
    def top(X):
        proba = softmax(3 * X[["a", "b", "c"]].to_numpy(), axis=1)
        return {"label": proba.argmax(axis=1), "score": proba.max(axis=1)}

    local, options = table(4000, 3), {"output": "top_label", "report": False}
    there, here = (check(top, d, "y", **options) for d in (spark.createDataFrame(local), local))
    assert there.result.totals.observed == pytest.approx(here.result.totals.observed)
    assert there.result.statistic == pytest.approx(here.result.statistic, abs=0.02)


def test_a_monitor_pairs_rows_at_random_and_knows_a_repartitioned_retry(spark):
    uri, first = logged(1), spark.createDataFrame(table(6000))
    status = monitor(uri, first.orderBy("y"), "y", delta=0.02, time=False, report=False)
    assert (status.alarm, status.result.n_rows) == (False, 6000)
    again = first.repartition(5).select(*reversed(first.columns))
    assert monitor(uri, again, "y").duplicate
    other = monitor(
        uri, again, "y", series="another", features=[*"abcd"], delta=0.02, time=False, report=False
    )
    assert other.log10_evidence == pytest.approx(status.log10_evidence)
    small = table(300, seed=1)
    assert monitor(uri, spark.createDataFrame(small), "y", report=False).n_batches == 2
    assert monitor(uri, small, "y").duplicate
    drifted = spark.createDataFrame(table(6000, seed=2).assign(a=lambda t: -t["a"]))
    with pytest.warns(GofWarning, match="in another order"):
        assert monitor(uri, drifted, "y", report=False).alarm


def test_a_dead_input_alarms_with_and_without_labels(spark):
    uri, dead = logged(1), spark.createDataFrame(table(6000, seed=1).assign(a=0.0))
    for series, batch, targets in (("with", dead, "y"), ("without", dead.drop("y"), None)):
        options = {"series": series, "report": False}
        assert not monitor(uri, spark.createDataFrame(table(6000)), "y", **options).alarm
        assert monitor(uri, batch, targets, **options).cause == "input"


def test_repair_says_that_it_learned_from_a_sample(spark):
    local = table(6000)
    outcome = repair(logged(3), spark.createDataFrame(local), "y")
    assert "a random sample of the table's 6,000 rows" in outcome.reason
    assert len(mlflow.pyfunc.load_model(outcome.model_uri).predict(local)) == 6000


def test_a_few_identical_rows_and_many_partitions(spark):
    local = table(3000).assign(p=0.5).iloc[np.r_[:3000, [7] * 10]]
    options = {"targets": "y", "predictions": "p", "report": False}
    data = spark.createDataFrame(local)
    few, many = (
        mlflow_gof.spark.evaluate(None, d, **options) for d in (data, data.repartition(40))
    )
    assert few.metrics["gof_n_rows"] == 3010
    assert many.metrics == pytest.approx(few.metrics, abs=1e-9)


def days(error=lambda X: 0.0):
    return scored_table(scenarios.in_time(40, 200, np.random.default_rng(0), 0.6, 0, error))


def test_time_is_found_and_gives_the_local_error(spark):
    local, options = days(), {"predictions": "p", "report": False, "segments": ["x2"]}
    here = check(None, local, "y", **options)
    there = check(None, spark.createDataFrame(local).repartition(3), "y", **options)
    assert (there.result.time, there.verdict) == ("date", here.verdict)
    errors = [outcome.result.totals.residuals[1].standard_error for outcome in (here, there)]
    assert errors[1] == pytest.approx(errors[0])
    wrong = spark.createDataFrame(days(lambda X: 1.2 * X[:, 2]))
    assert check(None, wrong, "y", include="x2", **options).verdict == "fail"
    options |= {"delta": 0.02, "time": "date"}
    assert monitor(None, wrong, "y", series="wrong", **options).alarm
    assert not monitor(None, spark.createDataFrame(local), "y", series="right", **options).alarm


@pytest.mark.parametrize("effect_sd", [0, 0.15])
def test_a_period_effect_too_faint_for_the_sample_is_found_in_the_whole_table(spark, effect_sd):
    local = scored_table(scenarios.in_time(40, 2000, np.random.default_rng(0), effect_sd, 0))
    result = check(None, spark.createDataFrame(local), "y", predictions="p", report=False).result
    assert (result.time, result.exact_p_value is None) == (
        "date" if effect_sd else None,
        effect_sd > 0,
    )


def test_the_better_rule_gives_the_local_reason(spark):
    local = days().assign(shop=lambda t: np.where(np.arange(len(t)) % 10, "north", "south"))

    def candidate(X):
        return np.where(X["shop"] == "south", 1 / (1 + np.exp(-X["x2"])), X["p"])

    options = {"rule": "better", "segments": ["shop"], "report": False}
    here, there = (
        check(candidate, data, "y", baseline=lambda X: 0.3 + X["p"] / 4, **options)
        for data in (local, spark.createDataFrame(local))
    )
    assert (there.verdict, "`shop = south`" in there.reason) == ("fail", True)
    assert there.reason.partition("The fit")[0] == here.reason.partition("The fit")[0]


def test_a_rare_class_is_held_to_its_own_scale(spark):
    sample = scenarios.rare_among_common("never")(8000, np.random.default_rng(0))
    data = spark.createDataFrame(scored_table(sample))
    assert "rare class `2`" in check(None, data, "y", predictions="p", report=False).reason
    assert monitor_as_in_0_5(None, data, "y", predictions="p", series="s", report=False).alarm


def test_a_retry_from_pandas_is_a_duplicate(spark):
    local = days()[:4000].assign(tags=[[1.5, 2.0]] * 4000, note=["a", None] * 2000, ok=True)
    options = {"predictions": "p", "series": "s", "report": False}
    monitor(None, spark.createDataFrame(local), "y", **options)
    assert monitor(None, local[::-1], "y", **options).duplicate


@pytest.mark.parametrize("most_cases", [10**6, 20_000])
def test_a_large_table_of_counts(spark, monkeypatch, most_cases):
    monkeypatch.setattr("mlflow_gof.distributed.counts._MOST_CASES", most_cases)
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"p": rng.uniform(0.05, 0.3, 1200), "n": 30})
    cells["y"] = rng.binomial(30, 1.6 * cells["p"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlflow_gof.GofWarning)
        outcome = check(None, spark.createDataFrame(cells), "y", predictions="p", trials="n")
    is_thinned = any("thinned" in warning for warning in outcome.result.warnings)
    assert (outcome.verdict, is_thinned) == ("fail", most_cases < 36_000)
    assert outcome.result.n_rows == pytest.approx(min(36_000, most_cases), rel=0.02 * is_thinned)
    assert outcome.result.totals.rare_share == pytest.approx(cells["y"].mean() / 30, rel=0.03)


@pytest.mark.parametrize("n_rows", [1000, 4000])
def test_a_table_that_changes_between_passes_is_cached_or_refused(
    spark, tmp_path, monkeypatch, n_rows
):
    from pyspark.sql import functions as F

    days()[:n_rows].drop(columns="date").to_parquet(tmp_path / "rows.parquet")
    data = spark.read.parquet(str(tmp_path / "rows.parquet"))
    data, options = data.withColumn("at", F.current_timestamp()), {"time": False, "report": False}
    assert check(None, data, "y", predictions="p", **options).result.n_rows == n_rows
    monkeypatch.setattr("mlflow_gof.distributed.table.cached", lambda table, caches: table)
    with pytest.raises(mlflow_gof.GofError, match="gave other rows when it was read again"):
        check(None, data, "y", predictions="p", **options)


def test_models_keep_their_own_modules_on_the_executors(spark):
    from ..models.test_isolation import with_module

    local, uris = table(2500), [with_module("right", 1), with_module("wrong", 3)]
    data = spark.createDataFrame(local).coalesce(1)
    scores = compare(uris, data, "y", report=False, n_folds=2).table["brier"]
    expected = [((scaled(factor)(local) - local["y"]) ** 2).mean() for factor in (1, 3)]
    assert scores.tolist() == pytest.approx(expected)
    with pytest.raises(mlflow_gof.GofError, match="env_manager cannot be used on Spark"):
        check(uris[0], data, "y", env_manager="uv")


def test_adapt_learns_what_it_learns_in_memory(spark):
    uri, local, predicted = logged(3), table(1400), []  # all fit the driver's sample
    for name, data in (("there", spark.createDataFrame(local)), ("here", local)):
        assert mlflow_gof.adapt(uri, data, "y", registered_model_name=name).held_back
        assert mlflow_gof.adapt(uri, data, "y", registered_model_name=name).duplicate
        confirming = table(1400, seed=1)
        confirming = confirming if data is local else spark.createDataFrame(confirming)
        outcome = mlflow_gof.adapt(uri, confirming, "y", registered_model_name=name)
        adapted = mlflow.pyfunc.load_model(outcome.model_uri)
        predicted.append(adapted.predict(local.drop(columns="y")).to_numpy()[:, 1])
    assert predicted[0] == pytest.approx(predicted[1], abs=0.01)
    larger = mlflow_gof.adapt(
        uri, spark.createDataFrame(table(6000)), "y", registered_model_name="m"
    )
    assert "of the batch's 6,000 rows" in larger.reason
    assert np.abs(predicted[0] - expit(local["a"] + local["b"] / 2 - local["c"] / 2)).mean() < 0.05


def test_the_example_in_the_docstring(spark):
    (example,) = doctest.DocTestFinder().find(mlflow_gof.spark.evaluate)
    assert doctest.DocTestRunner().run(example) == (0, 4)

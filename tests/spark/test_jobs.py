"""The jobs on a Spark table, against the same jobs on its rows in memory."""

import mlflow
import numpy as np
import pytest
from scipy.special import expit, softmax

import mlflow_gof
from benchmarks import scenarios
from mlflow_gof import GofWarning, check, compare, monitor, repair

from ..helpers import log_function, scored_table, table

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
    assert (outcome.result.n_rows, outcome.delta) == (12_000, 0.02)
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
    monkeypatch.setattr("mlflow_gof.spark.table.SAMPLE_ROWS", 4000)  # about 4 events
    sample = scenarios.rare_and_missed(slope)(400_000, np.random.default_rng(0))
    local = scored_table(sample).assign(refund=5.0 * sample.y, shop=np.arange(400_000) % 3)
    with pytest.warns(GofWarning, match="'refund' gives the label away"):
        outcome = check(None, spark.createDataFrame(local), "y", predictions="p", segments="shop")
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
    status = monitor(uri, first.orderBy("y"), "y", report=False)
    assert (status.alarm, status.result.n_rows) == (False, 6000)
    again = first.repartition(5).select(*reversed(first.columns))
    assert monitor(uri, again, "y").duplicate
    other = monitor(uri, again, "y", series="another", features=[*"abcd"], report=False)
    assert other.log10_evidence == pytest.approx(status.log10_evidence)
    small = table(300, seed=1)
    assert monitor(uri, spark.createDataFrame(small), "y", report=False).n_batches == 2
    assert monitor(uri, small, "y").duplicate
    drifted = spark.createDataFrame(table(6000, seed=2).assign(a=lambda t: -t["a"]))
    assert monitor(uri, drifted, "y", report=False).alarm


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

"""References and training rows on Spark, against the same jobs in memory."""

import os
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mlflow_gof import GofError, GofWarning, check, compare, monitor
from mlflow_gof.config import Options
from mlflow_gof.holdout.references import SMOOTHED, TRAINED
from mlflow_gof.jobs.tables import open_table
from mlflow_gof.tracking.sources import ModelSource

from ..helpers import COLUMNS, log_function, table

pytestmark = [pytest.mark.spark, pytest.mark.usefixtures("store")]


def with_noise(size):
    """A lambda, which is pickled by value, since the executors cannot import the tests."""
    return lambda X: expit(X["a"] + X["b"] / 2 - X["c"] / 2 + size * np.sin(997 * X["d"]))


# The noise is too fine for a distinguisher to learn from labels.
truth, noisy = with_noise(0), with_noise(1)


def logs_by_name(rows):
    """Return each reference's sums of log probabilities, by the label, over every row."""
    return rows.summed(
        lambda part: {
            r.name: np.bincount(part.labels, r.log_proba[:, 1], 2) for r in part.references
        }
    )


def test_every_kind_of_reference_reaches_every_row(spark):
    from pyspark.ml import Pipeline
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import VectorAssembler

    training, local = table(1000, seed=1), table(4000)
    local = local.assign(q=expit(local["a"]).mask(local.index < 40), no=expit(-local["b"]))
    local = local.assign(yes=1 - local["no"])
    stages = [VectorAssembler(inputCols=["a", "c"], outputCol="x"), LogisticRegression()]
    stages[1].setParams(featuresCol="x", labelCol="y", maxIter=5)
    pipeline = Pipeline(stages=stages).fit(spark.createDataFrame(training))
    fit = pipeline.stages[1]
    twin = expit(local[["a", "c"]] @ fit.coefficients.toArray() + fit.intercept).to_numpy()
    named = {"uri": log_function(truth), "column": "q", "columns": ["no", "yes"]}

    def run(data, ml):
        options = Options.parse({"references": {**named, "ml": ml}, "training_data": training})
        with open_table(data, "y", options) as opened:
            rows = opened.with_model(ModelSource(noisy), options)
            return logs_by_name(rows), [w for w in rows.sample.warnings if "reference" in w]

    there, warned = run(spark.createDataFrame(local), pipeline)
    here, expected = run(local, twin)
    assert list(there) == list(here) == [TRAINED, "uri", "column", "columns", "ml"]
    for name in here:
        assert there[name] == pytest.approx(here[name], 1e-4)
    assert warned == expected
    assert "column has no prediction for 40 rows" in warned[0]


def test_a_fail_rests_on_another_version_as_in_memory(spark):
    local, models = table(5000), [log_function(noisy), log_function(truth)]
    there, here = (
        compare(models, data, "y", references=models[1:], report=False).results[0]
        for data in (spark.createDataFrame(local), local)
    )
    assert list(there.references) == list(here.references) == [SMOOTHED, models[1]]
    assert there.delta_min == pytest.approx(here.delta_min, abs=0.012)
    assert there.delta_min > 0.03


def test_a_retest_goes_without_the_references_that_take_its_columns(spark):
    local = table(4000).assign(y=lambda t: t["y"] * (t.index % 8 == 0))  # rare, so it is enriched
    references = {
        "on d": log_function(lambda X: expit(X["d"]), input_example=local[["d"]][:2]),
        "on a": log_function(lambda X: expit(X["a"]), input_example=local[["a"]][:2]),
    }
    options = Options.parse({"references": references})

    def count(scored, rows, is_split):
        return {(k, r.name): len(r.log_proba) for k, r in enumerate(rows.references)}

    with open_table(spark.createDataFrame(local), "y", options) as opened:
        rows = opened.with_model(ModelSource(noisy), options)
        fewer = rows.sample.without_columns(["d"])
        assert [r.name for r in rows.enriched(fewer).references] == ["on a"]
        *folds, _ = rows.run_algorithms(fewer, options, count)
    assert all(list(fold.sums) == [(0, SMOOTHED), (1, "on a")] for fold in folds)
    assert sum(fold.sums[1, "on a"] for fold in folds) == 4000


def test_a_reference_that_fails_off_the_driver_fails_no_job(spark):
    data, driver, lock = spark.createDataFrame(table(3000)), os.getpid(), threading.Lock()

    def on_driver(X):
        if os.getpid() != driver:
            raise ImportError("not installed here")
        return truth(X)

    def unpicklable(X):
        with lock:
            return expit(X["a"])

    with pytest.warns(GofWarning) as caught:
        outcome = monitor(noisy, data, "y", series="s", references=[on_driver, unpicklable])
    said = " ".join(str(warning.message) for warning in caught)
    assert "on_driver has no prediction for 3,000 rows" in said
    assert "unpicklable was not used, since it cannot run on the executors" in said
    assert outcome.result.n_rows == 3000
    with pytest.raises(GofError, match="a reference cannot be an array"):
        check(noisy, data, "y", references=np.full(3000, 0.5))


def test_a_second_learner_from_a_spark_table(spark):
    training, local = table(6000, seed=1), table(4000)
    there = check(
        noisy, spark.createDataFrame(local), "y", training_data=spark.createDataFrame(training)
    ).result
    here = check(noisy, local, "y", training_data=training, report=False).result
    assert not there.violations
    assert there.second_opinion.brier == pytest.approx(here.second_opinion.brier)
    assert there.second_opinion.gain.mean == pytest.approx(here.second_opinion.gain.mean, 0.2)


def overlap(spark, holdout, training):
    options = Options.parse({"training_data": spark.createDataFrame(training)})
    with open_table(holdout, "y", options) as opened:
        rows = opened.training_rows(opened.rows, options)
        assert len(rows.cases.origin) < 2000
        return rows.overlap_with(opened.cases(opened.rows, options), [0, 1])


def test_a_few_shared_rows_are_found_outside_the_sample(spark):
    training = table(30_000, seed=1)
    holdout = pd.concat([table(500), training[-3:]], ignore_index=True)
    # Each table numbers its own rows, and the holdout was stored in single precision.
    holdout = holdout.astype(dict.fromkeys(COLUMNS, "float32")).reset_index()
    found = overlap(spark, holdout, training.reset_index())
    assert np.flatnonzero(found.in_holdout).tolist() == [500, 501, 502]


def test_rows_that_are_equal_by_chance_are_no_overlap(spark):
    rows = table(31_000).round(1)
    holdout, training = rows[:1000], rows[1000:]
    assert len(holdout.merge(training.drop_duplicates())) > 5
    assert overlap(spark, holdout, training) is None
    assert overlap(spark, rows[800:1800], training).n_rows == pytest.approx(800, abs=20)

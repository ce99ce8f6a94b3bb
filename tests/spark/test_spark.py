"""The Spark path on real PySpark."""

import os
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import mlflow_gof
from benchmarks import scenarios
from mlflow_gof import GofError, GofWarning, gof_test
from mlflow_gof.config import Options
from mlflow_gof.stats.ranks import rank_averaged
from mlflow_gof.stats.readouts import Fold, combine

from ..helpers import COLUMNS, evaluate, log_model, table

pyspark = pytest.importorskip("pyspark", reason='Spark tests need: pip install ".[spark]"')
pytestmark = [pytest.mark.spark, pytest.mark.usefixtures("store")]


@pytest.fixture(scope="module")
def session_on(tmp_path_factory):
    """One session at a time, since a process can have only one."""
    sessions = {}

    def start(master):
        if master not in sessions:
            while sessions:
                sessions.popitem()[1].stop()
            settings = {
                "spark.sql.shuffle.partitions": 2,
                "spark.sql.execution.arrow.maxRecordsPerBatch": 3000,
                "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
                "spark.ui.enabled": False,
                "spark.ui.showConsoleProgress": False,
                "spark.driver.host": "127.0.0.1",
            }
            builder = pyspark.sql.SparkSession.builder.master(master)
            sessions[master] = builder.config(map=settings).getOrCreate()
        return sessions[master]

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_HOME", os.path.dirname(pyspark.__file__))
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        yield start
        for session in sessions.values():
            session.stop()


@pytest.fixture
def spark(session_on):
    return session_on("local[2]")


def run(model, data, **options):
    return mlflow_gof.spark.evaluate(model, data, targets="y", **{"report": False, **options})


def frame(sample):
    return pd.DataFrame(sample.X).add_prefix("x").assign(y=sample.y, p=list(sample.proba))


def fixed_scores():
    class Fixed:
        """Half of the rows tie at 0. Defined in here so that it is pickled by value."""

        def fit(self, X, y, y_synthetic, proba, rng):
            pass

        def score_labels(self, X, proba):
            return np.log(proba) * (X[["x0"]].to_numpy() > 0)

    return Fixed()


@pytest.mark.parametrize("groups", [None, "customer"])
def test_against_the_local_statistics_on_the_same_scores_and_folds(spark, groups):
    from mlflow_gof.spark.tables import keyed

    sample = scenarios.temperature(1.5, 3, 3)(8000, np.random.default_rng(0))
    local = frame(sample).assign(id=range(8000), customer=np.argsort(np.argsort(sample.y)) // 8)
    data = spark.createDataFrame(local)
    metrics = run(
        None, data, predictions="p", key="id", groups=groups, distinguisher=fixed_scores()
    ).metrics

    with_folds, names = keyed(data, "y", "id", Options(groups=groups))
    folds = with_folds.toPandas().rename(columns=names).sort_values("id")["fold"].to_numpy()
    scores = fixed_scores().score_labels(local, sample.proba)
    parts = [
        Fold.from_rows(
            rank_averaged(scores[m], sample.y[m], sample.proba[m]),
            groups and local[groups][m].to_numpy(),
        )
        for m in (folds == k for k in range(5))
    ]
    expected = combine(parts, alpha=0.05, delta=0, fold_correction=True, grouped=bool(groups))
    assert metrics["gof_T"] == pytest.approx(expected.statistic, abs=1e-4)
    assert metrics["gof_standard_error"] == pytest.approx(expected.standard_error, rel=0.002)
    if groups:
        assert local.assign(fold=folds).groupby(groups)["fold"].nunique().max() == 1
        return
    # The sampled readouts use other draws, so they agree only up to that noise.
    here = gof_test(local[["x0"]], sample.y, sample.proba, distinguisher=fixed_scores()).metrics
    for stem in ("gof_cross_", "gof_split_"):
        assert metrics[f"{stem}T"] == pytest.approx(
            expected.statistic, abs=3 * here[f"{stem}standard_error"]
        )
        assert metrics[f"{stem}variance"] == pytest.approx(here[f"{stem}variance"], rel=0.1)


def test_a_table_sorted_by_label_alarms_only_when_mlflow_cuts_it(spark):
    data = spark.createDataFrame(frame(scenarios.correct(3)(24_000, np.random.default_rng(0))))
    ordered = data.orderBy("y")
    whole = run(None, ordered, predictions="p").metrics
    assert (whole["gof_n_rows"], whole["gof_reject"]) == (24_000, 0)
    assert run(None, data.repartition(7), predictions="p").metrics == pytest.approx(whole, abs=1e-9)
    with pytest.warns(GofWarning, match=r"first 10,000 rows.*mlflow_gof\.spark\.evaluate"):
        assert evaluate(None, ordered, "p").metrics["gof_reject"] == 1


def test_a_row_number_in_a_sorted_table_is_not_a_feature(spark):
    local = frame(scenarios.correct(3)(2000, np.random.default_rng(0))).sort_values("y")
    data = spark.createDataFrame(local.assign(id=range(2000)))
    with pytest.warns(GofWarning, match="'id' gives the label away"):
        assert run(None, data, predictions="p").metrics["gof_p_value"] > 0.001


@pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
def test_identical_rows_get_independent_draws(spark):
    # Two distinct rows. With a draw shared between copies, the sampled AUC would be far from 1/2.
    local = pd.DataFrame({"y": (np.arange(6000) < 1800).astype(int), "p": 0.3})
    metrics = run(None, spark.createDataFrame(local), predictions="p").metrics
    assert [metrics[f"gof_{r}T"] for r in ("", "cross_", "split_")] == pytest.approx(
        [0.5] * 3, abs=0.025
    )


def test_a_logged_model_gets_the_evaluators_metrics_and_artifacts(spark, store):
    train, local = table(seed=1), table(4000)
    uri = log_model(mlflow.sklearn, LogisticRegression().fit(train[["b", "c"]], train["y"]))
    local = local.rename(columns={"a": "a.`odd` name"}).assign(shop=["north", None] * 2000)
    with mlflow.start_run() as active:
        result = run(uri, spark.createDataFrame(local), report=True, metric_prefix="s_")
    here = evaluate(uri, local, report=True, metric_prefix="s_")
    assert (set(result.metrics), set(result.artifacts)) == (set(here.metrics), set(here.artifacts))
    assert result.metrics["s_gof_T"] == pytest.approx(here.metrics["s_gof_T"], abs=0.01)
    assert store.get_run(active.info.run_id).data.metrics == pytest.approx(result.metrics)
    assert result.artifacts["s_gof_result"].content["findings"][0]["features"] == ["a.`odd` name"]


def test_a_spark_ml_pipeline_whose_classes_are_in_order_of_frequency(spark, tmp_path):
    from pyspark.ml import Pipeline, classification, feature

    local = table(3000)
    local["y"] = np.where(
        np.random.default_rng(1).random(3000) < expit(2 * local["a"] + 1), "z", "a"
    )
    stages = [
        feature.StringIndexer(inputCol="y", outputCol="label"),
        feature.VectorAssembler(inputCols=COLUMNS, outputCol="features"),
        classification.LogisticRegression(regParam=0.3),
    ]
    data = spark.createDataFrame(local)
    model = Pipeline(stages=stages).fit(data)
    uri = log_model(mlflow.spark, model, dfs_tmpdir=str(tmp_path / "dfs"))
    result = run(uri, data)
    proba = model.transform(data).select("probability").toPandas()["probability"]
    expected = gof_test(local[COLUMNS], local["y"], proba, ["z", "a"])
    assert result.artifacts["gof_result"].content["classes"] == ["z", "a"]
    assert result.metrics["gof_T"] == pytest.approx(expected.statistic, abs=0.01)
    with pytest.raises(GofError, match="model failed while predicting") as raised:
        run(model, data.drop("b"))
    assert "\tat " not in str(raised.value)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"p": np.nan}, {}, "contain NaN in 1 of"),
        ({"p": -0.5}, {}, "are negative"),
        ({"y": 7}, {}, r"1 rows have an unknown label \(7\)"),
        ({"id": 0}, {"key": "id"}, "must be unique"),
        ({}, {"features": ["aa"]}, "Did you mean 'a'"),
        ({}, {"groups": "y"}, "Too few groups"),
    ],
)
def test_bad_input_gets_the_local_errors(spark, change, options, message):
    local = table(200).assign(p=0.4, id=range(200))
    for name, value in change.items():
        local.loc[150, name] = value
    with pytest.raises(GofError, match=message) as raised:
        run(None, spark.createDataFrame(local), predictions="p", **options)
    assert "java" not in str(raised.value).lower()


def test_dropped_labels_and_a_model_that_samples(spark):
    local = table(2000).assign(drawn=np.arange(2000) % 2)
    local.loc[:4, "y"] = 9
    with pytest.warns(GofWarning, match="5 rows"):
        metrics = run(
            None,
            spark.createDataFrame(local),
            predictions="drawn",
            output="sampled",
            classes=[0, 1],
            drop_bad_labels=True,
        ).metrics
    assert (metrics["gof_n_rows"], metrics["gof_n_dropped_rows"], metrics["gof_reject"]) == (
        1995,
        5,
        1,
    )
    assert metrics["gof_T"] == metrics["gof_cross_T"]


def test_the_code_reaches_executors_in_other_processes(session_on):
    driver = os.getpid()

    def model(X):
        import mlflow_gof

        if os.getpid() != driver and ".zip" not in mlflow_gof.__file__:
            raise RuntimeError(f"the executor used {mlflow_gof.__file__}, not the shipped code")
        # Only the executors' answer is overconfident, so a rejection shows that they predicted.
        return expit((1 if os.getpid() == driver else 3) * (X["a"] + 0.5 * X["b"] - 0.5 * X["c"]))

    spark = session_on("local-cluster[2,1,1024]")
    assert (
        run(model, spark.createDataFrame(table(3000)).repartition(4)).metrics["gof_delta_min"]
        > 0.05
    )

"""The Spark path on real PySpark."""

import threading

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import mlflow_gof
from benchmarks import scenarios
from mlflow_gof import GofError, GofWarning, compare, gof_test
from mlflow_gof.core.rank_sum import rank_averaged
from mlflow_gof.core.readouts import Fold, combine
from mlflow_gof.features.encoding import encode_features
from mlflow_gof.stats.units import Units
from mlflow_gof.stats.weights import Weights

from ..helpers import COLUMNS, evaluate, log_function, log_model, table

pytestmark = [pytest.mark.spark, pytest.mark.usefixtures("store")]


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


@pytest.mark.parametrize(
    ("groups", "weights"), [(None, None), ("customer", None), ("customer", "w")]
)
def test_against_the_local_statistics_on_the_same_scores_and_folds(spark, groups, weights):
    from mlflow_gof.distributed.predicting import FOLD, dealt
    from mlflow_gof.distributed.rows import Rows

    sample = scenarios.temperature(1.5, 3, 3)(8000, np.random.default_rng(0))
    local = frame(sample).assign(id=range(8000), customer=np.argsort(np.argsort(sample.y)) // 8)
    local["w"] = 1 + local["id"] % 4
    data = spark.createDataFrame(local)
    options = {"groups": groups, "sample_weights": weights, "distinguisher": fixed_scores()}
    metrics = run(None, data, predictions="p", key="id", features=["x0"], **options).metrics
    sampling = weights and Weights.of(local["w"].to_numpy(), sample.y, 3)

    rows = Rows.of(data).keyed(0, "id", groups, None)
    units = rows.table.toPandas().rename(columns=rows.names).sort_values("id")["unit"]
    folds = dealt(units.to_numpy(), FOLD, 5)
    scores = fixed_scores().score_labels(local, sample.proba)
    parts = [
        Fold.from_rows(
            rank_averaged(scores[m], sample.y[m], sample.proba[m]).weighted(
                sampling and sampling.take(m)
            ),
            Units(groups and local[groups][m].to_numpy()),
        )
        for m in (folds == k for k in range(5))
    ]
    expected = combine(parts, alpha=0.05, delta=0, fold_correction=True, grouped=bool(groups))
    assert metrics["gof_T"] == pytest.approx(expected.statistic, abs=1e-4)
    assert metrics["gof_standard_error"] == pytest.approx(expected.standard_error, rel=0.002)
    here = gof_test(local, sample.y, sample.proba, features=["x0"], **options).metrics
    for name in ("gof_error_min", "gof_default_delta"):
        assert metrics[name] == pytest.approx(here[name], rel=0.002)
    for name in ("gof_calibration_slope", "gof_calibration_intercept", "gof_ece"):
        assert metrics[name] == pytest.approx(here[name], abs=0.01)
    if groups:
        assert local.assign(fold=folds).groupby(groups)["fold"].nunique().max() == 1
        return
    # The sampled readouts use other draws, so they agree only up to that noise.
    for stem in ("gof_cross_", "gof_split_"):
        assert metrics[f"{stem}T"] == pytest.approx(
            expected.statistic, abs=3 * here[f"{stem}standard_error"]
        )
        assert metrics[f"{stem}variance"] == pytest.approx(here[f"{stem}variance"], rel=0.1)


def test_the_advice_rests_on_every_row(spark):
    sample = scenarios.overconfident(20_000, np.random.default_rng(0))
    local = frame(sample)
    theirs = run(None, spark.createDataFrame(local), predictions="p", features=["x0"])
    here = gof_test(local, sample.y, sample.proba, features=["x0"])
    content = theirs.artifacts["gof_result"].content
    assert content["calibration"]["slope"] == pytest.approx(vars(here.calibration.slope), abs=0.01)
    assert content["recalibration_gain"] == pytest.approx(here.gains.recalibration.mean, rel=0.15)
    assert content["advice"].startswith("Recalibrate")
    assert theirs.artifacts["gof_decision_curve"].content["at_least"].any()


def test_a_table_sorted_by_label_is_tested_whole_although_mlflow_cuts_it(spark):
    data = spark.createDataFrame(frame(scenarios.correct(3)(24_000, np.random.default_rng(0))))
    ordered = data.orderBy("y")
    whole = run(None, ordered, predictions="p").metrics
    assert (whole["gof_n_rows"], whole["gof_reject"]) == (24_000, 0)
    assert whole["gof_exact_p_value"] > 0.001
    assert run(None, data.repartition(7), predictions="p").metrics == pytest.approx(whole, abs=1e-9)
    assert evaluate(None, ordered, "p").metrics == pytest.approx(whole, abs=1e-9)
    uri = log_function(lambda rows: rows["p"].to_numpy())
    metrics = evaluate(uri, ordered).metrics
    assert (metrics["gof_n_rows"], metrics["gof_verdict"]) == (24_000, 1)

    lock = threading.Lock()  # which cannot be sent to an executor

    def unshippable(rows):
        with lock:
            return rows["p"].to_numpy()

    with pytest.warns(GofWarning) as caught:
        assert evaluate(unshippable, ordered).metrics["gof_verdict"] == 0
    assert any("first 10,000 rows" in str(warning.message) for warning in caught)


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
    options = {"report": True, "metric_prefix": "s_", "model_inputs_only": False}
    with mlflow.start_run() as active:
        result = run(uri, spark.createDataFrame(local), **options)
    here = evaluate(uri, local, **options)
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
        ({}, {"groups": "shop"}, "Too few groups"),
    ],
)
def test_bad_input_gets_the_local_errors(spark, change, options, message):
    local = table(3000).assign(p=0.4, id=range(3000), shop=np.arange(3000) % 6)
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


def test_spark_xgboost_behind_an_indexer_of_labels(spark):
    from pyspark.ml import Pipeline, feature
    from xgboost.spark import SparkXGBClassifier

    local = table(2000).assign(y=lambda t: np.where((t["y"] == 1) | (t["d"] > 1), "z", "a"))
    stages = [
        feature.StringIndexer(inputCol="y", outputCol="label"),
        feature.VectorAssembler(inputCols=COLUMNS, outputCol="features"),
        SparkXGBClassifier(n_estimators=5, max_depth=2, tracker_host_ip="127.0.0.1"),
    ]
    data = spark.createDataFrame(local)
    model = Pipeline(stages=stages).fit(data)
    content = run(model, data).artifacts["gof_result"].content
    proba = model.transform(data).select("probability").toPandas()["probability"]
    assert content["classes"] == ["z", "a"]
    assert content["statistic"] == pytest.approx(
        gof_test(local[COLUMNS], local["y"], proba, ["z", "a"]).statistic, abs=0.015
    )


TYPES = {
    "tiny": "cast(k as tinyint)",
    "short": "cast(k as smallint)",
    "int_with_gaps": "nullif(cast(k as int), 3)",
    "float": "cast(a as float)",
    "decimal": "cast(a as decimal(9, 2))",
    "text": "concat('level ', k)",
    "varchar": "cast(k as varchar(4))",
    "boolean": "nullif(k, 3) > 1",
    "binary": "cast(cast(k as string) as binary)",
    "date": "date_add(date'2025-01-01', cast(k as int))",
    "timestamp": "timestamp'2025-01-01 23:30:00' + make_dt_interval(k)",
    "timestamp_ntz": "timestamp_ntz'2025-01-01 23:30:00' + make_dt_interval(k)",
    "duration": "make_dt_interval(k)",
    "array": "array(a, b)",
    "map": "map('k', k)",
    "struct": "named_struct('k', k)",
    "null": "null",
}
FOREIGN = {"months": "make_ym_interval(0, k)", "variant": "parse_json(cast(k as string))"}


def test_every_column_type_arrives_as_it_does_from_to_pandas(spark):
    from pyspark.ml.functions import array_to_vector

    from mlflow_gof.distributed.frames import frame_of
    from mlflow_gof.distributed.rows import Rows

    base = spark.createDataFrame(table(2000).assign(k=np.arange(2000) % 5, p=0.5))
    data = base.selectExpr(*(f"{sql} as `{name}`" for name, sql in TYPES.items()), "y", "p")
    rows = Rows.of(data)
    ours, theirs = frame_of(rows.for_arrow().toArrow(), rows.names), data.toPandas()
    theirs["struct"] = [dict(c) if isinstance(c, dict) else c.asDict() for c in theirs["struct"]]
    theirs["binary"] = theirs["binary"].map(bytes)
    assert ours["null"].isna().all()
    for name in TYPES.keys() - {"null"}:
        own, expected = (encode_features(frame[[name]]) for frame in (ours, theirs))
        np.testing.assert_array_equal(own.numbers, expected.numbers, name)
        np.testing.assert_array_equal(own.categories, expected.categories, name)

    every = base.selectExpr("y", "p", *(f"{q} as `{k}`" for k, q in (TYPES | FOREIGN).items()))
    every = every.withColumn("vector", array_to_vector("array"))
    result = run(None, every, predictions="p", model_inputs_only=False)
    assert result.metrics["gof_delta_min"] > 0.05
    assert result.artifacts["gof_result"].content["left_out"] == {"null": "empty"}


def test_timestamps_and_decimals_reach_a_model_as_they_do_locally(spark):
    from xgboost import XGBClassifier

    base = spark.createDataFrame(table(2000).assign(k=np.arange(2000) % 5))
    data = base.selectExpr("y", f"{TYPES['decimal']} as a", f"{TYPES['timestamp']} as t")
    local = data.toPandas()
    booster = XGBClassifier(n_estimators=3).fit(local[["a"]].astype(float), local["y"])
    by_hour = log_function(
        lambda X: expit(X["t"].dt.hour - 23 + X["a"]),
        signature=infer_signature(local[["a", "t"]].astype({"a": float})),
    )
    outcome = compare([log_model(mlflow.xgboost, booster), by_hour], data, "y", report=False)
    chances = [
        booster.predict_proba(local[["a"]].astype(float))[:, 1],
        expit(local["a"].astype(float)),
    ]
    losses = [log_loss(local["y"], p) for p in chances]
    assert list(outcome.table["log_loss"]) == pytest.approx(losses, abs=1e-6)


def test_only_a_plain_scan_of_files_goes_uncached(spark, tmp_path):
    from mlflow_gof.distributed.caching import is_plain_scan

    table().to_parquet(tmp_path / "rows")
    data = spark.read.parquet(str(tmp_path / "rows"))
    assert is_plain_scan(data.select("b", "y"))
    computed = [data.where("a > rand()"), data.selectExpr("current_timestamp() as c", "y")]
    others = [data.limit(9), data.sample(0.5), data.join(data, "a")]
    assert not any(map(is_plain_scan, computed + others))

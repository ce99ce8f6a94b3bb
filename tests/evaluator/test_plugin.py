"""The evaluator against a real SQLite store."""

import json
import subprocess
import sys

import lightgbm
import matplotlib
import matplotlib.pyplot as plt
import mlflow
import numpy as np
import pytest
import xgboost
from mlflow.models import EvaluationResult, MetricThreshold
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import auc
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from mlflow_gof import GofError, gof_test

from ..helpers import COLUMNS, MLFLOW_3, assert_same_numbers, evaluate, log_model, table

pytestmark = pytest.mark.usefixtures("store")
TRAIN, HOLDOUT = table(seed=1), table()
MODEL = LogisticRegression(C=0.005).fit(TRAIN[COLUMNS], TRAIN["y"])
CLASSIFIER = {"targets": "y", "model_type": "classifier"}


@pytest.fixture
def uri(store):
    return log_model(mlflow.sklearn, MODEL, registered_model_name="m")


def direct(model=MODEL, holdout=HOLDOUT, **options):
    return gof_test(
        holdout[COLUMNS], holdout["y"], model.predict_proba(holdout[COLUMNS]), **options
    )


@pytest.mark.parametrize("scheme", ["logged", "runs", "version", "alias"])
def test_each_uri_logs_every_metric_once(store, uri, scheme):
    store.set_registered_model_alias("m", "best", "1")
    run_uri = f"runs:/{mlflow.last_active_run().info.run_id}/model"
    given = {"logged": uri, "runs": run_uri, "version": "models:/m/1", "alias": "models:/m@best"}
    result = evaluate(given[scheme], HOLDOUT)
    run = store.get_run(mlflow.last_active_run().info.run_id)
    assert_same_numbers(result, direct())
    assert run.data.metrics == pytest.approx(result.metrics)
    assert len(store.get_metric_history(run.info.run_id, "gof_T")) == 1
    if MLFLOW_3:
        logged = {m.key: m for m in store.get_logged_model(uri.rpartition("/")[2]).metrics}
        assert logged["gof_T"].value == result.metrics["gof_T"]
        assert logged["gof_T"].dataset_digest == run.inputs.dataset_inputs[0].dataset.digest


def test_metric_names_and_types(uri):
    metrics = evaluate(uri, HOLDOUT).metrics
    six = ["T", "variance", "standard_error", "p_value", "delta_min", "reject"]
    names = {f"gof_{readout}{name}" for readout in ("", "split_", "cross_") for name in six}
    assert set(metrics) == names | {
        "gof_verdict",
        "gof_brier",
        "gof_log_loss",
        "gof_roc_auc",
        "gof_exact_p_value",
        "gof_error_min",
        "gof_recalibration_gain",
        "gof_correction_gain",
        "gof_calibration_slope",
        "gof_calibration_intercept",
        "gof_ece",
        "gof_default_delta",
        "gof_delta_min_ratio",
        "gof_n_rows_ratio",
        "gof_n_rows",
        "gof_n_dropped_rows",
        "gof_n_zero_probability_labels",
    }
    assert all(type(value) is float and np.isfinite(value) for value in metrics.values())


@pytest.mark.parametrize(
    ("evaluators", "config"),
    [
        ("gof", {"delta": 0.02}),
        ("gof", {"gof": {"delta": 0.02}}),
        (
            ["default", "gof"],
            {"gof": {"delta": 0.02}, "default": {"log_model_explainability": False}},
        ),
        (None, {"gof": {"delta": 0.02}}),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_each_way_of_naming_the_evaluator(uri, evaluators, config):
    result = mlflow.evaluate(
        uri, HOLDOUT, **CLASSIFIER, evaluators=evaluators, evaluator_config=config
    )
    assert result.metrics["gof_p_value"] == pytest.approx(direct(delta=0.02).p_value)
    assert ("accuracy_score" in result.metrics) == (evaluators != "gof")


@pytest.mark.parametrize("model", [MODEL, LinearSVC().fit(TRAIN[COLUMNS], TRAIN["y"])], ids=str)
def test_a_call_that_does_not_name_it_is_unchanged(model):
    config = {"log_model_explainability": False, "pos_label": 1}
    uri = log_model(mlflow.sklearn, model)
    result = mlflow.models.evaluate(uri, HOLDOUT, **CLASSIFIER, evaluator_config=config)
    assert "accuracy_score" in result.metrics
    assert not [name for name in [*result.metrics, *result.artifacts] if "gof" in name]


def test_the_entry_point_imports_nothing_heavy():
    code = (
        "import sys, mlflow.models; before = set(sys.modules); import mlflow_gof.evaluator;"
        "print(*sorted(set(sys.modules) - before))"
    )
    added = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert set(added.stdout.split()) == {
        "mlflow_gof",
        "mlflow_gof.errors",
        "mlflow_gof.evaluator",
        "mlflow_gof.mlflow_internals",
    }


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    ("flavor", "model"),
    [
        (mlflow.sklearn, make_pipeline(StandardScaler(), LogisticRegression())),
        (mlflow.xgboost, xgboost.XGBClassifier(n_estimators=5)),
        (mlflow.lightgbm, lightgbm.LGBMClassifier(n_estimators=5, verbose=-1)),
    ],
    ids=["pipeline", "xgboost", "lightgbm"],
)
def test_classifiers_whose_pyfunc_gives_hard_labels(flavor, model, n_classes):
    train, holdout = table(n_classes=n_classes, seed=1), table(n_classes=n_classes)
    model.fit(train[COLUMNS], train["y"])
    result = evaluate(log_model(flavor, model), holdout, training_data=train)
    expected = direct(model, holdout, training_data=(train[COLUMNS], train["y"]))
    assert_same_numbers(result, expected)


def test_artifacts_agree_with_the_metrics_and_survive_save_and_load(store, uri, tmp_path):
    result = evaluate(uri, HOLDOUT, metric_prefix="val_", seed=7, report=True)
    result.save(tmp_path / "saved")
    loaded = EvaluationResult.load(tmp_path / "saved")
    assert loaded.metrics == result.metrics
    curves = loaded.artifacts["val_gof_roc_curve"].content
    areas = {name: auc(curve["fpr"], curve["tpr"]) for name, curve in curves.groupby("curve")}
    stored = json.loads(mlflow.artifacts.load_text(loaded.artifacts["val_gof_result"].uri))
    assert areas.pop("mean") == pytest.approx(result.metrics["val_gof_T"], abs=1e-4)
    assert areas.pop("split") == pytest.approx(result.metrics["val_gof_split_T"], abs=1e-3)
    assert list(areas.values()) == pytest.approx(
        [f["statistic"] for f in stored["folds"]], abs=1e-3
    )
    assert (stored["format_version"], stored["seed"], stored["classes"]) == (1, 7, [0, 1])
    assert loaded.artifacts["val_gof_roc_curve_plot"].content.format == "PNG"


def test_evaluating_twice_in_one_run(store, uri):
    with mlflow.start_run() as run:
        first, second = (evaluate(uri, HOLDOUT, seed=seed) for seed in (1, 2))
    history = store.get_metric_history(run.info.run_id, "gof_T")
    assert {m.value for m in history} == {first.metrics["gof_T"], second.metrics["gof_T"]}
    assert [r.artifacts["gof_result"].content["seed"] for r in (first, second)] == [1, 2]


def test_thresholds(uri):
    result = evaluate(uri, HOLDOUT)
    mlflow.validate_evaluation_results(
        {"gof_delta_min": MetricThreshold(0.4, greater_is_better=False)}, result
    )
    with pytest.raises(mlflow.MlflowException, match="gof_delta_min"):
        mlflow.validate_evaluation_results(
            {"gof_delta_min": MetricThreshold(0.001, greater_is_better=False)}, result
        )


def test_a_named_evaluator_explains_its_problems(uri):
    with pytest.raises(GofError, match="Did you mean 'delta'"):
        evaluate(uri, HOLDOUT, detla=0.02)
    with pytest.raises(GofError, match='Pass model_type="classifier"'):
        mlflow.models.evaluate(
            uri, HOLDOUT, targets="y", model_type="regressor", evaluators=["gof"]
        )
    assert mlflow.last_active_run().info.status == "FAILED"


@pytest.mark.parametrize("distinguisher", ["auto", "logistic", "xgboost"])
def test_fits_are_not_autologged(store, uri, distinguisher):
    flavors = [mlflow.sklearn, mlflow.lightgbm, mlflow.xgboost]
    for flavor in flavors:
        flavor.autolog(log_models=False)
    try:
        with mlflow.start_run() as run:
            evaluate(uri, HOLDOUT, distinguisher=distinguisher)
            direct(distinguisher=distinguisher)
        with mlflow.start_run() as own:
            LogisticRegression().fit(TRAIN[COLUMNS], TRAIN["y"])
    finally:
        for flavor in flavors:
            flavor.autolog(disable=True)
    logged = store.get_run(run.info.run_id).data
    assert not logged.params
    assert all(name.startswith("gof_") for name in logged.metrics)
    assert len(store.search_runs([run.info.experiment_id])) == 3
    assert store.get_run(own.info.run_id).data.params


def test_matplotlib_state_is_left_alone(uri):
    figure = plt.figure()
    with matplotlib.rc_context({"font.size": 31}):
        before = dict(matplotlib.rcParams), plt.get_fignums()
        evaluate(uri, HOLDOUT, report=True)
        assert (dict(matplotlib.rcParams), plt.get_fignums()) == before
    assert plt.gcf() is figure
    assert not figure.axes
    plt.close(figure)

"""The evaluator, the jobs and gof_test make the same holdout of the same model and table."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from mlflow_gof import check, compare, gof_test, monitor

from ..helpers import evaluate, scaled, table

pytestmark = pytest.mark.usefixtures("store")
QUICK = {"report": False, "delta": 0.05, "distinguisher": "logistic"}


def assert_agree(evaluated, checked, direct):
    stored = evaluated.artifacts["gof_result"].content
    assert stored["verdict"] == checked.verdict == direct.verdict
    assert stored["classes"] == checked.result.classes == direct.classes
    for name in ("gof_T", "gof_p_value", "gof_delta_min"):
        assert evaluated.metrics[name] == pytest.approx(direct.metrics[name], abs=1e-9)
        assert checked.result.metrics[name] == pytest.approx(direct.metrics[name], abs=1e-9)


@pytest.mark.parametrize("levels", [["low", "mid", "high"], ["well", "ill"], [3, 1, 2]])
def test_an_ordered_categorical_gives_the_order_of_the_classes(levels):
    def model(rows):
        return softmax(np.outer(rows["x"], np.arange(len(levels))), axis=1)

    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=600)}, index=rng.permutation(600))
    codes = (model(X).cumsum(axis=1) < rng.random((600, 1))).sum(axis=1)
    rows = X.assign(y=pd.Categorical.from_codes(codes, levels, ordered=True))
    direct = gof_test(X, rows["y"], model(X), **QUICK)
    assert direct.classes == levels
    assert_agree(evaluate(model, rows, **QUICK), check(model, rows, "y", **QUICK), direct)


def scored_dataset():
    rows = table(600).assign(p=scaled(2), q=scaled(1))
    return rows, mlflow.data.from_pandas(rows, targets="y", predictions="p")


@pytest.mark.parametrize(
    ("named", "tested", "features"),
    [
        ({}, "p", "abcdq"),
        ({"predictions": "q"}, "q", "abcd"),
        ({"probability_columns": ["p"]}, "p", "abcdq"),
    ],
)
def test_a_datasets_predictions_are_the_default_and_no_feature(named, tested, features):
    rows, dataset = scored_dataset()
    evaluated = mlflow.models.evaluate(
        data=dataset,
        model_type="classifier",
        evaluators=["gof"],
        evaluator_config={"gof": {**QUICK, **named}},
    )
    direct = gof_test(rows[list(features)], rows["y"], rows[tested], **QUICK)
    assert_agree(evaluated, check(None, dataset, **QUICK, **named), direct)


def test_a_datasets_predictions_meet_a_baseline():
    rows, dataset = scored_dataset()
    expected = check(None, rows, "y", predictions="p", baseline="q", **QUICK)
    assert check(None, dataset, baseline="q", **QUICK).reason == expected.reason


def test_a_datasets_predictions_are_compared_and_monitored():
    rows, dataset = scored_dataset()
    expected = compare([scaled(1)], rows, "y", prediction_columns=["p"], **QUICK)
    found = compare([scaled(1), None], dataset, **QUICK)
    assert found.results[1].metrics == expected.results[1].metrics
    status = monitor(None, dataset, series="dataset", **QUICK)
    assert status.result.metrics == (
        monitor(None, rows, "y", predictions="p", series="table", **QUICK).result.metrics
    )


@pytest.mark.parametrize("is_one_hot", [False, True])
def test_the_evaluator_gives_a_model_the_array_that_it_was_given(is_one_hot):
    def model(values):
        assert isinstance(values, np.ndarray)
        return softmax(values[:, :2], axis=1)

    rows = table(400)
    X, y = rows.drop(columns="y").to_numpy(), rows["y"].to_numpy()
    evaluated = mlflow.models.evaluate(
        model,
        X,
        targets=np.eye(2)[y] if is_one_hot else y,
        model_type="classifier",
        evaluators=["gof"],
        evaluator_config={"gof": QUICK},
    )
    assert evaluated.metrics["gof_T"] == gof_test(X, y, model(X), **QUICK).metrics["gof_T"]

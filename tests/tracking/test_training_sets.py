"""Training sets that real autologging recorded are recognised, and no other table is."""

import lightgbm
import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofWarning, check
from mlflow_gof.tracking.training_sets import LabelledTable, is_training_set

from ..helpers import COLUMNS, evaluate, table

pytestmark = pytest.mark.usefixtures("store")
INPUTS = COLUMNS[::-1]
BINARY = {"objective": "binary:logistic"}


def with_more_columns(seed):
    rows = table(600, seed=seed)
    return rows.assign(word=np.where(rows["y"], "yes", "no"), note=1.5)


def awkward(X):
    return X.assign(a=X["a"].where(X["a"] < 1), b=(X["b"] > 0).astype(int).astype("category"))


def trees(**settings):
    return xgboost.XGBClassifier(n_estimators=2, **settings)


def leaves():
    return lightgbm.LGBMClassifier(n_estimators=2, verbose=-1)


FITS = {
    "sklearn frame": lambda X, y: LogisticRegression().fit(X, y),
    "sklearn array": lambda X, y: LogisticRegression().fit(X.to_numpy(), y.to_numpy()),
    "sklearn float32": lambda X, y: LogisticRegression().fit(X.to_numpy("f4"), y.to_numpy("f8")),
    "sklearn sparse": lambda X, y: LogisticRegression().fit(sparse.csr_matrix(X), y.to_numpy()),
    "sklearn words": lambda X, y: LogisticRegression().fit(X.to_numpy(), y.to_numpy(str)),
    "xgboost booster": lambda X, y: xgboost.train(BINARY, xgboost.DMatrix(X, y), 2),
    "xgboost array": lambda X, y: trees().fit(X.to_numpy(), y),
    "xgboost few bins": lambda X, y: trees(max_bin=16).fit(X, y),
    "xgboost awkward": lambda X, y: trees(enable_categorical=True).fit(X, y),
    "lightgbm awkward": lambda X, y: leaves().fit(X, y),
    "lightgbm words": lambda X, y: leaves().fit(X.to_numpy(), y),
}


def autologged(name, X, y):
    flavor = getattr(mlflow, name.split()[0])
    flavor.autolog(log_models=False, silent=True)
    try:
        with mlflow.start_run() as run:
            return FITS[name](X, y), run.info.run_id
    finally:
        flavor.autolog(disable=True)


@pytest.mark.filterwarnings("ignore")  # autologging's own
@pytest.mark.parametrize("name", FITS)
def test_only_the_autologged_table_is_recognised(name):
    trained, fresh = with_more_columns(0), with_more_columns(1)
    if "awkward" in name:
        trained, fresh = awkward(trained), awkward(fresh)
    targets = "word" if "words" in name else "y"
    _, run_id = autologged(name, trained[INPUTS], trained[targets])
    assert is_training_set(LabelledTable(trained, targets, INPUTS, None), run_id)
    assert not is_training_set(LabelledTable(fresh, targets, INPUTS, None), run_id)


@pytest.mark.parametrize(("context", "expected"), [("training", True), ("eval", False)])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_logged_input_is_found_by_the_columns_that_it_names(library, context, expected):
    rows = with_more_columns(0)
    logged = rows[["y", "b", "a"]]
    if library == "polars":
        if not hasattr(mlflow.data, "from_polars"):
            pytest.skip("This MLflow has no polars datasets.")
        logged = pytest.importorskip("polars").from_pandas(logged)
    with mlflow.start_run() as run:
        mlflow.log_input(getattr(mlflow.data, f"from_{library}")(logged), context)
    assert is_training_set(LabelledTable(rows, "y", ["a"], None), run.info.run_id) == expected


@pytest.mark.parametrize(
    "name", ["xgboost few bins", pytest.param("sklearn array", marks=pytest.mark.slow)]
)
def test_check_and_the_evaluator_both_withhold_the_verdict(name):
    rows = table(600)
    model, run_id = autologged(name, rows[COLUMNS], rows["y"])
    with mlflow.start_run(run_id):
        if "xgboost" in name:
            rows = rows.assign(note=1.5)
            logged = mlflow.xgboost.log_model(model, "model", pip_requirements=[])
        else:
            settings = {"pip_requirements": [], "serialization_format": "cloudpickle"}
            logged = mlflow.sklearn.log_model(model, "model", **settings)
    options = {"delta": 0.2, "distinguisher": "logistic"}
    with pytest.warns(GofWarning, match="training set"):
        checked = check(logged.model_uri, rows, "y", report=False, **options)
    with pytest.warns(GofWarning, match="training set"):
        evaluated = evaluate(logged.model_uri, rows, **options)
    assert checked.verdict == evaluated.artifacts["gof_result"].content["verdict"] == "inconclusive"
    assert evaluated.metrics["gof_T"] == checked.result.metrics["gof_T"]


def test_a_frame_that_an_earlier_mlflow_digested_is_found():
    rows = pd.DataFrame({"a": [0.5, 1.5, 2.5], "member": [True, False, True], "y": list("aba")})
    with mlflow.start_run() as run:  # with the digest that MLflow 2.22 gives this frame
        mlflow.log_input(mlflow.data.from_pandas(rows, digest="ee2fd671"), "training")
    assert is_training_set(LabelledTable(rows, "y", ["a"], None), run.info.run_id)

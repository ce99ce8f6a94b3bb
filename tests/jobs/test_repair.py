import json
import subprocess
import sys

import lightgbm
import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks import scenarios
from mlflow_gof import GofError, GofWarning, repair

from ..helpers import COLUMNS, cli, evaluate, log_function, log_model, scaled, table

pytestmark = pytest.mark.usefixtures("store")


def messy(n, seed):
    """Labels follow a product of three signs, which only the trees and the network can learn."""
    rng = np.random.default_rng(seed)
    X = table(n, seed=seed)[COLUMNS].assign(
        shop=pd.Categorical(rng.choice(["north", "south"], n)),
        gaps=np.where(rng.random(n) < 0.2, np.nan, 1.0),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(99, size=n), "D"),
    )
    z = (X["a"] + 2 * np.sign(X["b"] * X["c"]) * np.where(X["shop"] == "north", 1, -0.2)).to_numpy()
    return X.assign(y=np.array(["no", "yes"])[scenarios.draw(X, z, z, rng).y])


@pytest.mark.slow
def test_a_repaired_model_is_better_on_new_rows_and_needs_nothing_but_its_artifacts(tmp_path):
    train, new = messy(500, 1), messy(2000, 2)
    model = LogisticRegression().fit(train[COLUMNS], train["y"])
    source = log_model(mlflow.sklearn, model, signature=infer_signature(train[COLUMNS]))
    with pytest.warns(GofWarning, match="also needs 'shop', which"):
        outcome = repair(source, messy(4000, 0), targets="y", model_inputs_only=False)
    repaired = mlflow.pyfunc.load_model(outcome.model_uri)
    proba = repaired.predict(new.drop(columns="y").astype({"shop": str}))
    assert (
        list(proba.columns) == repaired.metadata.get_output_schema().input_names() == ["no", "yes"]
    )
    assert repaired.metadata.metadata["gof.source_uri"] == source
    assert log_loss(new["y"], proba) == pytest.approx(outcome.after["log_loss"], abs=0.05)
    assert log_loss(new["y"], proba) < 0.9 * log_loss(new["y"], model.predict_proba(new[COLUMNS]))
    before, after = (
        evaluate(m, new, include="shop").metrics["gof_delta_min"]
        for m in (source, outcome.model_uri)
    )
    assert after < before / 2

    folder = mlflow.artifacts.download_artifacts(outcome.model_uri, dst_path=str(tmp_path / "copy"))
    new.drop(columns="y").astype({"shop": str})[:5].to_pickle("rows.pkl")
    (tmp_path / "artifacts").rename(tmp_path / "gone")
    code = (
        "import sys; sys.modules['mlflow_gof'] = None; import mlflow, pandas;"
        "print(mlflow.pyfunc.load_model(sys.argv[1]).predict(pandas.read_pickle('rows.pkl'))['yes'].tolist())"
    )
    served = subprocess.run(
        [sys.executable, "-c", code, folder], capture_output=True, text=True, check=True
    )
    assert json.loads(served.stdout) == pytest.approx(proba["yes"][:5].tolist(), abs=1e-5)


def test_recalibrating_a_registered_multiclass_model_from_the_command_line(store):
    train, data = table(500, 3, seed=1), table(1500, 3)
    model = LogisticRegression(C=0.002).fit(train[COLUMNS], train["y"])
    log_model(mlflow.sklearn, model, registered_model_name="m")
    data.to_csv("data.csv", index=False)
    flags = ["--data", "data.csv", "--targets", "y", "--features", "", "--json"]
    flags += ["--returns", "probabilities"]
    printed = json.loads(
        cli("repair", "--model", "models:/m/1", "--registered-model-name", "m", *flags).stdout
    )
    assert printed["model_uri"] == "models:/m/2"
    assert (
        store.get_run(printed["run_id"]).data.metrics["gof_repair_brier_after"]
        == printed["after"]["brier"]
    )
    proba = mlflow.pyfunc.load_model("models:/m/2").predict(data[COLUMNS])
    assert proba.sum(axis=1).to_numpy() == pytest.approx(1)
    assert (
        log_loss(data["y"], proba) < log_loss(data["y"], model.predict_proba(data[COLUMNS])) - 0.05
    )


@pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
def test_the_repaired_model_takes_the_very_table_that_it_was_trained_on():
    data = messy(600, 0).assign(size=pd.Categorical([3, 1, 2] * 200)).set_axis(range(1800, 0, -3))
    inputs = ["a", "shop", "size"]
    model = lightgbm.LGBMClassifier(n_estimators=150, verbose=-1).fit(
        data[inputs][:200], data["y"][:200]
    )
    data = data.assign(
        day=data["day"].dt.tz_localize("Asia/Tokyo"),
        count=pd.array([1, None, 3] * 200, "Int64"),
        note=pd.array(["x", None] * 300, "string"),
        empty=None,
        mixed=[1, "a"] * 300,
    )[200:]
    outcome = repair(log_model(mlflow.lightgbm, model), data, targets="y")
    repaired = mlflow.pyfunc.load_model(outcome.model_uri)
    proba = repaired.predict(data.drop(columns="y"))
    # The last fit has seen these rows, so it does at least as well as those that had not.
    assert log_loss(data["y"], proba) < outcome.after["log_loss"] < outcome.before["log_loss"]
    assert repaired.predict(data.drop(columns="y")[7:9]).to_numpy() == pytest.approx(
        proba[7:9].to_numpy(), abs=1e-6
    )


def test_a_correct_model_is_declined():
    outcome = repair(log_function(scaled(1)), table(1000), targets="y")
    assert outcome.model_uri is None
    assert str(outcome).startswith("Declined")


def test_what_cannot_be_repaired():
    with pytest.raises(GofError, match="URI of a logged model"):
        repair(scaled(1), table(), targets="y")
    with pytest.raises(GofError, match="minimum is 20"):
        repair(log_function(scaled(1)), table(10), targets="y")


@pytest.mark.slow
@pytest.mark.parametrize("names_its_inputs", [True, False])
def test_a_recalibration_takes_the_originals_inputs_and_no_date(names_its_inputs):
    rows = table(3000)
    model = LogisticRegression(C=1e-3).fit(rows[COLUMNS[:3]], rows["y"])
    uri = log_model(mlflow.sklearn, model) if names_its_inputs else log_function(scaled(3))
    dates = pd.Timestamp("2025-01-01") + pd.to_timedelta(rows.index // 100, "D")
    repaired = mlflow.pyfunc.load_model(repair(uri, rows.assign(date=dates), "y").model_uri)
    new = table(2000, seed=1)
    best = log_loss(new["y"], scaled(1)(new))
    assert log_loss(new["y"], repaired.predict(new[COLUMNS[:3]])) < best + 0.01

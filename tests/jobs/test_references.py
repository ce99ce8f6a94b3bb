"""References and training rows in the evaluator and the jobs."""

import json
import re
import subprocess
import sys
import warnings

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from mlflow_gof import GofWarning, adapt, check, compare, monitor, repair
from mlflow_gof.holdout.references import SMOOTHED, TRAINED
from mlflow_gof.holdout.violations import LEAK

from ..helpers import evaluate, log_function, log_model

pytestmark = pytest.mark.usefixtures("store", "no_exact_test")


def rows(n_rows=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["a", "b", "c"])
    return data.assign(y=(rng.random(n_rows) < expit(data["a"] + data["b"])).astype(int))


def linear(noise=0.0, **slopes):
    """Return a model, with noise that depends on a too finely for a distinguisher to learn."""

    def predict(X):
        logits = sum(slope * X[name] for name, slope in slopes.items())
        return expit(logits + noise * np.sin(1000 * X["a"])).to_numpy()

    return predict


def logged(data, noise=0.0, has_signature=True, registered_model_name=None, **slopes):
    signature = infer_signature(data[list(slopes)]) if has_signature else None
    where = {"registered_model_name": registered_model_name}
    return log_function(linear(noise, **slopes), signature=signature, **where)


def others(result):
    return [name for name in result.references if name != SMOOTHED]


def test_the_evaluator_takes_models_columns_arrays_and_training_rows():
    data = rows().assign(p_old=linear(a=0.9, b=1.1))
    old = logged(data, a=1.1, b=0.9)
    references = {"uri": old, "column": "p_old", "array": linear(a=0.8, b=0.8)(data)}
    config = {"references": references, "training_data": rows(seed=1)}
    result = evaluate(logged(data, 1.5, a=1, b=1), data, **config)
    stored = result.artifacts["gof_result"].content
    assert list(stored["references"]) == [SMOOTHED, TRAINED, "uri", "column", "array"]
    assert stored["verdict"] == "fail"
    assert stored["second_learner_gain"] > 0
    assert len(json.dumps(stored["options"])) < 2000
    assert list(references) == ["uri", "column", "array"]


def test_more_rows_are_not_advised_for_want_of_a_column():
    data, training = rows(), rows(seed=1)
    without_b = {"training_data": training.drop(columns="b"), "report": False}
    with pytest.warns(GofWarning, match="no advice on algorithms, since training_data lacks 'b'"):
        unfair = check(logged(data, a=2.5, b=2.5), data, "y", **without_b).result
    assert "second learner" not in unfair.advice
    omitting = check(logged(data, a=0.85), data, "y", **without_b).result
    assert omitting.leads == ["b"]
    assert omitting.advice.endswith("does not do significantly better.")


def test_a_named_column_is_not_handed_to_a_model_without_a_signature():
    data, training = rows().assign(p_old=linear(a=1, b=1)), rows(seed=1)
    fitted = LogisticRegression().fit(training[["a", "b", "c"]].to_numpy(), training["y"])
    outcome = check(log_model(mlflow.sklearn, fitted), data, "y", references="p_old", report=False)
    assert others(outcome.result) == ["p_old"]


def test_check_learns_from_its_baseline_unless_told_otherwise():
    data = rows()
    old, new = logged(data, a=1, b=1), logged(data, 1.5, a=1, b=1)
    assert others(check(new, data, "y", baseline=old, delta=0.3, report=False).result) == [old]
    assert check(new, data, "y", baseline=old, references=[], report=False).result.references == {}
    failed = check(new, data, "y", baseline=old, report=False).result  # which must stand alone
    assert failed.statistic == check(new, data, "y", report=False).result.statistic


def test_a_column_of_predictions_is_a_reference_only_if_it_is_named():
    data = rows().assign(p_old=linear(a=1, b=1), p_new=linear(1.5, a=1, b=1))
    options = {"predictions": "p_new", "baseline": "p_old", "report": False}
    assert others(check(None, data, "y", **options).result) == []
    assert others(check(None, data, "y", references="p_old", **options).result) == ["p_old"]


@pytest.mark.parametrize(
    ("options", "has_signature"),
    [
        ({"exclude": ["b"]}, True),
        ({"model_inputs_only": True}, True),
        ({"features": ["a"]}, False),
    ],
)
def test_a_default_reference_takes_no_column_that_the_test_may_not_use(options, has_signature):
    data = rows()
    old, new = logged(data, 0, has_signature, a=1, b=1), logged(data, a=0.85)
    result = check(new, data, "y", baseline=old, report=False, **options).result
    assert others(result) == []
    assert result.verdict != "fail"


@pytest.mark.parametrize("has_signature", [True, False])
def test_a_reference_that_takes_a_leak_is_dropped(has_signature):
    data = rows().assign(refund=lambda d: 3.0 * d["y"])
    old, new = logged(data, 0, has_signature, a=1, b=1, refund=0.3), logged(data, a=1, b=1)
    with pytest.warns(GofWarning) as caught:
        result = check(new, data, "y", baseline=old, report=False).result
    assert any("not used, since it takes 'refund'" in str(w.message) for w in caught)
    assert others(result) == []
    assert result.verdict != "fail"


def test_a_retest_without_a_suspect_column_goes_without_the_references_that_take_it():
    data = rows()
    data["late"] = 3.0 * data["y"] - 1.5 + np.random.default_rng(1).normal(size=len(data))
    old, new = logged(data, 2.0, a=1, b=1, late=0.8), logged(data, a=1, b=1)
    with pytest.warns(
        GofWarning, match="it takes 'late', and the verdict is about the model's own"
    ):
        assert check(new, data, "y", references=old, report=False).result.delta_min == 0
    result = check(new, data, "y", references=old, model_inputs_only=False, report=False).result
    assert result.verdict == "inconclusive"
    assert [violation.kind for violation in result.decision.violations] == [LEAK]
    assert others(result) == [old]  # in the first test, whose readouts stand


def test_a_reference_whose_run_logged_these_rows_for_training_is_dropped():
    data = rows()
    with mlflow.start_run():
        mlflow.log_input(mlflow.data.from_pandas(data, targets="y"), context="training")
        fitted = LogisticRegression().fit(data.drop(columns="y"), data["y"])
        kept = {"pip_requirements": [], "serialization_format": "cloudpickle"}
        old = mlflow.sklearn.log_model(fitted, "model", **kept).model_uri
    with pytest.warns(GofWarning, match="it has seen these labels"):
        result = check(linear(a=1, b=1), data, "y", references=old, report=False).result
    assert others(result) == []


@pytest.mark.parametrize("kind", ["unknown", "no files", "raises", "other columns"])
def test_a_reference_that_cannot_be_run_is_dropped(kind, tmp_path):
    data = rows(200)
    reference = {
        "unknown": lambda: "models:/unknown@champion",
        "no files": lambda: str(tmp_path / "nothing"),
        "raises": lambda: lambda X: 1 / 0,
        "other columns": lambda: logged(data.assign(z=1.0), a=1, z=1),
    }[kind]()
    with pytest.warns(GofWarning, match="was not used, since it cannot score"):
        result = check(linear(a=1, b=1), data, "y", references=[reference], report=False).result
    assert others(result) == []


def test_compare_names_a_reference_that_a_fail_rests_on():
    data = rows().assign(p_old=linear(a=1, b=1), p_new=0.5)
    options = {"prediction_columns": ["p_old", "p_new"], "features": [], "report": False}
    outcome = compare(None, data, "y", references="p_old", **options)
    assert [result.rests_on for result in outcome.results] == [(), ("p_old",)]
    assert "The fail draws on `p_old`" in " ".join(str(outcome).split())


@pytest.mark.slow
def test_compare_gives_each_version_the_last_four_others():
    data = rows(300)
    uris = [logged(data, a=1 + k / 10, b=1) for k in range(6)]
    results = list(compare(uris, data, "y", report=False).results)
    assert others(results[0]) == uris[2:]
    assert others(results[5]) == uris[1:5]


def test_the_evidence_of_a_monitor_is_the_same_with_references():
    data = rows()
    logged(data, 1.0, registered_model_name="m", a=1, b=1)
    model = "models:/m/1"
    given = {"references": {"old": linear(a=1, b=1)}, "training_data": rows(seed=9)}
    for seed in (1, 2):
        batch = rows(300, seed)
        plain = monitor(model, batch, "y", series="plain", report=False)
        informed = monitor(model, batch, "y", series="informed", report=False, **given)
        assert informed.log10_evidence == plain.log10_evidence != 0
    assert others(informed.result) == [TRAINED, "old"]


def test_adapt_skips_training_rows_and_uses_no_reference():
    data = rows()
    model, where = logged(data, a=2, b=2), {"registered_model_name": "adapted"}
    with pytest.warns(GofWarning, match="100 of these rows"):
        assert adapt(model, data, "y", training_data=data[:100], **where).model_uri is None
    with pytest.warns(GofWarning, match="references"):
        outcome = adapt(model, data, "y", training_data=rows(seed=1), references=model, **where)
    assert outcome.model_uri


def with_levels(n_rows, seed):
    data = rows(n_rows, seed)
    rng = np.random.default_rng(seed + 100)
    data["shop"], data["size"] = rng.choice(list("pqr"), n_rows), rng.integers(0, 4, n_rows)
    logits = data["a"] + data["b"] + 0.6 * (data["shop"] == "q") - 0.3 * data["size"]
    return data.assign(y=(rng.random(n_rows) < expit(logits)).astype(int))


def repaired_with_training_rows():
    data, training = with_levels(1000, 0).assign(p_old=linear(a=1, b=1)), with_levels(3000, 1)
    levels = pd.CategoricalDtype(["r", "z", "q", "p"])
    training = training.astype({"shop": levels, "size": float, "a": "float32"}).iloc[:, ::-1]
    signature = infer_signature(data.drop(columns=["y", "p_old"]))
    model = log_function(linear(1.2, a=1, b=1), signature=signature)
    options = {"training_data": training, "references": "p_old"}
    with pytest.warns(GofWarning, match="never ships another model"):
        return model, data, options, repair(model, data, "y", **options)


@pytest.mark.slow
def test_a_repair_delivers_the_gain_that_was_promised():
    model, data, options, outcome = repaired_with_training_rows()
    promised = check(model, data, "y", **options).result
    assert "training_data=..." in promised.advice
    fresh = with_levels(20_000, 2)
    loaded = mlflow.pyfunc.load_model(outcome.model_uri)
    assert "p_old" not in loaded.metadata.get_input_schema().input_names()
    after = log_loss(fresh["y"], loaded.predict(fresh.drop(columns="y")))
    gain = log_loss(fresh["y"], linear(1.2, a=1, b=1)(fresh)) - after
    margin = 2 * promised.gains.correction.standard_error
    assert gain == pytest.approx(promised.gains.correction.mean, abs=margin)
    assert gain == pytest.approx(outcome.before["log_loss"] - outcome.after["log_loss"], abs=margin)
    # Only the second learner knows the shops and sizes this well.
    logits = fresh["a"] + fresh["b"] + 0.6 * (fresh["shop"] == "q") - 0.3 * fresh["size"]
    assert after < log_loss(fresh["y"], expit(logits)) + 0.015


SERVE = """
import sys
sys.modules["mlflow_gof"] = None
import mlflow, pandas
rows = pandas.read_pickle("rows.pickle")
mlflow.pyfunc.load_model(sys.argv[1]).predict(rows).to_pickle("served.pickle")
"""


@pytest.mark.slow
def test_a_repair_with_a_second_learner_serves_without_this_package():
    *_, outcome = repaired_with_training_rows()
    fresh = with_levels(50, 2).drop(columns="y")
    fresh.to_pickle("rows.pickle")
    folder = mlflow.artifacts.download_artifacts(outcome.model_uri)
    subprocess.run([sys.executable, "-c", SERVE, folder], check=True)
    expected = mlflow.pyfunc.load_model(outcome.model_uri).predict(fresh)
    pd.testing.assert_frame_equal(pd.read_pickle("served.pickle"), expected)


@pytest.mark.parametrize("shape", ["plain", "segments", "copies"])
def test_the_tolerance_that_a_refusal_names_promotes_a_first_champion(shape):
    data = rows(800).assign(shop=np.arange(800) % 2)
    logged(data, registered_model_name="m", a=3, b=3)
    options = {"rule": "better", "promote": "champion", "report": False}
    options |= {"segments": ["shop"]} if shape == "segments" else {}
    data = pd.concat([data] * 3) if shape == "copies" else data
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*duplicates", GofWarning)
        refused = check("models:/m/1", data, "y", **options)
        assert not refused.promoted
        delta = float(re.search(r"delta=([\d.]+) ", refused.reason)[1])
        assert check("models:/m/1", data, "y", delta=delta, **options).promoted


@pytest.mark.slow
def test_the_options_pass_through_mlflow_beside_its_own_evaluator():
    data = rows(200)
    fitted = LogisticRegression().fit(rows(seed=1)[["a", "b", "c"]], rows(seed=1)["y"])
    training = mlflow.data.from_pandas(rows(seed=1), targets="y")
    config = {"references": linear(a=1, b=1)(data), "training_data": training}
    result = mlflow.models.evaluate(
        log_model(mlflow.sklearn, fitted),
        data,
        targets="y",
        model_type="classifier",
        evaluators=["default", "gof"],
        evaluator_config={"default": {"log_model_explainability": False}, "gof": config},
    )
    stored = result.artifacts["gof_result"].content
    assert list(stored["references"]) == [SMOOTHED, TRAINED, "references[0]"]
    assert "accuracy_score" in result.metrics

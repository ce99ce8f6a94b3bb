"""Fails when MLflow changes something private that the package relies on."""

import mlflow
import pandas as pd
from mlflow.utils import autologging_utils

from mlflow_gof import mlflow_internals

from .helpers import log_model, table


def test_the_evaluate_call_is_visible_from_inside(store):
    seen = []

    def model(inputs):
        seen.append(mlflow_internals.evaluate_arguments())
        return inputs["a"]

    mlflow.models.evaluate(
        model, table(), targets="y", model_type="regressor", evaluators="default"
    )
    assert {"evaluators", "evaluator_config", "data"} <= set(seen[0])
    assert mlflow_internals.evaluate_arguments() == {}


def test_pausing_autologging_nests():
    with mlflow_internals.autologging_paused():
        with mlflow_internals.autologging_paused():
            pass
        assert autologging_utils._AUTOLOGGING_GLOBALLY_DISABLED
    assert not autologging_utils._AUTOLOGGING_GLOBALLY_DISABLED


def test_a_python_model_and_its_context_are_reachable(store):
    class Model(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input: pd.DataFrame, params=None):
            return model_input

    loaded = mlflow.pyfunc.load_model(log_model(mlflow.pyfunc, Model(), model_config={"k": 1}))
    python_model, context = mlflow_internals.python_model_and_context(loaded)
    assert python_model is loaded.unwrap_python_model()
    assert context.model_config == {"k": 1}
    assert not mlflow_internals.is_served(loaded)


def test_an_artifact_keeps_its_content_when_the_file_is_gone(tmp_path):
    path = tmp_path / "a.json"
    path.write_text("[1]")
    artifact = mlflow_internals.loaded_artifact("nowhere/a.json", path)
    path.unlink()
    assert artifact.content == [1]


def test_the_result_under_validation_is_visible_from_a_threshold():
    seen = []

    class Watching(mlflow.models.MetricThreshold):
        @property
        def threshold(self):
            seen.append(mlflow_internals.result_under_validation())
            return 0

    thresholds = {"m": Watching(threshold=0, greater_is_better=True)}
    mlflow.validate_evaluation_results(thresholds, mlflow.models.EvaluationResult({"m": 1}, {}))
    assert seen[-1].metrics == {"m": 1}
    assert mlflow_internals.result_under_validation() is None

"""A job neither writes to MLflow's active model nor changes which model is active."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import mlflow_gof as gof
from mlflow_gof.tracking.results import HAS_LOGGED_MODELS

pytestmark = pytest.mark.skipif(not HAS_LOGGED_MODELS, reason="MLflow 2 has no active model")


@pytest.mark.parametrize("chosen_by", ["call", "variable", "nobody"])
def test_metrics_go_only_to_the_monitored_model(store, monkeypatch, request, chosen_by):
    request.addfinalizer(mlflow.clear_active_model)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=300), "y": rng.integers(2, size=300)})
    fitted = LogisticRegression().fit(rows[["x"]], rows.y)
    logged = mlflow.sklearn.log_model(fitted, name="m", pip_requirements=[])
    other = mlflow.create_external_model(name="other").model_id
    mlflow.clear_active_model()
    if chosen_by == "variable":
        monkeypatch.setenv("MLFLOW_ACTIVE_MODEL_ID", other)
    if chosen_by != "nobody":
        mlflow.set_active_model(model_id=other)

    gof.monitor(logged.model_uri, rows, "y", report=False)

    assert not mlflow.get_logged_model(other).metrics
    names = {metric.key for metric in mlflow.get_logged_model(logged.model_id).metrics}
    assert "gof_verdict" in names
    assert "monitor_alarm" not in names
    assert mlflow.get_active_model_id() == (None if chosen_by == "nobody" else other)

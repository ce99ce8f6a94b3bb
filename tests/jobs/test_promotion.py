"""Promotion when others use the registry too, and under Unity Catalog's rules."""

import re

import mlflow
import pytest
from mlflow.protos.databricks_pb2 import INVALID_PARAMETER_VALUE

from mlflow_gof import GofWarning, check

from ..helpers import log_function, scaled, table

GATE = {"data": table(900), "targets": "y", "delta": 0.1, "report": False}


@pytest.fixture
def registry(store):
    for _ in range(2):
        log_function(scaled(1), registered_model_name="m")
    store.set_registered_model_alias("m", "champion", "1")
    return store


@pytest.mark.parametrize("baseline", ["models:/m@champion", None])
def test_an_alias_that_moved_during_the_check_is_left(registry, baseline):
    def overtaken(X):
        mlflow.MlflowClient().set_registered_model_alias("m", "champion", "2")
        return scaled(1)(X)

    log_function(overtaken, registered_model_name="m")
    with pytest.warns(GofWarning, match="champion moved to version 2"):
        outcome = check("models:/m/3", baseline=baseline, promote="champion", **GATE)
    assert (outcome.verdict, outcome.promoted, outcome.previous_version) == ("pass", False, None)
    assert outcome.reason.startswith("Not promoted")
    assert str(registry.get_model_version_by_alias("m", "champion").version) == "2"
    assert registry.get_model_version("m", "3").tags == {}


def test_a_stand_in_for_unity_catalog(registry, monkeypatch):
    """The real store, with the rules that Unity Catalog documents."""
    client = mlflow.MlflowClient
    set_tag, set_alias = client.set_model_version_tag, client.set_registered_model_alias
    by_alias = client.get_model_version_by_alias

    def strict(self, name, version, key, value):
        if re.search(r"[.,\-=/:]", key):
            raise mlflow.MlflowException(f"Invalid tag key {key}", INVALID_PARAMETER_VALUE)
        set_tag(self, name, version, key, value)

    monkeypatch.setattr(client, "set_model_version_tag", strict)
    monkeypatch.setattr(
        client, "set_registered_model_alias", lambda s, n, a, v: set_alias(s, n, a.lower(), v)
    )
    monkeypatch.setattr(
        client, "get_model_version_by_alias", lambda s, n, a: by_alias(s, n, a.lower())
    )
    registry.set_registered_model_alias("m", "in-use", "1")
    for alias in ("In-Use", "IN-USE"):  # the second is a retry
        outcome = check("models:/m/2", tag=True, promote=alias, **GATE)
        assert (outcome.promoted, outcome.previous_version) == (True, "1")
    tags = registry.get_model_version("m", "2").tags
    assert (tags["gof_verdict"], tags["gof_previous_version_in_use"]) == ("pass", "1")

"""MLflow's real clients for Unity Catalog, with their HTTP requests answered in this process."""

import json
import re
from types import SimpleNamespace

import mlflow
import pytest
import requests

from mlflow_gof import GofError, adapt, check, monitor, repair
from mlflow_gof.tracking.sources import registered_versions, versions_of

from ..helpers import log_function, scaled, table

NAME, ADAPTED = "main.risk.churn", "main.risk.adapted"
MISSING = 404, {"error_code": "NOT_FOUND", "message": "Registered model not found"}
DATA = {"data": table(900), "targets": "y"}


def answer_with(monkeypatch, answer):
    def request(host_creds, endpoint, method, **sent):
        response = requests.Response()
        body = sent.get("params") or sent.get("json") or {}
        response.status_code, content = answer(method, endpoint, body)
        response._content = json.dumps(content).encode()
        return response

    monkeypatch.setattr("mlflow.utils.rest_utils.http_request", request)


@pytest.fixture
def use_registry(store, monkeypatch):
    # MLflow copies the URI to the environment, where resetting it leaves it.
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", mlflow.get_registry_uri())
    yield mlflow.set_registry_uri
    mlflow.set_registry_uri(None)


@pytest.fixture
def open_source(use_registry, monkeypatch, tmp_path):
    models = {}

    def answer(method, endpoint, body):
        path = re.search(r"/models/?([^/]*)(/versions)?/?(\d*)", endpoint)
        name, of_versions, number = path.groups()
        if method == "POST":
            name = "{catalog_name}.{schema_name}.".format(**body) + body.get("model_name", "")
            if "model_name" not in body:
                models.setdefault(name + body["name"], [])
                return 200, body
            number = len(models[name]) + 1
            place = (tmp_path / name / str(number)).as_uri()
            models[name].append({**body, "version": number, "storage_location": place})
            return 200, models[name][-1] | {"status": "READY"}
        if (versions := models.get(name.lower())) is None:
            return MISSING
        if number:
            return 200, versions[int(number) - 1] | {"status": "READY"}
        if of_versions:
            return 200, {"model_versions": versions}
        keys = ("catalog_name", "schema_name", "name")
        return 200, dict(zip(keys, name.lower().split("."), strict=True))

    answer_with(monkeypatch, answer)
    use_registry("uc:http://catalog.invalid")
    log_function(scaled(3), registered_model_name=NAME)
    return f"models:/{NAME}/1"


def test_what_needs_an_alias_or_a_tag_is_refused_before_the_data_is_opened(open_source):
    unread = {"data": object(), "targets": "y"}
    for job, model, keywords, fix in [
        (check, open_source, {"tag": True}, "Leave out tag and promote"),
        (check, open_source, {"promote": "champion"}, "Leave out tag and promote"),
        (check, open_source, {"baseline": f"models:/{NAME}@champion"}, "by its number"),
        (check, f"models:/{NAME}/latest", {}, "by its number"),
        (monitor, open_source, {"tag": True}, "Leave out tag"),
        (adapt, open_source, {"registered_model_name": ADAPTED, "promote": "a"}, "out promote"),
    ]:
        with pytest.raises(GofError, match=f"no aliases, tags.*{fix}"):
            job(model, **unread, **keywords)
    for job in (adapt, repair):
        with pytest.raises(GofError, match=r"CATALOG\.SCHEMA\.MODEL"):
            job(open_source, **unread, registered_model_name="short")


def test_a_numbered_version_is_checked_and_found_in_any_case(open_source):
    assert check(open_source, **DATA, delta=0.02, report=False).verdict == "fail"
    assert [found.version for found in registered_versions(NAME.title())] == ["1"]


@pytest.mark.slow
def test_corrected_versions_are_registered_without_tags(open_source):
    for seed in (1, 2):
        outcome = adapt(open_source, table(900, seed=seed), "y", registered_model_name=ADAPTED)
    assert (outcome.model_uri, outcome.n_batches) == (f"models:/{ADAPTED}/2", 2)
    repaired = repair(open_source, **DATA, registered_model_name="main.risk.repaired")
    assert repaired.model_uri == "models:/main.risk.repaired/1"
    assert monitor(outcome.model_uri, table(900, seed=3), "y").run_id


@pytest.mark.parametrize("name", ["churn", "risk.churn", NAME, "Main.Risk.Churn"])
def test_databricks_finds_the_versions_of_a_short_name(use_registry, monkeypatch, name):
    def answer(method, endpoint, body):
        if endpoint.endswith("/search"):
            versions = [{"name": NAME, "version": number} for number in ("2", "1")]
            return 200, {"model_versions": versions if NAME in body["filter"].lower() else []}
        is_known = body["name"].lower() == NAME
        return (200, {"registered_model": {"name": NAME}}) if is_known else MISSING

    current = SimpleNamespace(collect=lambda: [{"catalog": "main", "schema": "risk"}])
    spark = SimpleNamespace(sql=lambda query: current)
    client = "mlflow.store._unity_catalog.registry.rest_store"
    monkeypatch.setattr(f"{client}._get_active_spark_session", lambda: spark)
    monkeypatch.setattr(f"{client}.get_databricks_host_creds", lambda uri: None)
    monkeypatch.setenv("MLFLOW_ENABLE_UC_NATIVE_MODEL_REGISTRY", "false")
    answer_with(monkeypatch, answer)
    use_registry("databricks-uc")
    assert [found.uri for found in versions_of(name)] == [f"models:/{name}/{k}" for k in (1, 2)]
    assert versions_of("other") == []

"""The overview of the versions that hold an alias."""

import json
import time
from unittest import mock

import mlflow
import numpy as np
import pytest
from mlflow.models import infer_signature
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofError, adapt, check, monitor, status
from mlflow_gof.tracking import holders, runs

from ..helpers import COLUMNS, cli, log_function, log_model, scaled, table

QUICK = {"report": False, "n_folds": 2}
DAY = 86_400


def register(name, factor=1, alias="champion"):
    signature = infer_signature(table()[COLUMNS])
    log_function(scaled(factor), signature=signature, registered_model_name=name)
    client = mlflow.MlflowClient()
    version = client.get_registered_model(name).latest_versions[0].version
    if alias:
        client.set_registered_model_alias(name, alias, version)
    return f"models:/{name}/{version}"


def days_ago(days):
    return mock.patch("mlflow_gof.jobs.monitor.clock", time=lambda: time.time() - days * DAY)


def fill_the_registry():
    uris = {name: register(name) for name in ("good", "dead", "it's <b>", "silent")}
    check(register("bad", 5), table(1500), "y", **QUICK)
    for name in ("good", "dead", "silent"):
        check(uris[name], table(4000), "y", tag=True, **QUICK)
    monitor(uris["good"], table(seed=1), "y", **QUICK)
    monitor(uris["dead"], table(seed=1)[COLUMNS].assign(a=np.nan), tag=True)
    for days in (9, 8, 7):
        with days_ago(days):
            monitor(uris["silent"], table(seed=days), "y", **QUICK)
    register("no alias", alias=None)
    adapt(uris["good"], table(seed=2), "y", registered_model_name="live", promote="serving")


EXPECTED = {
    "dead": "alarm",
    "bad": "failed",
    "silent": "monitor quiet",
    "it's <b>": "never tested",
    "good": "ok",
    "live": "adapted",
}


def test_the_most_urgent_come_first_however_the_runs_are_paged(store, monkeypatch):
    fill_the_registry()
    monkeypatch.setattr(runs, "_PAGE", 1)
    for few, per_version in ((0, 5), (0, 1), (10, 5)):
        monkeypatch.setattr(holders, "_FEW_VERSIONS", few)
        monkeypatch.setattr(holders, "_RUNS_PER_VERSION", per_version)
        rows = status().table.set_index("model")
        assert list(rows["state"].items()) == list(EXPECTED.items())
        for _ in range(3):  # which pushes the others' checks out of the first search
            check("models:/bad/1", table(1500), "y", **QUICK)
    assert list(rows.loc["dead", ["gate", "fit", "cause"]]) == ["pass", "pass", "input"]
    assert rows.loc["silent", "batch_age_days"] == pytest.approx(7, abs=0.1)
    assert mlflow.get_run(rows.loc["dead", "link"][6:]).info.run_name.startswith("ALARM: ")
    assert store.get_registered_model("dead").tags == {"gof.status": "alarm (input): champion v1"}
    assert store.get_registered_model("bad").tags == {}
    assert "it&#39;s &lt;b&gt; v1" in status()._repr_html_()

    outcome = cli("status", "--json", "--html", "page.html")
    assert (outcome.exit_code, json.loads(outcome.stdout)["table"][0]["model"]) == (1, "dead")
    outcome = cli("status", "good", "--model", "live")
    assert (outcome.exit_code, "none needs attention" in outcome.stdout) == (0, True)
    with pytest.raises(GofError, match="Cannot find a registered model named 'gone'"):
        status("gone")


def test_a_series_that_was_begun_afresh_replaces_its_alarm_and_a_parallel_one_does_not(store):
    uri, inputs = register("m"), table(seed=1)[COLUMNS]
    assert status().table["state"].tolist() == ["never tested"]
    monitor(uri, inputs)
    monitor(uri, inputs.assign(a=np.nan))
    monitor(uri, inputs, series="mended")
    assert status().table["monitor"].tolist() == ["no alarm"]
    monitor(uri, inputs)
    assert status().table["monitor"].tolist() == ["alarm"]


def test_the_fit_stands_beside_the_gate_also_for_a_check_that_did_not_tag_it(store):
    register("m", 12)
    outcome = check(register("m", 4, None), table(2000), "y", rule="better", promote="champion")
    for _ in range(2):
        (row,) = status().table.itertuples()
        assert (row.version, row.gate, row.fit, row.state) == (
            "2",
            "pass",
            "fail",
            "misfit accepted",
        )
        store.set_tag(outcome.run_id, "gof.fit_verdict", "")
        store.delete_tag(outcome.run_id, "gof.fit_verdict")


def test_an_empty_registry_needs_nothing(store):
    assert (status().needs_attention, str(status())[:26]) == (False, "No version holds an alias.")


@pytest.mark.slow
def test_on_a_server_each_row_links_to_its_run(server):
    outcome = check(register("linked"), table(500), "y", **QUICK)
    (link,) = status("linked").table["link"]
    experiment = mlflow.get_run(outcome.run_id).info.experiment_id
    assert link == f"{server.url}/#/experiments/{experiment}/runs/{outcome.run_id}"


def test_a_cross_validation_on_the_side_does_not_replace_the_gate(store):
    rows = table(4000)
    model = LogisticRegression().fit(rows[COLUMNS], rows["y"])
    log_model(mlflow.sklearn, model, registered_model_name="m")
    assert check("models:/m/1", table(4000, seed=1), "y", promote="champion", **QUICK).promoted
    assert check("models:/m/1", table(200), "y", cv=2, **QUICK).verdict != "pass"
    assert status().table["gate"].tolist() == ["pass"]

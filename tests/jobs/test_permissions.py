"""Jobs on a real server with basic authentication, where all may read and only owners edit."""

import shutil

import mlflow
import numpy as np
import pandas as pd
import pytest
import requests
from sklearn.linear_model import LogisticRegression

import mlflow_gof as gof
from mlflow_gof.table import Table
from mlflow_gof.tracking.results import HAS_LOGGED_MODELS

from ..processes import Server

pytestmark = pytest.mark.xdist_group("permissions")
PASSWORD = "a-password-for-tests"
MODEL = "models:/theirs/1"


def rows(seed, shift=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=400)
    return pd.DataFrame({"x": x, "y": (rng.logistic(size=400) < x + shift).astype(int)})


def sign_in(patch, user):
    patch.setenv("MLFLOW_TRACKING_USERNAME", user)
    patch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)
    patch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")


@pytest.fixture(scope="module")
def guarded_server(empty_database, tmp_path_factory):
    pytest.importorskip("flask_wtf")
    if not HAS_LOGGED_MODELS:
        pytest.skip("MLflow 2 hashes the password for each request, which takes minutes in all")
    folder = tmp_path_factory.mktemp("guarded")
    shutil.copy(empty_database, folder / "mlflow.db")
    (folder / "auth.ini").write_text(
        f"[mlflow]\ndefault_permission = READ\ndatabase_uri = sqlite:///{folder}/auth.db\n"
        f"admin_username = admin\nadmin_password = {PASSWORD}\nauth_cache_ttl_seconds = 600\n"
    )
    store = f"sqlite:///{folder}/mlflow.db"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_AUTH_CONFIG_PATH", str(folder / "auth.ini"))
        patch.setenv("MLFLOW_FLASK_SERVER_SECRET_KEY", "a-key-for-tests")
        patch.setenv("MLFLOW_MODEL_CATALOG_URI", "")
        started = Server(folder, "server", "--app-name", "basic-auth", "--backend-store-uri", store)
    with started:
        with pytest.MonkeyPatch.context() as patch:
            requests.post(
                f"{started.url}/api/2.0/mlflow/users/create",
                json={"username": "reader", "password": PASSWORD},
                auth=("admin", PASSWORD),
                timeout=60,
            ).raise_for_status()
            sign_in(patch, "admin")
            mlflow.set_tracking_uri(started.url)
            mlflow.set_experiment("theirs")
            fitted = LogisticRegression().fit(rows(0)[["x"]], rows(0).y)
            with mlflow.start_run():
                mlflow.sklearn.log_model(
                    fitted, "m", registered_model_name="theirs", pip_requirements=[]
                )
            gof.monitor(MODEL, rows(1), "y", series="theirs", report=False)
        yield started


@pytest.fixture
def server(guarded_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sign_in(monkeypatch, "reader")
    mlflow.set_tracking_uri(guarded_server.url)
    mlflow.set_experiment("mine")
    return mlflow.MlflowClient()


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(Table, "cases", lambda *_, **__: pytest.fail("The work began."))


def test_a_model_that_may_only_be_read_is_checked_and_monitored(server):
    checked = gof.check(MODEL, rows(2), "y", report=False)
    assert "gof_verdict" in server.get_run(checked.run_id).data.metrics
    experiment = server.get_run(checked.run_id).info.experiment_id
    probes = "attributes.run_name = 'another name'"
    assert not server.search_runs([experiment], probes, mlflow.entities.ViewType.ALL)
    assert gof.monitor(MODEL, rows(2), "y", report=False).n_batches == 1


def test_the_first_adapt_creates_its_name_and_the_next_goes_on(server):
    for seed in (2, 3):
        outcome = gof.adapt(MODEL, rows(seed, 0.3), "y", registered_model_name="a", promote="live")
    assert outcome.promoted
    assert str(server.get_model_version_by_alias("a", "live").version) == "2"


@pytest.mark.parametrize(
    ("job", "options"),
    [
        (gof.check, {"tag": True}),
        (gof.check, {"promote": "champion"}),
        (gof.monitor, {"tag": True}),
        (gof.repair, {"registered_model_name": "theirs"}),
    ],
)
def test_a_lack_of_permission_on_the_model_is_found_first(server, no_work, job, options):
    with pytest.raises(gof.GofError, match="needs EDIT on the registered model 'theirs'"):
        job(MODEL, rows(2), "y", **options)


@pytest.mark.parametrize(
    ("job", "options"),
    [
        (gof.check, {}),
        (gof.compare, {}),
        (gof.monitor, {"series": "new"}),
        (gof.repair, {}),
        (gof.adapt, {"registered_model_name": "b"}),
    ],
)
def test_a_lack_of_permission_on_the_experiment_is_found_first(server, no_work, job, options):
    theirs = mlflow.set_experiment("theirs").experiment_id
    with pytest.raises(gof.GofError, match=f"needs EDIT on the experiment with ID {theirs}"):
        job([MODEL] if job is gof.compare else MODEL, rows(2), "y", **options)


def test_a_colleagues_series_needs_permission_on_its_experiment(server, no_work):
    theirs = server.get_experiment_by_name("theirs").experiment_id
    with pytest.raises(gof.GofError, match=f"needs EDIT on the experiment with ID {theirs}"):
        gof.monitor(MODEL, rows(2), "y", series="theirs")

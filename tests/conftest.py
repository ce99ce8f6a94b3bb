import gc
import os
import shutil
import sqlite3

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR"] = "false"
# Tests run side by side, and idle OpenMP threads would spin on the other's core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import mlflow
import pytest
import sqlalchemy
from hypothesis import settings

from .processes import Server

pytest.register_assert_rewrite("tests.helpers")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# Imports and MLflow's tables make millions of objects that last, and each collection walks them.
gc.set_threshold(20_000)


def pytest_configure(config):
    """Another library's new deprecation is for CI to catch, and must not stop a newcomer."""
    if not os.environ.get("CI"):
        kinds = ("DeprecationWarning", "PendingDeprecationWarning", "FutureWarning")
        # After "error", and before the filters that ignore known ones.
        config.getini("filterwarnings")[1:1] = [f"default::{kind}" for kind in kinds]


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "server" in getattr(item, "fixturenames", ()):
            item.add_marker("server")


def pytest_collection_finish():
    gc.collect()
    gc.freeze()


@sqlalchemy.event.listens_for(sqlalchemy.engine.Engine, "connect")
def do_not_wait_for_the_disk(connection, _):
    """Locks and the journal stay. Only a power cut could tell the difference."""
    if isinstance(connection, sqlite3.Connection):
        connection.execute("PRAGMA synchronous = OFF")


@pytest.fixture
def no_exact_test(monkeypatch):
    """For simulations of other readouts. Its redraws have a random stream of their own."""
    monkeypatch.setattr("mlflow_gof.analysis.why_not_exact", lambda holdout: "it is not needed")


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """Creating MLflow's tables takes seconds, so it is done once and the file is copied."""
    folder = tmp_path_factory.mktemp("template")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        client = mlflow.MlflowClient(f"sqlite:///{folder}/mlflow.db")
        client.search_experiments()
    return folder / "mlflow.db"


@pytest.fixture
def store(empty_database, tmp_path, monkeypatch):
    """A real SQLite tracking store and registry of the test's own."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(empty_database, tmp_path / "mlflow.db")
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    mlflow.set_tracking_uri(uri)
    mlflow.create_experiment("test", artifact_location=(tmp_path / "artifacts").as_uri())
    mlflow.set_experiment("test")
    yield mlflow.MlflowClient()
    mlflow.set_tracking_uri(uri)
    while mlflow.active_run():
        mlflow.end_run()


@pytest.fixture(scope="session")
def servers():
    started = []
    yield started
    for server in started:
        server.stop()


@pytest.fixture
def server(servers, empty_database, tmp_path_factory, tmp_path, monkeypatch):
    """Tests share a server until one of them stops it."""
    if not servers or servers[-1].process.poll() is not None:
        folder = tmp_path_factory.mktemp("server")
        shutil.copy(empty_database, folder / "mlflow.db")
        servers.append(
            Server(folder, "server", "--backend-store-uri", f"sqlite:///{folder}/mlflow.db")
        )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    mlflow.set_tracking_uri(servers[-1].url)
    mlflow.set_experiment(tmp_path.name)
    return servers[-1]

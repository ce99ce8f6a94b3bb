"""An alarm tags the model version once."""

import json
import queue
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import mlflow
import pytest
from cryptography.fernet import Fernet

from mlflow_gof import GofError, GofWarning, LoggingError, monitor
from mlflow_gof.tracking.series import Series

from ..helpers import MLFLOW_3, cli, log_function, scaled, table
from ..processes import Server


def add(seed, n_rows=600, **options):
    batch = table(n_rows, seed=seed)
    return monitor(
        "models:/m/1",
        batch,
        "y",
        report=False,
        **{"tag": True, "delta": 0.02, "time": False, **options},
    )


def test_a_model_that_is_no_version_is_refused_before_the_data_is_read(store, tmp_path):
    with pytest.raises(GofError, match="tag=True needs a registered model version"):
        monitor(scaled(1), "no table", "y", series="s", tag=True)
    (tmp_path / "empty.csv").touch()
    flags = ["--data", "empty.csv", "--targets", "y", "--predictions", "p", "--tag"]
    assert "--tag needs a registered model version" in cli("monitor", *flags).output


def test_only_a_call_with_tag_tags_and_a_removed_tag_stays_removed(store):
    log_function(scaled(6), registered_model_name="m")
    status = add(0, tag=False)
    assert (status.alarm, store.get_model_version("m", "1").tags) == (True, {})
    assert status.to_dict()["alarm_in_doubt"] is False
    add(0)
    assert store.get_model_version("m", "1").tags == {"gof.alarm": status.run_id}
    store.delete_model_version_tag("m", "1", "gof.alarm")
    add(0)
    assert store.get_model_version("m", "1").tags == {}


@pytest.mark.slow
def test_an_alarm_that_overlap_could_have_produced_has_another_tag(store):
    log_function(scaled(6), registered_model_name="m")
    rows = table(1000)
    options = {"targets": "y", "report": False, "tag": True, "delta": 0.07, "time": False}
    assert not monitor("models:/m/1", rows[:200], **options).alarm
    with pytest.warns(GofWarning):
        status = monitor("models:/m/1", rows[50:], **options)
    assert store.get_model_version("m", "1").tags == {"gof.alarm_in_doubt": status.run_id}
    assert status.to_dict()["alarm_in_doubt"] is True


@pytest.fixture
def receiver():
    """The address of a webhook receiver on loopback, and a queue of what it is sent."""
    received = queue.Queue()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.put(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["data"])
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as listener:
        threading.Thread(target=listener.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{listener.server_port}", received
        listener.shutdown()


@pytest.mark.slow
@pytest.mark.skipif(not MLFLOW_3, reason="MLflow 2 has no webhooks")
def test_a_webhook_fires_once(receiver, empty_database, tmp_path, monkeypatch):
    address, received = receiver
    monkeypatch.chdir(tmp_path)
    # MLflow's settings for local development. One worker delivers the events in order.
    monkeypatch.setenv("MLFLOW_WEBHOOK_ALLOWED_SCHEMES", "http")
    monkeypatch.setenv("MLFLOW_WEBHOOK_ALLOW_PRIVATE_IPS", "true")
    monkeypatch.setenv("MLFLOW_WEBHOOK_DELIVERY_MAX_WORKERS", "1")
    monkeypatch.setenv("MLFLOW_WEBHOOK_SECRET_ENCRYPTION_KEY", Fernet.generate_key().decode())
    database = shutil.copy(empty_database, tmp_path / "mlflow.db")
    with Server(tmp_path, "server", "--backend-store-uri", f"sqlite:///{database}") as server:
        mlflow.set_tracking_uri(server.url)
        mlflow.set_experiment("webhook")
        client = mlflow.MlflowClient()
        client.create_webhook(name="alarm", url=address, events=["model_version_tag.set"])
        log_function(scaled(6), registered_model_name="m")

        assert not add(0, n_rows=100, delta=0.1).alarm
        assert client.get_model_version("m", "1").tags == {}
        with monkeypatch.context() as patch:  # the job dies just after it has tagged the version
            patch.delattr(Series, "mark_version_tagged")
            with pytest.raises(LoggingError):
                add(1, n_rows=3000, delta=None)
        retry, later, other = (
            add(1, n_rows=3000, delta=None),
            add(2, delta=None),
            add(3, series="other"),
        )
        assert (retry.duplicate, later.alarm, other.alarm) == (True, True, True)
        add(2, delta=None)

        client.set_model_version_tag("m", "1", "last", "event")
        events = [received.get(timeout=60) for _ in range(3)]
    assert [(event["key"], event["value"]) for event in events] == [
        ("gof.alarm", retry.run_id),
        ("gof.alarm", other.run_id),
        ("last", "event"),
    ]

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import mlflow
import numpy as np
import pytest

from mlflow_gof import GofError, GofWarning, LoggingError, monitor
from mlflow_gof.tracking.series import Series, digest

from ..helpers import cli, log_function, scaled, table

EVIDENCE = "gof_monitor_log10_evidence"


def add(model, batch, **options):
    return monitor(model, batch, targets="y", report=False, **options)


@pytest.fixture
def uri(store):
    log_function(scaled(1), registered_model_name="m")
    return "models:/m/1"


def steps(run_id):
    history = mlflow.MlflowClient().get_metric_history(run_id, EVIDENCE)
    return {m.step: m.value for m in sorted(history, key=lambda m: m.timestamp)}


def test_drift_alarms_and_the_alarm_stays_on_in_any_experiment(store, uri):
    statuses = [add(uri, table(600, seed=seed), delta=0.02, time=False) for seed in range(2)]
    store.set_registered_model_alias("m", "live", "1")
    table(600, seed=2).assign(a=lambda t: -t["a"]).to_csv("drifted.csv", index=False)
    flags = ["--data", "drifted.csv", "--targets", "y", "--json", "--experiment", "another"]
    outcome = cli("monitor", "--model", "models:/m@live", *flags)
    later = add(uri, table(600, seed=3))
    assert [status.alarm for status in (*statuses, later)] == [False, False, True]
    assert (outcome.exit_code, later.n_batches, later.run_id) == (1, 4, statuses[0].run_id)
    evidence = [s.log10_evidence for s in statuses] + [json.loads(outcome.stdout)["log10_evidence"]]
    assert steps(later.run_id) == pytest.approx(
        dict(enumerate([*evidence, later.log10_evidence], 1))
    )

    log_function(scaled(1), registered_model_name="m")
    fresh = add("models:/m/2", table(600, seed=3))
    assert (fresh.alarm, fresh.n_batches) == (False, 1)


@pytest.mark.filterwarnings("ignore:.*in another order")
def test_a_retry_is_not_counted_twice(uri):
    batch = table(100).assign(tags=[["x"]] * 100)
    first = add(uri, batch, batch_id="monday")
    for retry in (add(uri, batch.iloc[::-1, ::-1]), add(uri, batch[1:], batch_id="monday")):
        assert (retry.duplicate, retry.n_batches) == (True, 1)
        assert retry.log10_evidence == first.log10_evidence
    assert add(uri, batch.assign(y=1 - batch["y"])).n_batches == 2


def test_new_settings_are_refused_or_start_a_new_series(uri):
    add(uri, table(100))
    for change in ({"delta": 0.05}, {"alpha": 0.1}):
        with pytest.raises(GofError, match=r"began with no delta of yours and alpha=0\.05"):
            add(uri, table(100, seed=1), **change)
    assert add(uri, table(100, seed=1), delta=0.05, series="it's `new`").n_batches == 1
    with pytest.raises(GofError, match="series needs a name"):
        add(scaled(1), table(100))


@pytest.mark.slow
@pytest.mark.parametrize("killed_in", ["add", "chart"])
def test_a_job_killed_midway_loses_nothing(uri, monkeypatch, killed_in):
    for seed in range(3):
        unbroken = add(uri, table(100, seed=seed), series="unbroken")
    add(uri, table(100, seed=0))
    with monkeypatch.context() as patch, pytest.raises(LoggingError):  # noqa: PT012
        patch.delattr(Series, killed_in)
        add(uri, table(100, seed=1))
    add(uri, table(100, seed=1))
    assert steps(add(uri, table(100, seed=2)).run_id) == pytest.approx(steps(unbroken.run_id))


def test_jobs_at_once_lose_no_batch(server):
    all_have_read_the_state = threading.Barrier(3, timeout=60)

    def model(X):
        all_have_read_the_state.wait()
        return scaled(1)(X)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda seed: add(model, table(100, seed=seed), series="race"), range(3)))
    final = add(scaled(1), table(100, seed=3), series="race")
    assert final.n_batches == 4
    assert set(steps(final.run_id)) == {1, 2, 3, 4}


def test_state_in_format_1_is_continued(store):
    record = {
        "position": 0,
        "time": 1.0,
        "content_digest": "c",
        "id_digest": digest("old"),
        "n_rows": 100,
        "log_e": [np.log(200)] * 6,
    }
    tags = {
        "gof.monitor.series": "9181cc02c55cc3160d0d95b46f979364",
        "gof.monitor.settings": '{"format_version": 1, "alpha": 0.05, "delta": 0.02}',
        "gof.monitor.batch.c": json.dumps(record),
    }
    mlflow.start_run(tags=tags)
    mlflow.end_run()
    with pytest.warns(GofWarning, match=r"keeps its fixed tolerance of 0\.02.*a-new-name"):
        status = add(scaled(1), table(99), series="stored", batch_id="old")
    assert (status.alarm, status.duplicate, status.n_batches) == (True, True, 1)
    assert status.log10_evidence == pytest.approx(2)

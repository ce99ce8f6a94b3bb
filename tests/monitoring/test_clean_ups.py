"""What a clean-up has removed for good is noticed."""

import mlflow
import numpy as np
import pandas as pd
import pytest

import mlflow_gof as gof
from mlflow_gof.monitoring.e_process import FRACTIONS
from mlflow_gof.monitoring.state import Batch
from mlflow_gof.tracking import series
from mlflow_gof.tracking.series import Series


def series_of(count, monkeypatch):
    monkeypatch.setattr(series, "LEDGER_BATCHES", 2)
    stored = Series.find("key", 0.05, 0.1).started("series", {})
    for k in range(count):
        stored = stored.add(
            Batch(n_rows=10, log_e=[0.0] * len(FRACTIONS), content_digest=f"d{k}", time=float(k))
        )
    return stored


def collect(store, number):
    """Remove a ledger as ``mlflow gc`` does."""
    experiment = store.get_experiment_by_name("test").experiment_id
    (run,) = store.search_runs([experiment], f"attributes.run_name = 'ledger {number}'")
    store.delete_run(run.info.run_id)
    store._tracking_client.store._hard_delete_run(run.info.run_id)


@pytest.mark.parametrize("numbers", [[3], [2], [1, 2, 3]])
def test_a_lost_ledger_that_is_needed_is_an_error(store, monkeypatch, numbers):
    series_of(7, monkeypatch)
    for number in numbers:
        collect(store, number)
    with pytest.raises(gof.GofError, match=r"evidence .* is missing.*It had not alarmed"):
        Series.find("key", 0.05, 0.1)


def test_an_older_ledger_is_not_needed(store, monkeypatch):
    before = series_of(7, monkeypatch)
    collect(store, 1)
    assert Series.find("key", 0.05, 0.1).state == before.state


def test_a_lost_alarm_is_noticed_in_a_series_of_an_earlier_release(store, monkeypatch):
    stored = series_of(3, monkeypatch)
    stored.mark_alarm()
    stored.chart({"monitor_alarm": [0.0, 0.0, 1.0]})
    store.delete_tag(stored.run_id, "gof.monitor.last_ledger")
    assert Series.find("key", 0.05, 0.1).has_alarmed
    collect(store, 1)
    with pytest.raises(gof.GofError, match="Its alarm was ON"):
        Series.find("key", 0.05, 0.1)


def test_a_removed_learner_is_reported_and_never_requested(store, tmp_path, monkeypatch, caplog):
    def monitor(seed):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({"x": rng.normal(size=300), "p": 0.5, "y": rng.integers(2, size=300)})
        return gof.monitor(None, rows, "y", predictions="p", series="s", delta=0.02, report=False)

    monitor(0)
    (learner,) = tmp_path.rglob("gof_memory.json")
    learner.unlink()
    requested = []
    monkeypatch.setattr(mlflow.MlflowClient, "download_artifacts", lambda *a: requested.append(a))
    assert monitor(1).n_batches == 2
    assert not requested
    assert "learns afresh" in caplog.text

"""A series that lives for years, in a real store."""

import json
from dataclasses import asdict

import mlflow
import numpy as np
import pytest

from mlflow_gof.monitoring.period_sums import PeriodSums
from mlflow_gof.monitoring.state import Batch
from mlflow_gof.tracking import series
from mlflow_gof.tracking.results import set_tags
from mlflow_gof.tracking.series import LEDGER_BATCHES, Series

from ..helpers import log_evidence_path

LOG_E = np.random.default_rng(0).normal(-0.3, 0.3, (5000, 6))


def batch(k):
    return Batch(
        100,
        LOG_E[k].tolist(),
        0.4,
        position=k,
        time=float(k),
        content_digest=f"content{k}",
        id_digest=f"id{k}",
    )


def tags_of(numbers):
    return {f"gof.monitor.batch.content{k}": json.dumps(asdict(batch(k))) for k in numbers}


def found():
    return Series.find("key", 0.05, None)


def tags_read(state):
    return sum(len(run.data.tags) for run in (*state.runs, *state.ledgers))


@pytest.mark.slow
def test_five_thousand_batches_stay_within_the_limit_and_cost_the_same(store):
    state, read = found().started("hourly", {}), []
    for first in range(0, 5000, LEDGER_BATCHES):
        state = state.add(batch(first))
        # The rest of each ledger is written at once, which saves the test minutes.
        run = (state.ledgers or state.runs)[-1]
        set_tags(run.info.run_id, tags_of(range(first + 1, first + LEDGER_BATCHES)))
        state = found()
        read.append(tags_read(state))
    assert state.state.n_batches == 5000
    assert state.state.e_process.log_evidence == pytest.approx(log_evidence_path(list(LOG_E))[-1])
    assert max(read) == read[2] < 1600
    for content, batch_id in [("content7", None), ("content2345", None), ("new", "id2300")]:
        assert state.counted_as(content, batch_id)
    assert not state.counted_as("new", "new")


def test_jobs_that_open_a_ledger_at_once_and_a_straggler_are_all_counted(store, monkeypatch):
    monkeypatch.setattr(series, "LEDGER_BATCHES", 2)
    state = found().started("s", {}).add(batch(0))
    straggler, full = state, state.add(batch(1))
    for k in (2, 3, 4, 5):  # each of these finds the series' run full, and opens ledger 1
        full.add(batch(k))
    state = straggler.add(batch(6))
    for k in range(7, 13):
        state = state.add(batch(k))
    store.delete_run(state.ledgers[0].info.run_id)
    assert found().state.n_batches == 13
    assert all(found().counted_as(f"content{k}", None) for k in range(13))


def test_a_series_in_format_1_that_has_used_up_its_tags_goes_on(store):
    settings = '{"format_version": 1, "alpha": 0.05, "delta": 0.02}'
    with mlflow.start_run(
        tags={"gof.monitor.series": "key", "gof.monitor.settings": settings}
    ) as run:
        set_tags(run.info.run_id, tags_of(range(1590)))
    before = len(found().runs[0].data.tags)
    state = found().add(batch(1590))
    state.mark_alarm()
    assert (state.state.n_batches, state.settings["delta"]) == (1591, 0.02)
    assert len(found().runs[0].data.tags) == before
    assert found().has_alarmed


def test_period_sums_add_by_period_when_a_class_is_new_and_forget_the_oldest():
    old = PeriodSums(np.arange(250.0), {"n": np.ones(250), "sum class a": np.ones(250)})
    new = PeriodSums(np.array([249.0, 250.0]), {"n": np.full(2, 2.0), "sum class b": np.ones(2)})
    both = old.plus(new)
    assert (both.n_forgotten, both.periods[0], both.periods[-1]) == (1, 1, 250)
    last = {name: values[-3:].tolist() for name, values in both.sums.items()}
    assert last == {"n": [1, 3, 2], "sum class a": [1, 1, 0], "sum class b": [0, 1, 1]}

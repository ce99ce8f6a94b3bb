"""Jobs inside someone else's pipeline."""

import os

import mlflow
import pytest

from mlflow_gof import check, compare, monitor, repair
from mlflow_gof.tracking.bundle import source_files
from mlflow_gof.tracking.runs import describe_run

from ..helpers import log_function, scaled, table

NOTE = "mlflow.note.content"


@pytest.mark.slow
@pytest.mark.parametrize("is_active", [False, True])
def test_no_job_takes_over_the_run_in_the_environment(store, monkeypatch, is_active):
    right, wrong = log_function(scaled(1)), log_function(scaled(6))
    experiment = mlflow.get_experiment_by_name("test").experiment_id
    theirs = store.create_run(experiment, tags={NOTE: "mine"}, run_name="theirs").info.run_id
    if is_active:
        mlflow.start_run(theirs)
    monkeypatch.setenv("MLFLOW_RUN_ID", theirs)
    before = store.get_run(theirs)

    for seed in range(2):
        batch = table(900, seed=seed)
        quiet, loud = (
            monitor(m, batch, "y", delta=0.02, time=False, report=False) for m in (right, wrong)
        )
    assert [(s.alarm, s.n_batches) for s in (quiet, loud)] == [(False, 2), (True, 2)]
    small = {"data": table(290), "targets": "y", "report": False}
    outcomes = [
        quiet,
        loud,
        check(right, **small),
        compare([scaled(1)], **small),
        repair(wrong, **small),
    ]
    for outcome in outcomes:
        run = store.get_run(outcome.run_id)
        assert (run.data.tags["mlflow.parentRunId"], run.info.status) == (theirs, "FINISHED")
        assert run.data.params["alpha"] == "0.05"
        assert getattr(outcome, "reason", "Only one model") in run.data.tags[NOTE]
    assert outcomes[-1].model_uri is not None
    assert store.get_run(theirs).to_dictionary() == before.to_dictionary()
    assert os.environ["MLFLOW_RUN_ID"] == theirs


def test_a_description_keeps_names_as_text(store):
    with mlflow.start_run() as run:
        describe_run(run.info.run_id, "delta_min of ![x](y) <b> _a_ `p_*`")
    shown = store.get_run(run.info.run_id).data.tags[NOTE]
    assert shown == "delta_min of !&#91;x&#93;(y) &#60;b> &#95;a&#95; `p_*`"


def test_a_repaired_model_carries_only_what_it_runs():
    folders = {name.partition("/")[0] for name in source_files("models/repaired.py")}
    assert "distinguishers" in folders
    assert not folders & {"cli", "distributed", "registry", "report", "tracking", "evaluator"}

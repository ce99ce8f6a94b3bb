"""Checks that are killed or that race, and promotion by the URI that log_model returned."""

from functools import partial

import mlflow
import pytest

from mlflow_gof import GofError, check, monitor
from mlflow_gof.tracking.promotion import PROMOTED_BY, Promotion, holder_of
from mlflow_gof.tracking.sources import ModelSource

from ..helpers import log_function, scaled, table
from .interleaving import Interleaving, Killed

GATE = {"data": table(900), "targets": "y", "delta": 0.1, "report": False, "promote": "champion"}


@pytest.fixture
def registry(store):
    for factor in (0.2, 1):
        log_function(scaled(factor), registered_model_name="m")
    store.set_registered_model_alias("m", "champion", "1")
    return store


def kill_after_the_move(monkeypatch, job):
    move = mlflow.MlflowClient.set_registered_model_alias

    def last_request(*args):
        move(*args)
        raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(mlflow.MlflowClient, "set_registered_model_alias", last_request)
        with pytest.raises(Killed):
            job()


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "better"},
        pytest.param({"rule": "better", "baseline": "models:/m@champion"}, marks=pytest.mark.slow),
        pytest.param({"rule": "fit"}, marks=pytest.mark.slow),
    ],
)
def test_a_retry_completes_a_check_that_was_killed_after_the_move(registry, monkeypatch, options):
    gate = partial(check, "models:/m/2", tag=True, **GATE, **options)
    kill_after_the_move(monkeypatch, gate)
    retry = gate()
    assert (retry.verdict, retry.promoted, retry.previous_version) == ("pass", True, "1")
    tags = registry.get_model_version("m", "2").tags
    assert (tags["gof.verdict"], tags["gof.promotion.champion"]) == ("pass", "finished")
    assert registry.get_run(tags[PROMOTED_BY]).info.status == "FAILED"  # the one that moved it
    assert Promotion.plan(ModelSource.resolve("models:/m/2"), "champion", None).is_done


def test_a_killed_move_is_completed_after_the_old_champion_is_deleted(registry, monkeypatch):
    gate = partial(check, "models:/m/2", rule="better", **GATE)
    kill_after_the_move(monkeypatch, gate)
    registry.delete_model_version("m", "1")
    assert gate().verdict == "inconclusive"
    assert PROMOTED_BY in registry.get_model_version("m", "2").tags


@pytest.mark.parametrize(
    "seeds", [range(4), pytest.param(range(4, 40), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_two_promotions_in_any_order_leave_a_holder_that_is_fully_recorded(
    store, monkeypatch, tmp_path, seeds
):
    run_id = store.create_run(store.get_experiment_by_name("test").experiment_id).info.run_id
    races = Interleaving(monkeypatch, "champion")

    def promote(name, version):
        promotion = Promotion.plan(ModelSource(None, name, version), "champion", None)
        is_promoted, previous = promotion.carry_out(run_id)
        if is_promoted:
            promotion.finish()
        return is_promoted, previous

    for seed in seeds:
        name, candidates = f"m{seed}", ("2", "3" if seed % 3 else "2")
        store.create_registered_model(name)
        for _ in range(3):
            store.create_model_version(name, tmp_path.as_uri())
        store.set_registered_model_alias(name, "champion", "1")
        jobs = races.run(seed, *(partial(promote, name, version) for version in candidates))
        outcomes = [job.work() if job.is_killed else job.outcome for job in jobs]
        holder = holder_of(name, "champion")
        tags = store.get_model_version(name, holder).tags
        previous = tags["gof.previous_version.champion"]
        assert previous in {"1", *candidates} - {holder}, (seed, races.calls)
        assert (holder, (True, previous)) in zip(candidates, outcomes, strict=True), seed
        assert (tags[PROMOTED_BY], tags["gof.promotion.champion"]) == (run_id, "finished"), seed


def test_the_uri_that_log_model_returned_stands_for_its_one_version(store):
    def predict(model_input):
        return scaled(1)(model_input)

    with mlflow.start_run() as run:
        uris = [
            mlflow.pyfunc.log_model(
                name, python_model=predict, registered_model_name="m", pip_requirements=[]
            ).model_uri
            for name in ("first", "second")
        ]
    for uri in (uris[1], f"runs:/{run.info.run_id}/second"):
        outcome = check(uri, tag=True, **GATE)
        assert (outcome.model_uri, outcome.promoted) == ("models:/m/2", True)
    assert store.get_model_version("m", "2").tags["gof.verdict"] == "pass"
    with pytest.raises(GofError, match=r"registered from it: models:/m/2\.$"):
        monitor(uris[1], table(), "y", tag=True)
    mlflow.register_model(uris[0], "other")
    with pytest.raises(GofError, match="models:/m/1 or models:/other/1"):
        check(uris[0], **GATE)

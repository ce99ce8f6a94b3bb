"""Two adapt jobs in seeded orders, with kills and repeated requests, on a real store."""

import uuid
from dataclasses import replace
from functools import partial

import mlflow
import pytest
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofWarning, adapt
from mlflow_gof.jobs import adapt as job
from mlflow_gof.jobs import adapted_registry
from mlflow_gof.models.repaired import save_parts
from mlflow_gof.tracking.adapted import STATE, new_record, state_of
from mlflow_gof.tracking.repaired import DATA
from mlflow_gof.tracking.sources import ModelSource

from ..helpers import COLUMNS, log_model, table
from .interleaving import Interleaving

pytestmark = pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
BATCHES = [table(60, seed=seed) for seed in range(3)]


@pytest.fixture
def champions(store):
    for seed in (8, 9):
        rows = table(300, seed=seed)
        model = LogisticRegression().fit(rows[COLUMNS], rows["y"])
        log_model(mlflow.sklearn, model, registered_model_name="m")
    return store


@pytest.fixture
def light_versions(champions, monkeypatch, tmp_path):
    """Versions with a state and no model, and batches that are read once, allow many more seeds."""
    run_id = champions.create_run(
        champions.get_experiment_by_name("test").experiment_id
    ).info.run_id
    read, batches = job.LabelledBatch.read, {}

    def read_once(source, table, *others):
        key = source.given, source.version, table.row_sum().digest
        if key not in batches:
            batches[key] = read(source, table, *others)
        return batches[key]

    def register(batch, state, registry, outcome):
        name, folder = registry.versions.name, tmp_path / uuid.uuid4().hex
        (folder / "data" / DATA).mkdir(parents=True)
        save_parts(replace(state, run_id=run_id), folder / "data" / DATA / STATE)
        record = new_record(registry.versions.latest_number, registry.alias, registry.began)
        record["gof.source_uri"], outcome.run_id = batch.source.uri, run_id
        mlflow.models.Model(metadata=record).save(folder / "MLmodel")
        new = registry.versions.first_copy_of(mlflow.register_model(folder.as_uri(), name).version)
        outcome.model_uri = new.uri
        return new

    monkeypatch.setattr(job.LabelledBatch, "read", read_once)
    monkeypatch.setattr(adapted_registry, "_register", register)


def learn(name, batch, model="models:/m/1", promote="serving"):
    return adapt(
        model, BATCHES[batch], "y", registered_model_name=name, promote=promote, features=[]
    )


def serving(name):
    return ModelSource.resolve(f"models:/{name}@serving")


def no_batch_is_lost(races, seed):
    name, n_before, promote = f"live {seed}", seed % 2, "serving" if seed % 5 else None
    if n_before:
        learn(name, 0, promote=promote)
    jobs = races.run(seed, *(partial(learn, name, k, promote=promote) for k in (1, 2)))
    for each in jobs:
        if each.is_killed or races.is_beyond_repair:
            each.work()
        else:
            assert not each.outcome.duplicate, (seed, races.calls)
    state = state_of(adapted_registry.AdaptedRegistry.read(name, promote).base)
    assert state.n_batches == len(set(state.digests)) == n_before + 2, (seed, races.calls)
    assert promote is None or state_of(serving(name)).digests == state.digests


def the_new_champion_serves(races, seed):
    name, client = f"replaced {seed}", mlflow.MlflowClient()
    client.set_registered_model_alias("m", "champion", "1")
    if seed % 2:
        learn(name, 0)
    old = ModelSource.resolve("models:/m@champion")  # as the slow job did when it began
    client.set_registered_model_alias("m", "champion", "2")
    works = partial(learn, name, 1, old), partial(learn, name, 2, "models:/m@champion")
    slow, new = races.run(seed, *works)
    if slow.is_killed and seed % 3:
        slow.work()
    if new.is_killed or races.is_beyond_repair:
        new.work()
    assert serving(name).metadata.metadata["gof.source_uri"] == "models:/m/2", (seed, races.calls)
    assert state_of(serving(name)).n_batches == 1, (seed, races.calls)


@pytest.mark.parametrize("scenario", [no_batch_is_lost, the_new_champion_serves])
@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 18), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_two_jobs_in_any_order(light_versions, monkeypatch, scenario, seeds):
    races = Interleaving(monkeypatch, "serving")
    for seed in seeds:
        scenario(races, seed)


@pytest.mark.slow
def test_two_jobs_that_log_whole_models(champions, monkeypatch):
    races = Interleaving(monkeypatch, "serving")
    no_batch_is_lost(races, 1)
    the_new_champion_serves(races, 2)


def before_first_call(monkeypatch, owner, name, happening):
    original = getattr(owner, name)

    def delayed(*args, **kwargs):
        monkeypatch.setattr(owner, name, original)
        happening()
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, delayed)


MOMENTS = [(adapted_registry, "_register"), (mlflow.MlflowClient, "set_registered_model_alias")]


@pytest.mark.parametrize("moment", MOMENTS, ids=["before registering", "before the move"])
@pytest.mark.parametrize(("slow", "later"), [(1, 2), (2, 1)])
def test_of_two_numbered_versions_that_of_the_later_job_serves(
    light_versions, monkeypatch, moment, slow, later
):
    learn("live", 0, f"models:/m/{slow}")
    before_first_call(monkeypatch, *moment, lambda: learn("live", 2, f"models:/m/{later}"))
    with pytest.warns(GofWarning, match=f"models:/m/{slow} was replaced during the job"):
        outcome = learn("live", 1, f"models:/m/{slow}")
    assert outcome.model_uri == serving("live").uri
    assert serving("live").metadata.metadata["gof.source_uri"] == f"models:/m/{later}"


def test_an_alias_that_is_moved_back_during_the_job_is_left(light_versions, store, monkeypatch):
    learn("live", 0), learn("live", 1)
    undo = partial(store.set_registered_model_alias, "live", "serving", "1")
    before_first_call(monkeypatch, adapted_registry, "_register", undo)
    with pytest.warns(GofWarning, match="moved to version 1 during the job"):
        outcome = learn("live", 2)
    assert (outcome.promoted, outcome.model_uri) == (False, "models:/live/1")
    assert serving("live").version == "1"


def test_a_batch_that_is_undone_during_the_job_stays_undone(light_versions, store, monkeypatch):
    def learn_and_undo():
        learn("live", 1)
        store.set_registered_model_alias("live", "serving", "1")

    learn("live", 0)
    before_first_call(monkeypatch, adapted_registry, "_register", learn_and_undo)
    assert learn("live", 2).promoted
    assert state_of(serving("live")).n_batches == 2


def test_a_version_that_another_job_removes_before_its_promotion_is_learned_again(
    light_versions, store, monkeypatch
):
    def learn_and_remove():
        learn("live", 1)
        store.delete_model_version("live", "2")

    learn("live", 0)
    before_first_call(monkeypatch, *MOMENTS[1], learn_and_remove)
    assert learn("live", 2).promoted
    assert state_of(serving("live")).n_batches == 3

"""Corrected models in the registry: their descriptions, their removal, and their promotion."""

from pathlib import Path

import mlflow
import mlflow.cli
import numpy as np
import pytest
from click.testing import CliRunner
from mlflow.models import Model, infer_signature
from packaging.version import Version
from sklearn.linear_model import LogisticRegression

from mlflow_gof import GofError, GofWarning, adapt, repair
from mlflow_gof.mlflow_internals import store_version
from mlflow_gof.tracking import output_kinds, retention
from mlflow_gof.tracking.adapted import ADAPTED
from mlflow_gof.tracking.sources import ModelSource, versions_of

from ..helpers import COLUMNS, cli, log_model, table

pytestmark = pytest.mark.usefixtures("store")


def register(strength=1.0):
    rows = table(500, seed=99)
    model = LogisticRegression(C=strength).fit(rows[COLUMNS], rows["y"])
    log_model(mlflow.sklearn, model, registered_model_name="m")


def learn(seed, **options):
    options = {"registered_model_name": "live", "promote": "serving", "features": [], **options}
    return adapt("models:/m/1", table(200, seed=seed), "y", **options)


SAFE_GC = Version(mlflow.__version__) >= Version("3.19")


def numbers(name="live"):
    return [int(version.version) for version in versions_of(name)]


def n_stored():
    return len(list(Path("artifacts").rglob("state.json")))


def n_logged():
    """Those that gc would leave. Where it cannot spare a copy's files, none is marked."""
    models = mlflow.search_logged_models(output_format="list") if SAFE_GC else []
    return sum(model.name == "repaired" for model in models) if SAFE_GC else len(numbers())


def test_old_versions_go_and_the_rest_say_what_they_are(store):
    register()
    learn(0, keep=1)
    outcome = learn(1, keep=1, batch_id="week *2*")
    assert (numbers(), n_stored(), n_logged(), numbers("m")) == ([2], 2, 1, [1])
    version = store.get_model_version("live", "2")
    assert version.tags["gof.source_uri"] == "models:/m/1"
    assert (version.tags["gof.batch"], float(version.tags["gof.gain"])) == (
        "week *2*",
        outcome.gain,
    )
    assert version.description.startswith("A correction of models:/m/1, after batch week &#42;2")


@pytest.mark.slow
def test_keep_spares_what_is_in_use(store):
    register()
    for seed in range(5):
        learn(seed)
    store.set_registered_model_alias("live", "audited", "1")
    store.copy_model_version("models:/live/2", "elsewhere")
    table(200, seed=5).to_csv("rows.csv", index=False)
    flags = ["--registered-model-name", "live", "--promote", "serving", "--features", ""]
    cli(
        "adapt",
        "--model",
        "models:/m/1",
        "--data",
        "rows.csv",
        "--targets",
        "y",
        *flags,
        "--keep",
        "2",
    )
    assert (numbers(), n_logged()) == ([1, 2, 5, 6], 4)
    for uri in ("models:/elsewhere/1", "models:/live@audited"):
        assert mlflow.pyfunc.load_model(uri).predict(table(5)[COLUMNS]).shape == (5, 2)
    store.set_registered_model_alias("live", "serving", "5")
    assert learn(4, keep=1).duplicate
    assert numbers() == [1, 2, 5, 6]
    assert learn(6, keep=1).n_batches == 6
    assert numbers() == [1, 2, 7]


@pytest.mark.filterwarnings("ignore:.*transition_model_version_stage:FutureWarning")
def test_an_archived_version_stays_and_an_unseen_copy_outlives_keep_and_gc(store):
    register()
    for seed in range(2):
        learn(seed)
    store.transition_model_version_stage("live", "1", "Archived")
    store.create_registered_model("elsewhere")
    files = store.get_model_version_download_uri("live", "2")
    store.create_model_version("elsewhere", files)  # with no run, by which a search could find it
    learn(2)
    learn(3, keep=1)
    assert numbers() == [1, 4]
    uri = mlflow.get_tracking_uri()
    done = CliRunner().invoke(mlflow.cli.gc, ["--backend-store-uri", uri])
    assert (done.exit_code, n_stored()) == (0, 3 if SAFE_GC else 4), done.output
    assert mlflow.pyfunc.load_model("models:/elsewhere/1").predict(table(5)[COLUMNS]).shape == (
        5,
        2,
    )


@pytest.mark.skipif(not SAFE_GC, reason="No logged model is marked.")
def test_a_version_stays_while_its_logged_model_cannot_be_marked(monkeypatch):
    def refuse(*arguments):
        raise mlflow.MlflowException("Permission denied")

    register()
    learn(0)
    with monkeypatch.context() as patch:
        patch.setattr(mlflow.MlflowClient, "delete_logged_model", refuse)
        with pytest.warns(GofWarning, match="keep could not remove"):
            learn(1, keep=1)
    assert (numbers(), n_logged()) == ([1, 2], 2)
    learn(2, keep=1)
    assert (numbers(), n_logged()) == ([3], 1)


def test_a_server_says_which_release_it_is(server):
    assert store_version() == Version(mlflow.__version__)


def test_keep_spares_a_version_that_adapt_did_not_make(store):
    register()
    register()
    retention.remove_old_versions("m", 1, "models:/m/2")
    assert numbers("m") == [1, 2]


def test_keep_spares_the_versions_that_settle_which_job_won_a_race():
    versions = [ModelSource(None, "live", str(number)) for number in range(1, 6)]
    for version, seen in zip(versions, [0, 1, 2, 2, 3], strict=True):
        vars(version)["metadata"] = Model(metadata={ADAPTED: {"latest_seen": seen}})
    # Version 5 stands only because 3 supersedes 4.
    assert retention._old(versions, 1, 5) == versions[:2]


def test_a_store_that_refuses_to_delete_costs_only_a_warning(monkeypatch):
    def refuse(*arguments):
        raise mlflow.MlflowException("Permission denied")

    register()
    learn(0)
    monkeypatch.setattr(mlflow.MlflowClient, "delete_model_version", refuse)
    with pytest.warns(GofWarning, match="keep could not remove.*Permission denied"):
        assert learn(1, keep=1).promoted
    assert n_stored() == 2


@pytest.mark.parametrize("keep", [0, 1.5, True, "3"])
def test_keep_is_a_count(keep):
    with pytest.raises(GofError, match="1 or more"):
        retention.require_keep(keep)


def test_a_repair_is_tagged_with_its_gain(store):
    register(strength=0.001)
    fixed = repair("models:/m/1", table(400), "y", features=[], registered_model_name="m")
    gain = 1 - fixed.after["log_loss"] / fixed.before["log_loss"]
    assert float(store.get_model_version("m", "2").tags["gof.gain"]) == pytest.approx(gain)


def test_outputs_are_told_apart_by_kind_and_not_by_how_they_are_described():
    def kind(output, **flavors):
        signature = None if output is None else infer_signature(np.ones(2), output)
        return output_kinds.output_kind(Model(signature=signature, flavors=flavors))

    def of_sklearn(method):
        return kind(None, sklearn={}, python_function={"predict_fn": method})

    labels = {kind(np.array(["a"])), kind(["a"]), kind(np.array([True])), of_sklearn("predict")}
    scores, arrays = {kind(np.ones(2)), kind([0.5])}, {kind(np.eye(2)), of_sklearn("predict_proba")}
    assert [len(same) for same in (labels, scores, arrays)] == [1, 1, 1]
    assert len({*labels, *scores, *arrays, kind(table(2)[["a"]]), kind(table(2)[["b"]])}) == 5
    assert kind(None) is None

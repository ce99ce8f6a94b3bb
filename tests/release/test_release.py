"""What a release stored, today's code opens; what it named, today's code still has."""

import inspect
import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import EvaluationResult

import mlflow_gof
from benchmarks.harness import extract_release
from mlflow_gof.tracking import series
from mlflow_gof.tracking.series_history import stored_learners

from . import write_stored
from .surface import RIGHT, customers, run_jobs, use_store
from .write_stored import QUICK

RELEASES = {1: "2498664", 2: "7887e4b"}
ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore:With delta=:mlflow_gof.GofWarning")


def extract(commit, folder):
    try:
        extract_release(commit, folder)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", b"").decode().strip() or error
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(
            f"The release test needs git and commit {commit} ({cause}). "
            "Run it in a full clone; in a shallow one, run `git fetch --unshallow` first."
        )


@pytest.fixture(scope="module", params=RELEASES, ids="release {}".format)
def release(request, empty_database, tmp_path_factory):
    """The folder that a release wrote to, and its own record of what is there."""
    code, folder = tmp_path_factory.mktemp("released_code"), tmp_path_factory.mktemp("stored")
    extract(RELEASES[request.param], code)
    shutil.copy(empty_database, folder / "mlflow.db")
    # Earlier tests leave their store and experiment in the environment.
    env = {k: v for k, v in os.environ.items() if not k.startswith("MLFLOW_EXPERIMENT")}
    writer = subprocess.run(
        [sys.executable, "-m", write_stored.__name__, code, folder],
        cwd=folder,
        env={**env, "PYTHONPATH": os.pathsep.join([str(code), str(ROOT)])},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert writer.returncode == 0, writer.stderr
    return folder, json.loads((folder / "record.json").read_text())


@pytest.fixture
def record(release, monkeypatch):
    """The release's record, with its store in use and its folder as the working one."""
    folder, record = release
    monkeypatch.chdir(folder)
    use_store(folder)
    return record


def assert_keeps(old, new, path="stored"):
    """Keys may be added and a format version may rise. Nothing else may differ."""
    if isinstance(old, dict):
        lost = sorted(old.keys() - new.keys())
        assert not lost, path
        for key, value in old.items():
            if key == "format_version":
                assert new[key] >= value, path
            else:
                assert_keeps(value, new[key], f"{path}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), path
        for index, value in enumerate(old):
            assert_keeps(value, new[index], f"{path}[{index}]")
    else:
        assert new == (pytest.approx(old, rel=1e-9, abs=0) if type(old) is float else old), path


def test_every_public_name_and_option_remains(record, empty_database, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(empty_database, tmp_path / "mlflow.db")
    _, today = run_jobs(tmp_path, record["options"])
    lost = [
        f"{kind}: {name}"
        for kind, names in record["surface"].items()
        for name in sorted(set(names) - set(today.get(kind, [])))
    ]
    assert not lost, "The release had these:\n" + "\n".join(lost)
    # A call would need Java.
    inspect.signature(mlflow_gof.spark.evaluate).bind("model", "data", "y", **record["options"])


def test_a_saved_evaluation_opens_and_meets_thresholds(record):
    loaded = EvaluationResult.load("evaluation")
    artifacts = {name: write_stored.content(item) for name, item in loaded.artifacts.items()}
    assert_keeps(record["evaluation"], {"metrics": loaded.metrics, "artifacts": artifacts})
    mlflow.validate_evaluation_results(mlflow_gof.thresholds(0.4), loaded)
    with pytest.raises(mlflow.MlflowException, match="gof_delta_min"):
        mlflow.validate_evaluation_results(mlflow_gof.thresholds(0.05), loaded)


def test_pickled_results_open(record):
    assert {"gof_test", "compare", "check", "monitor", "repair", "error"} <= set(record["pickles"])
    for name in record["pickles"]:
        assert_pickle_opens(record, name)


def assert_pickle_opens(record, name):
    outcome, stored = pickle.loads(Path(f"{name}.pickle").read_bytes()), record["pickles"][name]
    assert type(outcome) is getattr(mlflow_gof, stored["type"])
    assert_keeps(stored["reads"], write_stored.readings(outcome))
    # A field that was added since has no value in the pickle, and repr reads every field.
    assert str(outcome)
    assert repr(outcome)
    if stored["has_page"]:
        assert "<table" in outcome._repr_html_()
    for result in write_stored.inner_results(outcome):
        assert f"{result.n_rows:,}" in str(result)
        for finding in result.findings:
            assert finding.condition in " ".join(str(result).split())


def test_a_promotion_is_retried_from_its_version_tags(record):
    stored = record["version_tags"]
    retry = mlflow_gof.check(RIGHT, customers(800, seed=0), tag=True, promote="champion", **QUICK)
    # The alias has moved already, so only the stored tag knows the version to roll back to.
    assert retry.previous_version == stored["gof.previous_version.champion"] == "2"
    tags = mlflow.MlflowClient().get_model_version("churn", "1").tags
    assert tags["gof.run_id"] == retry.run_id != stored["gof.run_id"]
    for key in ("gof.verdict", "gof.delta", "gof.dataset_digest", "gof.previous_version.champion"):
        assert tags[key] == stored[key]


@pytest.mark.parametrize("name", write_stored.SERIES)
def test_a_series_is_continued(record, name):
    model, stored = write_stored.SERIES[name], record["series"][name]
    same_rows = write_stored.second_batch().iloc[::-1, ::-1]
    for rows, batch_id in ((same_rows, None), (write_stored.unseen_rows(), "first")):
        retry = mlflow_gof.monitor(model, rows, batch_id=batch_id, **QUICK)
        assert_keeps({**stored["status"], "duplicate": True, "result": None}, retry.to_dict())

    status = mlflow_gof.monitor(model, write_stored.unseen_rows(), **QUICK)
    assert (status.run_id, status.n_batches) == (stored["status"]["run_id"], 3)
    assert (status.alarm, status.duplicate) == (name == "alarmed", False)
    chart = write_stored.chart(status.run_id)
    assert_keeps(stored["chart"], {metric: path[:-1] for metric, path in chart.items()})
    assert chart["gof_monitor_log10_evidence"][-1] == pytest.approx(status.log10_evidence)


def test_a_series_is_continued_at_the_same_stakes(record):
    """A batch is stored as one number per stake, and later batches multiply each stake's wealth."""
    assert_keeps(record["bets"], write_stored.bets())


def test_a_repaired_model_predicts_the_same(record):
    uri, rows = record["repaired"]["uri"], write_stored.unseen_rows()
    stored = pd.DataFrame(record["repaired"]["predictions"])
    predicted = mlflow.pyfunc.load_model(uri).predict(rows.drop(columns="y"))
    pd.testing.assert_frame_equal(predicted, stored, rtol=1e-9, atol=0)

    scores = mlflow_gof.compare([uri], rows, **QUICK).table
    of_label = np.where(rows["y"] == "left", stored["left"], stored["stayed"])
    assert scores["log_loss"].item() == pytest.approx(-np.log(of_label).mean())


def stored_since_0_2(record, name):
    if "segments" not in record["options"]:
        pytest.skip("0.1 could not store this")
    return record[name]


def test_a_series_with_ledgers_and_a_memory_is_continued(record, monkeypatch):
    stored, count = stored_since_0_2(record, "long_series"), write_stored.LONG_SERIES
    monkeypatch.setattr(series, "LEDGER_BATCHES", write_stored.LEDGER_BATCHES)
    for seed in (0, 3, count - 1):  # in the series' run, in an old ledger, and in the last
        retry = write_stored.add_to_long_series(seed)
        assert_keeps({**stored["status"], "duplicate": True, "result": None}, retry.to_dict())

    state = series.Series.find(series.digest(None, None, None, "long"), 0.05, None)
    kept = mlflow.artifacts.load_dict(f"runs:/{state.batches[-1].run_id}/gof_memory.json")
    assert_keeps(kept, json.loads(json.dumps(stored_learners(state).to_dict())))
    sums = stored_learners(state).by_rows.sums
    by_columns = {key[1:]: (z**2 / (v + 1)).max() for key, (z, v) in sums.items() if key[1:]}
    assert max(by_columns, key=by_columns.get) == ("plan",)

    status = [write_stored.add_to_long_series(seed) for seed in (count, count + 1)][-1]
    assert (status.n_batches, status.delta) == (count + 2, stored["status"]["delta"])
    assert status.log10_evidence > stored["status"]["log10_evidence"]
    chart = write_stored.chart(status.run_id)
    assert_keeps(stored["chart"], {metric: path[:count] for metric, path in chart.items()})


def test_a_weighted_repair_with_dates_and_text_predicts_the_same(record):
    stored = stored_since_0_2(record, "rich_repair")
    rows = write_stored.rich_rows(50, 5).drop(columns="y")
    predicted = mlflow.pyfunc.load_model(stored["uri"]).predict(rows)
    pd.testing.assert_frame_equal(predicted, pd.DataFrame(stored["predictions"]), rtol=1e-9, atol=0)

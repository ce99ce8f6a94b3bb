"""What a release stored, today's code opens; what it named, today's code still has."""

import inspect
import io
import json
import os
import shutil
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import EvaluationResult

import mlflow_gof
from mlflow_gof.tracking import series
from mlflow_gof.tracking.series_history import _batch_sums, stored_learners

from . import since_0_3, since_0_4, since_0_5, write_stored
from .surface import RIGHT, WRONG, customers, probability, run_jobs, use_store
from .write_stored import QUICK

RELEASES = {1: "2498664", 2: "7887e4b", 3: "1b9c67b", 4: "e34de91", 5: "ff89d76"}
ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("release"),  # so that each release writes only once
    pytest.mark.filterwarnings("ignore:With delta=:mlflow_gof.GofWarning"),
    # Every job gets every option here.
    pytest.mark.filterwarnings("ignore:(adapt|repair) did not apply:mlflow_gof.GofWarning"),
]


def extract(commit, folder):
    try:
        command = ["git", "archive", "--format=zip", commit, "mlflow_gof", "README.md", "docs"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        with zipfile.ZipFile(io.BytesIO(archive)) as files:
            files.extractall(folder)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", b"").decode().strip() or error
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(
            f"The release test needs git and commit {commit} ({cause}). "
            "Run it in a full clone; in a shallow one, run `git fetch --unshallow` first."
        )


def run_in_release(folder, *arguments):
    """Run Python in a release's folder, with that release as the package."""
    code = (folder / "code.txt").read_text()
    # Earlier tests leave their store and experiment in the environment.
    env = {k: v for k, v in os.environ.items() if not k.startswith("MLFLOW_EXPERIMENT")}
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    env |= {**one_thread, "PYTHONPATH": os.pathsep.join([code, str(ROOT)])}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=600)


@pytest.fixture(scope="module")
def written_by(empty_database, tmp_path_factory):
    """A release writes when it is first asked for. This gives its folder and its own record."""

    @cache
    def write(number):
        code, folder = map(tmp_path_factory.mktemp, ["released_code", "stored"])
        extract(RELEASES[number], code)
        (folder / "code.txt").write_text(str(code))
        shutil.copy(empty_database, folder / "mlflow.db")
        return folder, run_in_release(folder, "-m", write_stored.__name__, code, folder)

    def written(number):
        folder, writer = write(number)
        assert writer.returncode == 0, writer.stderr
        return folder, json.loads((folder / "record.json").read_text())

    return written


@pytest.fixture(params=RELEASES, ids="release {}".format)
def record(request, written_by, monkeypatch):
    """The release's record, with its store in use and its folder as the working one."""
    folder, record = written_by(request.param)
    monkeypatch.chdir(folder)
    use_store(folder)
    return record


def since(first):
    numbers = [number for number in RELEASES if number >= first]
    return pytest.mark.parametrize("record", numbers, indirect=True, ids="release {}".format)


@pytest.fixture(scope="module")
def today(empty_database, tmp_path_factory):
    """Today's options, and the surface when every job gets them."""
    options, folder = write_stored.declared_options(), tmp_path_factory.mktemp("today")
    shutil.copy(empty_database, folder / "mlflow.db")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return options, run_jobs(folder, options)[1]


def assert_keeps(old, new, path="stored"):
    """Keys may be added, and a format version may rise."""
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


def assert_is_a_duplicate(retry, stored):
    """A retry has no result, so its note lacks what the stored note said of that batch alone."""
    expected = {**stored["status"], "duplicate": True, "result": None}
    if "note" in expected:
        del expected["note"]
        assert isinstance(retry.to_dict()["note"], str)
    assert_keeps(expected, retry.to_dict())
    assert retry.reason


def assert_chart_is_continued(stored, status):
    chart = write_stored.chart(status.run_id)
    count = stored["status"]["n_batches"]
    assert_keeps(stored["chart"], {metric: path[:count] for metric, path in chart.items()})
    assert (status.run_id, status.duplicate) == (stored["status"]["run_id"], False)


def assert_learners_are_read(state):
    kept = mlflow.artifacts.load_dict(f"runs:/{state.batches[-1].run_id}/gof_memory.json")
    read = stored_learners(state).to_dict()
    if "batch" in kept:  # since 0.3: the batch's own sums, which date a drift
        read["batch"] = _batch_sums(state.batches[-1].run_id).to_dict()
    assert_keeps(kept, json.loads(json.dumps(read)))
    return kept


def test_every_public_name_and_option_remains(record, today):
    options, surface = today
    lost = [
        f"{kind}: {name}"
        for kind, names in record["surface"].items()
        for name in sorted(set(names) - set(surface.get(kind, [])))
        if ".omission" not in name  # no release documented it, and the changelog has its successor
    ]
    assert not lost, "The release had these:\n" + "\n".join(lost)
    # Every job has taken these names. A default may differ, so the release's values are tried too.
    assert record["options"].keys() <= options.keys()
    rows = customers(100, seed=0)
    own = {**record["options"], "pos_label": "left"}
    mlflow_gof.gof_test(None, rows["y"], probability(rows), **own)
    # A call would need Java.
    inspect.signature(mlflow_gof.spark.evaluate).bind("model", "data", "y", **record["options"])


def test_a_saved_evaluation_opens_and_meets_thresholds(record):
    loaded = EvaluationResult.load("evaluation")
    artifacts = {name: write_stored.content(item) for name, item in loaded.artifacts.items()}
    assert_keeps(record["evaluation"], {"metrics": loaded.metrics, "artifacts": artifacts})
    mlflow.validate_evaluation_results(mlflow_gof.thresholds(0.4), loaded)
    with pytest.raises(mlflow.MlflowException, match="gof_delta_min"):
        mlflow.validate_evaluation_results(mlflow_gof.thresholds(0.05), loaded)


def test_a_promotion_is_retried_from_its_version_tags(record):
    stored = record["version_tags"]
    retry = mlflow_gof.check(RIGHT, customers(800, seed=0), tag=True, promote="champion", **QUICK)
    # The alias has moved already, so only the stored tag knows the version to roll back to.
    assert retry.previous_version == stored["gof.previous_version.champion"] == "2"
    tags = mlflow.MlflowClient().get_model_version("churn", "1").tags
    assert tags["gof.run_id"] == retry.run_id != stored["gof.run_id"]
    for key in ("gof.verdict", "gof.delta", "gof.dataset_digest", "gof.previous_version.champion"):
        assert tags[key] == stored[key]


@pytest.mark.filterwarnings("ignore:The batch .* has come again with other")
@pytest.mark.parametrize("name", write_stored.SERIES)
def test_a_series_is_continued(record, name):
    model, stored = write_stored.SERIES[name], record["series"][name]
    same_rows = write_stored.second_batch().iloc[::-1, ::-1]
    for rows, batch_id in ((same_rows, None), (write_stored.unseen_rows(), "first")):
        retry = mlflow_gof.monitor(model, rows, batch_id=batch_id, **QUICK)
        assert_is_a_duplicate(retry, stored)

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


@since(2)
def test_a_series_with_ledgers_and_a_memory_is_continued(record, monkeypatch):
    stored, count = record["long_series"], write_stored.LONG_SERIES
    monkeypatch.setattr(series, "LEDGER_BATCHES", write_stored.LEDGER_BATCHES)
    for seed in (0, 3, count - 1):  # in the series' run, in an old ledger, and in the last
        retry = write_stored.add_to_long_series(seed)
        assert_is_a_duplicate(retry, stored)

    state = write_stored.stored_series("long")
    assert_learners_are_read(state)
    sums = stored_learners(state).by_rows.sums
    by_columns = {key[1:]: (z**2 / (v + 1)).max() for key, (z, v) in sums.items() if key[1:]}
    assert max(by_columns, key=by_columns.get) == ("plan",)

    status = [write_stored.add_to_long_series(seed) for seed in (count, count + 1)][-1]
    assert (status.n_batches, status.delta) == (count + 2, stored["status"]["delta"])
    assert status.log10_evidence > stored["status"]["log10_evidence"]
    assert_chart_is_continued(stored, status)


@since(2)
def test_a_weighted_repair_with_dates_and_text_predicts_the_same(record):
    stored = record["rich_repair"]
    rows = write_stored.rich_rows(50, 5).drop(columns="y")
    predicted = mlflow.pyfunc.load_model(stored["uri"]).predict(rows)
    pd.testing.assert_frame_equal(predicted, pd.DataFrame(stored["predictions"]), rtol=1e-9, atol=0)


@since(3)
@pytest.mark.filterwarnings("ignore:The batch .* has come again with other")
def test_a_series_in_time_is_continued(record, monkeypatch):
    stored, count = record["dated_series"], since_0_3.N_BATCHES
    monkeypatch.setattr(series, "LEDGER_BATCHES", write_stored.LEDGER_BATCHES)
    for number, batch_id in ((0, None), (count - 1, None), (count, "week 2")):
        retry = since_0_3.add_to_dated_series(number, batch_id=batch_id)
        assert_is_a_duplicate(retry, stored)
        assert retry.note

    state = write_stored.stored_series("dated")
    assert (state.began_in_format, len(state.ledgers)) == (record["series_format"], 2)
    assert state.batches[-1].period_evidence.is_overdispersed
    assert len(stored["sums"]["periods"]) == count * since_0_3.DAYS_PER_BATCH
    assert_keeps(stored["sums"], write_stored.period_sums())
    assert assert_learners_are_read(state)["lessons"]["settled"]["sums"]

    status = since_0_3.add_to_dated_series(count)
    assert (status.n_batches, status.time, status.alarm) == (count + 1, "day", False)
    for number in range(count + 1, count + 5):
        status = since_0_3.add_to_dated_series(number, drift=3.0, report=True)
        if status.alarm:
            break
    assert (status.alarm, status.delta) == (True, stored["status"]["delta"])
    assert_chart_is_continued(stored, status)
    sums, n_days = write_stored.period_sums(), len(stored["sums"]["periods"])
    assert len(sums["periods"]) == status.n_batches * since_0_3.DAYS_PER_BATCH
    assert sums["periods"][:n_days] == stored["sums"]["periods"]
    assert_keeps(stored["sums"]["sums"], {k: v[:n_days] for k, v in sums["sums"].items()})
    assert_the_release_reads_or_refuses(record, "dated", status.n_batches)


def assert_the_release_reads_or_refuses(record, name, n_batches):
    """It reads the batches that today's code has added, unless their format is newer."""
    script = (
        "from pathlib import Path; from tests.release import surface, write_stored; "
        "surface.use_store(Path.cwd()); "
        f"print(write_stored.stored_series({name!r}).state.n_batches)"
    )
    reader = run_in_release(Path.cwd(), "-c", script)
    if record["series_format"] < series.FORMAT_VERSION:
        assert "written by a newer mlflow-gof" in reader.stderr
    else:
        assert reader.stdout.split() == [str(n_batches)], reader.stderr


@since(3)
def test_a_series_with_a_rare_class_is_continued(record, monkeypatch):
    stored, count = record["rare_series"], since_0_3.N_BATCHES
    monkeypatch.setattr(series, "LEDGER_BATCHES", write_stored.LEDGER_BATCHES)
    assert_is_a_duplicate(since_0_3.add_to_rare_series(0), stored)
    assert list(stored["by_class"]) == ["fraud"]
    assert_keeps(stored["by_class"], write_stored.wealth_by_class())
    assert_learners_are_read(write_stored.stored_series("rare"))

    status = [since_0_3.add_to_rare_series(count + k, excess=8) for k in range(2)][-1]
    assert (status.n_batches, status.alarm) == (count + 2, True)
    assert write_stored.stored_series("rare").state.failed_classes() == ["fraud"]
    assert_chart_is_continued(stored, status)


@since(3)
def test_a_repair_in_time_order_with_a_surface_predicts_the_same(record):
    stored = record["repair_in_time"]
    [recipe] = Path(mlflow.artifacts.download_artifacts(stored["uri"])).rglob("correction.json")
    assert '"whitening"' in recipe.read_text()
    predicted = since_0_3.predict_curved(stored["uri"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(predicted, pd.DataFrame(stored["predictions"]), rtol=1e-9, atol=0)


@since(4)
@pytest.mark.filterwarnings("ignore:.*rows.*(already|earlier):mlflow_gof.GofWarning")
def test_a_series_with_two_times_is_continued(record, monkeypatch):
    stored, count = record["two_times"], since_0_3.N_BATCHES
    monkeypatch.setattr(series, "LEDGER_BATCHES", write_stored.LEDGER_BATCHES)
    assert_is_a_duplicate(since_0_4.add_to_series_with_two_times(0), stored)
    # Only the stored sketch of a batch's rows can show that these were counted.
    overlap = since_0_4.add_to_series_with_two_times(count - 1, rows=slice(3, None))
    assert (overlap.duplicate, overlap.n_batches) == (True, count)
    assert {"day", "week_start"} <= stored["sums"].keys()
    for track in stored["sums"].values():  # these served only to guess the time
        for name in ("first_median", "n_moves", "spread"):
            del track[name]
    assert_keeps(stored["sums"], write_stored.sums_by_time())
    assert_learners_are_read(write_stored.stored_series("two times"))

    status = [since_0_4.add_to_series_with_two_times(count + k) for k in range(2)][-1]
    assert (status.n_batches, status.time, status.alarm) == (count + 2, "day", False)
    assert_chart_is_continued(stored, status)
    tracks = write_stored.stored_series("two times").tracks()
    for name, per_batch in (("day", since_0_3.DAYS_PER_BATCH), ("week_start", 1)):
        assert len(tracks[name].sums.periods) == status.n_batches * per_batch
        assert tracks[name].sums.sums["n"].sum() == 60 * since_0_3.DAYS_PER_BATCH * status.n_batches


@since(4)
def test_an_adapted_model_predicts_the_same_and_knows_its_rows(record):
    stored = record["adapted"]
    uri = stored["outcome"]["model_uri"]
    assert since_0_4.predict(uri) == pytest.approx(stored["predictions"]["stored"], rel=1e-9)
    with pytest.warns(mlflow_gof.GofWarning, match="was trained on"):
        assert mlflow_gof.check(uri, since_0_4.batch_to_learn(0), **QUICK).verdict != "pass"


@since(4)
def test_an_adapted_model_goes_on_learning(record):
    stored, count = record["adapted"], since_0_4.N_ADAPTED
    last = stored["outcome"]
    for retry in (since_0_4.learn(0), since_0_4.learn(count, batch_id="fortnight 1")):
        assert (retry.duplicate, retry.n_batches) == (True, count)
        assert (retry.model_uri, retry.gain) == (last["model_uri"], pytest.approx(last["gain"]))

    outcome = since_0_4.learn(count)
    assert (outcome.duplicate, outcome.promoted) == (False, True)
    assert (outcome.n_batches, outcome.run_id) == (count + 1, last["run_id"])
    chart = write_stored.chart(outcome.run_id)
    assert_keeps(stored["chart"], {metric: path[:count] for metric, path in chart.items()})
    # Version k met batch k before it learned from it, and the gain is over all such meetings.
    original = sum(since_0_4.log_loss(WRONG, k) for k in range(1, count + 1))
    served = sum(since_0_4.log_loss(f"models:/live/{k}", k) for k in range(1, count + 1))
    assert outcome.gain == pytest.approx(1 - served / original, abs=1e-6)

    # The learning may improve, but it must neither stand still nor forget the earlier batches.
    predicted = since_0_4.predict(since_0_4.SERVING)
    gap = {kind: np.abs(predicted - p).mean() for kind, p in stored["predictions"].items()}
    assert gap["continued"] < 0.25 * min(gap["stored"], gap["afresh"]), gap


@since(5)
def test_a_step_that_was_held_back_is_still_held_and_then_confirmed(record):
    stored = record["held_back"]
    assert since_0_4.predict(stored["uri"]) == pytest.approx(stored["held"], rel=1e-9)
    retry = since_0_5.learn(since_0_5.HELD)
    assert (retry.duplicate, retry.held_back, retry.model_uri) == (True, True, stored["uri"])

    outcome = since_0_5.learn(since_0_5.HELD + 1)
    assert (outcome.learned, "is confirmed by this batch" in outcome.reason) == (True, True)
    predicted = since_0_4.predict(outcome.model_uri)
    gap = {kind: np.abs(predicted - stored[kind]).mean() for kind in ("held", "confirmed")}
    assert gap["confirmed"] < 0.25 * gap["held"], gap

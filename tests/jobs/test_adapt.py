import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature
from scipy.special import expit
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline

from mlflow_gof import GofError, GofWarning, LoggingError, adapt, check
from mlflow_gof.jobs import adapt as job
from mlflow_gof.tracking.promotion import Promotion

from ..helpers import COLUMNS, cli, log_function, log_model, scaled, table

SERVING = "models:/live@serving"


def drifted(seed, n_rows=1500):
    """The base rate has risen, and d now matters."""
    rows = table(n_rows, seed=seed)
    truth = expit(rows["a"] + 0.5 * rows["b"] - 0.5 * rows["c"] + 0.8 + 0.7 * rows["d"])
    date = pd.Timestamp("2025-01-01") + pd.to_timedelta(7 * seed + rows.index % 7, "D")
    return rows.assign(y=1 * (np.random.default_rng([seed, 1]).random(n_rows) < truth), date=date)


def register(rows):
    model = LogisticRegression().fit(rows[COLUMNS], rows["y"])
    log_model(
        mlflow.sklearn, model, registered_model_name="m", signature=infer_signature(rows[COLUMNS])
    )
    return model


def learn(rows, model="models:/m/1", **options):
    return adapt(
        model, rows, "y", **{"registered_model_name": "live", "promote": "serving", **options}
    )


def served(rows, uri=SERVING):
    return mlflow.pyfunc.load_model(uri).predict(rows[COLUMNS])


@pytest.mark.slow
def test_it_follows_a_drift_and_serves_without_this_package(store, tmp_path):
    model = register(table(5000, seed=99))
    saved = original = 0
    for seed in range(3):
        batch = drifted(seed)
        if seed:
            before = log_loss(batch["y"], model.predict_proba(batch[COLUMNS]))
            original, saved = (
                original + before,
                saved + before - log_loss(batch["y"], served(batch)),
            )
        outcome = learn(batch)
    assert (outcome.model_uri, outcome.n_batches, outcome.promoted) == ("models:/live/3", 3, True)
    assert outcome.gain == pytest.approx(saved / original, abs=1e-6)
    assert outcome.gain > 0.1
    assert "depends most on `d`" in outcome.reason
    steps = {m.step: m.value for m in store.get_metric_history(outcome.run_id, "gof_adapt_gain")}
    assert (sorted(steps), steps[3]) == ([1, 2, 3], outcome.gain)
    inputs = [
        mlflow.models.get_model_info(uri).signature.inputs for uri in ("models:/m/1", SERVING)
    ]
    assert inputs[0] == inputs[1]
    with pytest.warns(GofWarning, match="was trained on about 100%"):
        assert check(SERVING, batch, "y", report=False).verdict == "inconclusive"

    expected = served(batch)["1"][:5].tolist()
    folder = mlflow.artifacts.download_artifacts(SERVING, dst_path=str(tmp_path / "copy"))
    batch[COLUMNS][:5].to_pickle("rows.pkl")
    (tmp_path / "artifacts").rename(tmp_path / "gone")
    code = (
        "import sys; sys.modules['mlflow_gof'] = None; import mlflow, pandas;"
        "model = mlflow.pyfunc.load_model(sys.argv[1]);"
        "print(model.predict(pandas.read_pickle('rows.pkl'))['1'].tolist())"
    )
    printed = subprocess.run([sys.executable, "-c", code, folder], capture_output=True, check=True)
    assert json.loads(printed.stdout) == pytest.approx(expected)


def test_a_retry_counts_once_and_moving_the_alias_back_undoes_a_batch(store):
    register(table(5000, seed=99))
    learn(drifted(0), batch_id="monday")
    for retry in (learn(drifted(0).iloc[::-1]), learn(drifted(0)[1:], batch_id="monday")):
        assert (retry.duplicate, retry.model_uri, retry.n_batches) == (True, "models:/live/1", 1)
    clean = learn(drifted(1))
    store.set_registered_model_alias("live", "serving", "1")
    learn(drifted(2).assign(y=lambda t: t["y"].to_numpy()[::-1]))
    store.set_registered_model_alias("live", "serving", "1")
    assert learn(drifted(1)).n_batches == 2
    pd.testing.assert_frame_equal(served(drifted(3)), served(drifted(3), clean.model_uri))


@pytest.mark.slow
def test_a_new_champion_restarts_the_correction(store):
    register(table(5000, seed=99))
    champion = register(drifted(9))
    learn(drifted(0))
    with pytest.warns(GofWarning, match="not learned from. All 1,500 rows"):
        outcome = learn(drifted(1).drop(columns="date").assign(y=1), "models:/m/2")
    rows = drifted(2)
    assert (outcome.n_batches, outcome.promoted) == (0, True)
    assert served(rows).to_numpy() == pytest.approx(champion.predict_proba(rows[COLUMNS]), abs=1e-6)
    assert learn(drifted(0), "models:/m/2").n_batches == 1


def test_immature_labels_are_not_learned_from(store):
    register(table(5000, seed=99))
    learn(drifted(0))
    rows = drifted(1)
    with pytest.warns(GofWarning, match="not learned from.*reported sooner"):
        outcome = learn(rows[(rows.index % 7 < 4) | (rows["y"] == 1)])
    assert (outcome.model_uri, outcome.n_batches, outcome.promoted) == ("models:/live/1", 1, False)


@pytest.mark.slow
@pytest.mark.parametrize("before", [0, 1])
def test_a_job_that_is_killed_before_it_promotes_leaves_the_last_version(
    store, monkeypatch, before
):
    register(table(5000, seed=99))
    for seed in range(before):
        learn(drifted(seed))
    with monkeypatch.context() as patch, pytest.raises(LoggingError):  # noqa: PT012
        patch.delattr(Promotion, "carry_out")
        learn(drifted(5))
    assert len(store.get_registered_model("live").aliases) == before
    again = learn(drifted(5))
    assert (again.n_batches, again.promoted) == (before + 1, True)


@pytest.mark.slow
@pytest.mark.parametrize("promote", ["serving", None])
def test_jobs_at_once_lose_no_batch(server, monkeypatch, promote):
    name, barrier, read = (
        f"race {promote}",
        threading.Barrier(2, timeout=60),
        job.LabelledBatch.read,
    )
    uri = log_model(mlflow.sklearn, LogisticRegression().fit(table()[COLUMNS], table()["y"]))
    options = {"registered_model_name": name, "promote": promote}
    learn(drifted(0, 200), uri, **options)
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(job.LabelledBatch, "read", lambda *given: (read(*given), barrier.wait())[0])
        list(pool.map(lambda seed: learn(drifted(seed, 200), uri, **options), (1, 2)))
    assert learn(drifted(3, 200), uri, **options).n_batches == 4


def test_several_classes_with_weights_from_the_command_line(store):
    train = table(500, 3, seed=1)
    model = LogisticRegression(C=0.002).fit(train[COLUMNS], train["y"])
    log_model(mlflow.sklearn, model, registered_model_name="m")
    flags = "--model models:/m/1 --registered-model-name live --targets y --sample-weights w --json"
    for seed in (2, 3):
        table(1500, 3, seed).assign(w=lambda t: 1.5 + (t["a"] > 0)).to_csv("rows.csv", index=False)
        printed = json.loads(cli("adapt", "--data", "rows.csv", *flags.split()).stdout)
    assert (printed["model_uri"], printed["promoted"]) == ("models:/live/2", False)
    assert (printed["gain"] > 0.05, "more confident" in printed["reason"]) == (True, True)


@pytest.mark.slow
def test_a_model_that_does_not_name_its_inputs_needs_no_further_column(store):
    uri = log_function(scaled(1))
    for seed in range(2):
        outcome = learn(drifted(seed).assign(refund=lambda t: t["y"] * 9.0), uri)
    proba = mlflow.pyfunc.load_model(SERVING).predict(drifted(3)[["a", "b", "c"]])
    assert (proba.shape, outcome.gain > 0.03) == ((1500, 2), True)


@pytest.mark.slow
def test_text_is_recalibrated(store):
    rng = np.random.default_rng(0)
    texts = pd.Series([f"word{k} and word{j}" for k, j in rng.integers(400, size=(3000, 2))])
    model = make_pipeline(CountVectorizer(), LogisticRegression()).fit(
        texts, rng.random(3000) < 0.2
    )
    uri = log_model(mlflow.sklearn, model)
    for batch in (texts[:1000], texts[1000:2000]):  # the second confirms the first
        learn(pd.DataFrame({"text": batch, "y": rng.random(1000) < 0.5}), uri)
    assert mlflow.pyfunc.load_model(SERVING).predict(texts.tolist())["True"].mean() > 0.4


def test_the_champions_own_name_and_other_models_names_are_refused(store):
    register(table())
    log_function(scaled(1), registered_model_name="other")
    for name, message in (("m", "a name of its own"), ("other", "was not made by adapt")):
        with pytest.raises(GofError, match=message):
            learn(drifted(0), registered_model_name=name)

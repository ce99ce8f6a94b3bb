import json
import os
import signal
import subprocess
import sys
import time

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature

from mlflow_gof import LoggingError, gof_test
from mlflow_gof.report.artifacts import csv_bytes

from ..helpers import COLUMNS, cli, evaluate, log_function, table

DATA = table(200).assign(p=lambda t: 1 / (1 + np.exp(-3 * t["a"])))
EXPECTED = gof_test(DATA[COLUMNS], DATA["y"], DATA["p"])


@pytest.fixture
def flags(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    return ["evaluate", "--data", str(tmp_path / "data.csv"), "--targets", "y"]


def test_summary_and_json(store, flags):
    summary = cli(*flags, "--probability-columns", "p")
    assert summary.exit_code == 0
    assert f"{EXPECTED.delta_min:.4f}" in summary.stdout
    printed = json.loads(cli(*flags, "--predictions", "p", "--json").stdout)
    assert printed["delta_min"] == pytest.approx(EXPECTED.delta_min)
    run = store.get_run(printed["run_id"])
    assert run.info.status == "FINISHED"
    assert run.data.metrics == pytest.approx(EXPECTED.metrics)


def test_a_spreadsheet_export_meets_a_models_signature(store, tmp_path):
    def model(X):
        print("chatter that must not reach standard output")
        return pd.DataFrame(
            {"NA": 1 - (p := np.where(X["zip"] == "007", 0.9, 0.2 + X["n"] / 10)), "007": p}
        )

    X = pd.DataFrame({"zip": ["007", "7"] * 100, "n": np.arange(200) % 3 * 1.0, "a": DATA["a"]})
    y = np.where(DATA["y"], "007", "NA")
    uri = log_function(model, signature=infer_signature(X[["zip", "n"]]))
    export = X.assign(n=X["n"].astype(int), y=y).rename(columns={"zip": " ZIP", "y": "Y "})
    text = "Holdout März\n\n" + export.to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "export.csv").write_text(text, encoding="utf-16")
    outcome = cli("evaluate", "--model", uri, "--data", "export.csv", "--targets", "y", "--json")
    expected = gof_test(X[["zip", "n"]], y, model(X))
    assert json.loads(outcome.stdout)["metrics"] == pytest.approx(expected.metrics)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--predictions", "pp"], "Did you mean 'p'"),
        (["--predictions", "p", "--targets", "label"], "needed as targets"),
        (["--predictions", "p", "--data", "nowhere.csv"], "nowhere.csv"),
        (["--predictions", "p", "--alpha", "5"], "alpha must be"),
        (["--model", "models:/nothing@here"], "Cannot load the model"),
        (["--model", "no/such/folder"], "Cannot load the model"),
        ([], "no column of probabilities was named"),
    ],
)
def test_mistakes_exit_with_2_and_no_traceback(store, flags, more, message):
    outcome = cli(*flags, *more)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr
    assert "Traceback" not in outcome.stderr


@pytest.mark.slow
def test_ctrl_c_leaves_no_finished_run(store, flags, tmp_path):
    started = tmp_path / "started"

    def slow(X):
        started.touch()
        time.sleep(120)

    command = [sys.executable, "-c", "from mlflow_gof.cli import main; main()", *flags]
    with subprocess.Popen(
        [*command, "--model", log_function(slow)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell makes its background jobs ignore Ctrl-C, and they would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while not started.exists() and process.poll() is None:
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate()
    assert (process.returncode, output) == (2, "")
    assert "Interrupted" in errors
    assert "Traceback" not in errors
    assert len(mlflow.search_runs()) == 1  # the model's own


@pytest.mark.slow
def test_a_result_is_handed_over_when_the_server_goes_away(server, flags):
    def model(X):
        server.stop()
        return X["p"]

    with pytest.raises(LoggingError, match="logging it to MLflow failed") as raised:
        evaluate(model, DATA, features=COLUMNS)
    assert raised.value.result.metrics == EXPECTED.metrics
    saved = str(raised.value).partition("saved in ")[2].partition(",")[0]
    with open(saved) as file:
        assert json.load(file)["delta_min"] == EXPECTED.delta_min
    os.remove(saved)

    outcome = cli(*flags, "--predictions", "p", "--json")
    assert outcome.exit_code == 2
    assert json.loads(outcome.stdout)["delta_min"] == pytest.approx(EXPECTED.delta_min)
    assert "logging it to MLflow failed" in outcome.stderr


def test_text_stays_text_in_a_spreadsheet():
    content = csv_bytes(pd.DataFrame({"name": ["=cmd()", " @x", "plain", None], "value": -1}))
    assert content.decode().splitlines()[1:] == ["'=cmd(),-1", "' @x,-1", "plain,-1", ",-1"]

"""Jobs that run from cron never hang, say little, and leave nothing behind."""

import io
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import mlflow
import pytest

from mlflow_gof import GofError, adapt, check, gof_test, progress

from ..helpers import log_function, scaled, table
from .soak import resources_over

QUICK = {"report": False, "n_folds": 2}
NO_LINKS = "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"
SOURCE = """
import multiprocessing, os, signal, subprocess, time
import mlflow, numpy as np
class Model(mlflow.pyfunc.PythonModel):
    def predict(self, context, model_input, params=None):
        {}
        return np.full(len(model_input), 0.4)
mlflow.models.set_model(Model())
"""
WAITS = "open('pid', 'w').write(str(subprocess.Popen(['sleep', '120']).pid)); time.sleep(120)"


def from_code(statement):
    Path("the_model.py").write_text(SOURCE.format(statement))
    mlflow.pyfunc.save_model("m", python_model="the_model.py", pip_requirements=[])
    return os.path.abspath("m")


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_a_death_is_noticed_although_a_child_in_its_own_session_lives(store):
    forks = "os.fork() or (os.setsid(), time.sleep(20), os._exit(0)); os.kill(os.getpid(), 9)"
    with pytest.raises(GofError, match="process was killed"):
        check(from_code(forks), table(), "y", **QUICK)


@pytest.mark.slow
def test_a_tool_that_reads_standard_input_and_a_noisy_start_disturb_nothing(store, monkeypatch):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text("print('Welcome', flush=True)")
    monkeypatch.setenv("PYTHONPATH", os.path.abspath("site"))
    model = from_code("subprocess.run('cat', timeout=20)")
    assert check(model, table(), "y", **QUICK).result.n_rows == 400


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(
    ("ships_code", "number"),
    [(True, signal.SIGTERM), (True, signal.SIGKILL), (False, signal.SIGTERM)],
)
def test_a_job_that_is_ended_leaves_no_process_and_no_copy(store, ships_code, number):
    if ships_code:
        model = from_code(WAITS)
    else:
        model = log_function(lambda X: exec(f"import subprocess, time; {WAITS}"))
    Path("tmp").mkdir()
    table().to_csv("rows.csv", index=False)
    env = {**os.environ, "TMPDIR": os.path.abspath("tmp")}
    command = [sys.executable, "-c", "from mlflow_gof.cli import main; main()", "check"]
    job = subprocess.Popen(
        [*command, "--model", model, "--data", "rows.csv", "--targets", "y"], env=env
    )
    while not (Path("pid").exists() and Path("pid").read_text()):
        assert job.poll() is None
        time.sleep(0.1)
    job.send_signal(number)
    assert job.wait() == -number
    helper, deadline = Path("pid").read_text(), time.monotonic() + 30
    while is_alive(helper) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert (is_alive(helper), list(Path("tmp").rglob("MLmodel"))) == (False, [])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_calls_on_a_server_leave_no_files_processes_or_descriptors(server):
    (_, *first, _), (_, *last, _) = resources_over(2, 1)
    assert first == last
    assert first[0] == 0


@pytest.mark.slow
def test_a_job_is_quiet(store, monkeypatch, capfd):
    monkeypatch.delenv("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR")
    uri = log_function(scaled(2))
    capfd.readouterr()
    for seed in range(2):
        adapt(uri, table(seed=seed), "y", registered_model_name="quiet")
    assert capfd.readouterr() == ("", "")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.skipif(not hasattr(mlflow.environment_variables, NO_LINKS), reason="an older MLflow")
def test_a_job_on_a_server_prints_no_links_unless_asked(server, monkeypatch, capfd):
    def printed_by_a_check():
        capfd.readouterr()
        check(scaled(1), table(), "y", **QUICK)
        return capfd.readouterr().out

    monkeypatch.delenv(NO_LINKS, raising=False)
    with mlflow.start_run(run_name="theirs"):
        assert printed_by_a_check() == ""
    assert "View run theirs" in capfd.readouterr().out
    monkeypatch.setenv(NO_LINKS, "false")
    assert ": gof check" in printed_by_a_check()


def test_a_long_job_whose_output_is_piped_logs_a_line_now_and_then(monkeypatch):
    class Slow:
        def fit(self, *given):
            while "Fitting" not in piped.getvalue():
                time.sleep(0.01)

        def score_labels(self, X, proba):
            return proba

    # Reading from capfd empties its file, and loses what another thread writes at that moment.
    piped, rows = io.StringIO(), table()
    monkeypatch.setattr(sys, "stderr", piped)
    monkeypatch.setattr(progress, "_SECONDS", 0.05)
    gof_test(None, rows["y"], scaled(1)(rows), distinguisher=Slow(), **QUICK)
    line = r"mlflow-gof: still working after 0:0.*Fitting: 0 of 3 fits"
    assert re.search(line, piped.getvalue())

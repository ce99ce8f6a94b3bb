"""What a process holds after many jobs against a real tracking server (Linux)."""

from __future__ import annotations

import gc
import os
import re
import tempfile
from pathlib import Path
from unittest import mock

import mlflow
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from benchmarks import scenarios
from benchmarks.harness import log_sklearn
from mlflow_gof import adapt, check, compare, monitor

_IN_OWN_PROCESS = """
import mlflow
class Model(mlflow.pyfunc.PythonModel):
    def predict(self, context, model_input, params=None):
        return 1 / (1 + 2.0 ** -model_input["x0"].to_numpy())
mlflow.models.set_model(Model())
"""


def rows(seed: int) -> pd.DataFrame:
    sample = scenarios.correct(4)(500, np.random.default_rng(seed))
    return pd.DataFrame(sample.X).add_prefix("x").assign(y=sample.y)


def resources_over(n_rounds: int, every: int) -> list[list[int]]:
    """Calls, temporary files, child processes, descriptors and MB, after ``every`` few rounds."""
    plain = log_sklearn(LogisticRegression().fit(rows(0).iloc[:, :-1], rows(0)["y"]))
    found = []
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as scratch:
        Path(folder, "model.py").write_text(_IN_OWN_PROCESS)
        with mlflow.start_run():
            settings = {"python_model": f"{folder}/model.py", "pip_requirements": []}
            other = mlflow.pyfunc.log_model("model", **settings).model_uri
        with (
            mock.patch.object(tempfile, "tempdir", scratch),
            mock.patch.dict(os.environ, TMPDIR=scratch),
        ):
            for number in range(1, n_rounds + 1):
                batch = rows(number)
                monitor(plain, batch, "y")
                check(plain, batch, "y")
                adapt(plain, batch, "y", registered_model_name="soak", promote="serving")
                compare([plain, other], batch, "y", report=False)
                if number % every == 0:
                    found.append([4 * number, len(list(Path(scratch).rglob("*"))), *_held()])
    return found


def _held() -> list[int]:
    gc.collect()
    tasks = Path("/proc/self/task").glob("*/children")
    (kibibytes,) = re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())
    children = sum(len(listing.read_text().split()) for listing in tasks)
    return [children, len(os.listdir("/proc/self/fd")), int(kibibytes) * 1024 // 10**6]

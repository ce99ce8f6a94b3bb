"""Executors in other processes, one of which dies, and Spark Connect."""

import json
import os
import subprocess
import sys
from pathlib import Path

import mlflow
import numpy as np
import pytest
from scipy.special import expit

import mlflow_gof

from ..helpers import table

pytestmark = [pytest.mark.spark, pytest.mark.usefixtures("store", "small_samples")]


def test_the_code_reaches_the_executors_and_losing_one_changes_no_number(session_on, tmp_path):
    driver, victim = os.getpid(), tmp_path / "victim"

    def model(X):
        import mlflow_gof

        if os.getpid() != driver and ".zip" not in mlflow_gof.__file__:
            raise RuntimeError(f"the executor used {mlflow_gof.__file__}, not the shipped code")
        return expit(3 * (X["a"] + 0.5 * X["b"] - 0.5 * X["c"]))

    class Doubter:
        """Once, as it scores, it kills the executor that it runs in, with its cached blocks."""

        def __init__(self, kills):
            self.kills = kills

        def fit(self, X, y, y_synthetic, proba, rng):
            pass

        def score_labels(self, X, proba):
            if self.kills and os.getpid() != driver and not victim.exists():
                pid = os.getpid()
                while b"ExecutorBackend" not in Path(f"/proc/{pid}/cmdline").read_bytes():
                    pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
                victim.write_text(str(pid))
                os.kill(pid, 9)
            return np.log(proba)

    data = session_on("local-cluster[2,1,1024]").createDataFrame(table(4000)).repartition(4)
    calm, broken = (
        mlflow_gof.spark.evaluate(model, data, "y", distinguisher=Doubter(kills), report=False)
        for kills in (False, True)
    )
    assert not Path(f"/proc/{victim.read_text()}").exists()
    assert calm.metrics["gof_delta_min"] > 0.05
    assert broken.metrics == pytest.approx(calm.metrics, abs=1e-9)


_THROUGH_CONNECT = """
import json, sys
import mlflow, pandas
from pyspark.sql import SparkSession
import mlflow_gof, mlflow_gof.distributed.table

mlflow_gof.distributed.table.SAMPLE_ROWS = 1500
mlflow.set_tracking_uri(sys.argv[1])
settings = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.ui.enabled": "false"}
spark = SparkSession.builder.remote("local[2]").config(map=settings).getOrCreate()
data = spark.createDataFrame(pandas.read_parquet("rows"))
assert "connect" in type(data).__module__
status = mlflow_gof.monitor(None, data, "y", predictions="p", series="connect", report=False)
print(json.dumps([status.log10_evidence, status.result.metrics]))
spark.stop()
"""


def test_spark_connect_gives_the_numbers_of_a_classic_session(session_on):
    pytest.importorskip("grpc", reason='Spark Connect needs: pip install "pyspark[connect]"')
    local = table(4000).assign(p=lambda t: expit(2 * t["a"])).iloc[np.r_[:4000, 7]]
    local.to_parquet("rows", index=False)
    data = session_on("local[2]").createDataFrame(local)
    status = mlflow_gof.monitor(None, data, "y", predictions="p", series="classic", report=False)
    # One process cannot hold both kinds of session.
    command = [sys.executable, "-c", _THROUGH_CONNECT, mlflow.get_tracking_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-3000:]
    evidence, metrics = json.loads(done.stdout.splitlines()[-1])
    assert evidence == pytest.approx(status.log10_evidence)
    assert metrics == pytest.approx(status.result.metrics, abs=1e-9)

import os
import sys

import pytest


@pytest.fixture(scope="session")
def session_on(tmp_path_factory):
    """One session at a time, since a process can have only one."""
    pyspark = pytest.importorskip("pyspark", reason='Spark tests need: pip install ".[spark]"')
    sessions = {}

    def start(master):
        if master not in sessions:
            while sessions:
                sessions.popitem()[1].stop()
            settings = {
                "spark.sql.shuffle.partitions": 2,
                "spark.sql.execution.arrow.maxRecordsPerBatch": 3000,
                "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
                "spark.sql.session.timeZone": "Asia/Tokyo",
                "spark.ui.enabled": False,
                "spark.ui.showConsoleProgress": False,
                "spark.driver.host": "127.0.0.1",
            }
            builder = pyspark.sql.SparkSession.builder.master(master)
            sessions[master] = builder.config(map=settings).getOrCreate()
        return sessions[master]

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_HOME", os.path.dirname(pyspark.__file__))
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        yield start
        for session in sessions.values():
            session.stop()


@pytest.fixture
def spark(session_on, small_samples):
    return session_on("local[2]")


@pytest.fixture
def small_samples(session_on, monkeypatch):
    """So that a few thousand rows take the path of a large table."""
    monkeypatch.setattr("mlflow_gof.distributed.table.SAMPLE_ROWS", 1500)

"""Time and driver memory of the Spark path on local Spark."""

from __future__ import annotations

import os
import sys
import tempfile
from typing import Any

import numpy as np
import pandas as pd

import mlflow_gof

from . import scenarios
from .harness import (
    Effort,
    Rows,
    in_new_process,
    log_sklearn,
    peak_megabytes,
    scratch_store,
    seconds,
)

COLUMNS = [f"x{j}" for j in range(10)]


def measure(n_rows: int) -> list[Any]:
    from pyspark.sql import SparkSession
    from pyspark.sql import functions as F
    from sklearn.linear_model import LogisticRegression

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    settings = {
        "spark.driver.memory": "1g",
        "spark.sql.shuffle.partitions": 8,
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
    }
    spark = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    train = scenarios.correct()(5000, np.random.default_rng(0))
    model = LogisticRegression().fit(pd.DataFrame(train.X, columns=COLUMNS), train.y)
    # The truth has an interaction that the model lacks.
    logit = F.expr("x0 + 0.5 * x1 - 0.5 * x2 + 0.8 * x3 * x4")
    rows = spark.range(n_rows).select(*(F.randn(100 * j).alias(c) for j, c in enumerate(COLUMNS)))
    rows = rows.withColumn("y", (F.rand(5000) < 1 / (1 + F.exp(-logit))).cast("int"))
    with scratch_store(), tempfile.TemporaryDirectory() as folder:
        rows.write.parquet(f"{folder}/rows")
        uri = log_sklearn(model)
        data = spark.read.parquet(f"{folder}/rows")
        elapsed, result = seconds(lambda: mlflow_gof.spark.evaluate(uri, data, targets="y"))
    spark.stop()
    return [elapsed, peak_megabytes(), result.metrics["gof_delta_min"]]


def cost(effort: Effort) -> Rows:
    yield ["Rows", "Seconds", "Driver's Python peak, MB", "`delta_min`"]
    for n_rows in effort.either([10_000, 1_000_000, 10_000_000], [2000]):
        elapsed, peak, bound = in_new_process(measure, n_rows)
        yield [n_rows, round(elapsed), peak, f"{bound:.4f}"]

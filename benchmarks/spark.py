"""Time and driver memory of the Spark path on local Spark, beside the last release."""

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
    arguments,
    in_new_process,
    in_release,
    log_sklearn,
    peak_megabytes,
    scratch_store,
    seconds,
    table,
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


def main() -> None:
    def row(n_rows: int) -> list[Any]:
        # The largest runs twice, in mirrored order, since a machine's speed drifts.
        turns = [in_release, in_new_process, in_new_process, in_release][
            : 4 if n_rows > 10**6 else 2
        ]
        found = [(run, run(measure, n_rows)) for run in turns]
        old, new = (np.mean([f for run, f in found if run is own], axis=0) for own in turns[:2])
        times = [f"{old[0]:.0f}", f"{new[0]:.0f}", f"{new[0] / old[0]:.2f}"]
        return [n_rows, *times, int(old[1]), int(new[1]), f"{old[2]:.4f}", f"{new[2]:.4f}"]

    quick = arguments(__doc__).quick
    if quick:
        table("Seconds, MB and delta_min", ["", "", ""], [in_new_process(measure, 2000)])
        return
    header = [
        "rows",
        "last release, seconds",
        "seconds",
        "ratio",
        "last release, driver MB",
        "driver MB",
    ]
    rows = map(row, [10_000, 1_000_000, 10_000_000])
    table("The JVM has a 1 GB heap", [*header, "last release, delta_min", "delta_min"], rows)


if __name__ == "__main__":
    main()

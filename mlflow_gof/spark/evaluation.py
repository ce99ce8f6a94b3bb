"""The evaluator's work on a Spark table."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import mlflow
from mlflow.models import EvaluationResult

from ..analysis import conclude
from ..config import Options
from ..errors import GofError
from ..mlflow_internals import autologging_paused
from ..report.advice import summary
from ..tracking.results import keeping, log_result
from ..tracking.runs import describe_run, job_run, with_inputs
from ..tracking.sources import Source
from .table import open_spark_table


@autologging_paused()
def evaluate_and_log(
    model: Any, data: Any, targets: str, key: str | None, options: Options
) -> EvaluationResult:
    """Like MLflow's own, it logs to the active run if there is one."""
    if not hasattr(data, "mapInArrow"):
        raise GofError(
            f"The data must be a Spark DataFrame; got a {type(data).__name__}. "
            "For a pandas table, use mlflow.models.evaluate."
        )
    source, active = Source.resolve(model), mlflow.active_run()
    with open_spark_table(data, targets, options, key) as table:
        result = conclude(table.with_model(source, options), options)
    with (
        keeping(result),
        nullcontext(with_inputs(active, source, table.dataset))
        if active
        else job_run("gof evaluate", source, table.dataset, result.options) as run,
    ):
        if not active:
            describe_run(run.run_id, summary(result))
        return log_result(result, run)

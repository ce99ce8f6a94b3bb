"""The evaluator's work as a job, for a table in hand."""

from __future__ import annotations

from typing import Any

from ..analysis import conclude
from ..config import Options
from ..mlflow_internals import autologging_paused
from ..report.advice import summary
from ..result import GofResult
from ..tracking.results import keeping, log_result
from ..tracking.runs import describe_run, job_run
from ..tracking.sources import Source
from .tables import open_table


@autologging_paused()
def evaluate_table(model: Any, data: Any, targets: Any, options: Options) -> tuple[GofResult, str]:
    """Returns the result and its run's ID."""
    source = Source.resolve(model)
    with open_table(data, targets, options) as table:
        result = conclude(table.with_model(source, options), options)
    parameters = {**result.options, "targets": targets}
    with keeping(result), job_run("gof evaluate", source, table.dataset, parameters) as run:
        describe_run(run.run_id, summary(result))
        log_result(result, run)
    return result, run.run_id

"""The evaluator's work as a job: for the command line, and for every row of a Spark table."""

from __future__ import annotations

from typing import Any

import mlflow
from mlflow.models import EvaluationResult

from ..analysis import conclude
from ..config import Options
from ..result import GofResult
from ..running import as_a_job
from ..tracking.captions import caption_evaluation, run_name
from ..tracking.permissions import require_logging
from ..tracking.results import log_result, saved_if_unlogged
from ..tracking.runs import job_run, with_inputs
from ..tracking.sources import ModelSource
from .tables import open_table


@as_a_job()
def evaluate_table(
    model: Any, data: Any, targets: Any, options: Options, key: str | None = None
) -> tuple[GofResult, EvaluationResult, str]:
    """Test a model on a table, and return the result, what was logged, and the run's ID.

    Like MLflow, it logs to the active run if there is one.
    """
    source, active = ModelSource.resolve(model), mlflow.active_run()
    require_logging()
    with open_table(data, targets, options, key=key) as table:
        options = table.with_named_predictions(source, options)
        result = conclude(table.with_model(source, options), options)
    with saved_if_unlogged(result):
        if active:
            run = with_inputs(active, source, table.dataset)
            caption_evaluation(run.run_id, source, result)
            return result, log_result(result, run), run.run_id
        parameters = {**result.options, "targets": targets}
        name = run_name("evaluate", source, result, result.verdict)
        with job_run(name, source, table.dataset, parameters) as run:
            caption_evaluation(run.run_id, source, result)
            return result, log_result(result, run), run.run_id

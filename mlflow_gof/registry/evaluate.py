"""The evaluator's work as a job, for a table in hand."""

from __future__ import annotations

from typing import Any

from ..config import Options
from ..engine.testing import run_test
from ..mlflow_internals import autologging_paused
from ..report.sentences import summary
from ..result import GofResult
from ..tracking.results import keeping, log_result
from ..tracking.runs import describe_run, job_run
from ..tracking.sources import Source
from ..tracking.tables import LabelledTable


@autologging_paused()
def evaluate_table(model: Any, data: Any, targets: Any, options: Options) -> tuple[GofResult, str]:
    """Returns the result and its run's ID."""
    labelled, source = LabelledTable.of(data, targets), Source.resolve(model)
    result = run_test(labelled.holdout(source, options), options)
    parameters = {**result.options, "targets": targets}
    with (
        keeping(result),
        job_run("gof evaluate", source, labelled.dataset, parameters) as destination,
    ):
        describe_run(destination.run_id, summary(result))
        log_result(result, destination)
    return result, destination.run_id

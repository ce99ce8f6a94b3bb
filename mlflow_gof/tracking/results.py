"""Write results to MLflow."""

from __future__ import annotations

import json
import logging
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import mlflow
from mlflow.entities import Metric, RunTag
from mlflow.models import EvaluationResult
from packaging.version import Version

from ..errors import LoggingError, TrialError, describe
from ..mlflow_internals import loaded_artifact
from ..report.answer import Verdict
from ..report.artifacts import result_files
from ..report.facts import Subject
from ..result import VERDICT_CODES, GofResult
from .absence import is_absence, is_refusal

_logger = logging.getLogger(__name__)
HAS_LOGGED_MODELS = Version(mlflow.__version__).major >= 3


@dataclass(frozen=True)
class Destination:
    """A run and, on MLflow 3, the logged model and the dataset that metrics are attached to."""

    run_id: str
    model_id: str | None = None
    dataset_name: str | None = None
    dataset_digest: str | None = None
    model_name: str | None = None  # for people: a URI with its version, a function or a column

    @property
    def subject(self) -> Subject:
        """Return the model, dataset and time that a page written now describes."""
        digest = f" (digest {self.dataset_digest})" if self.dataset_digest else ""
        return Subject(
            self.model_name or "predictions in the table",
            f"{self.dataset_name or 'dataset'}{digest}",
            datetime.now(timezone.utc),
        )


def log_result(
    result: GofResult,
    destination: Destination,
    *,
    with_metrics: bool = True,
    check: Verdict | None = None,
) -> EvaluationResult:
    """Log a result's files, verdict and metrics. In a check, the verdict is the check's.

    Metrics go last, so a run that has them has all of the result's files.
    """
    verdict, prefix = (check or result).verdict, result.options["metric_prefix"]
    metrics = {**result.metrics, f"{prefix}gof_verdict": float(VERDICT_CODES[verdict])}
    artifacts = log_files(destination.run_id, result_files(result, check, destination.subject))
    set_tags(destination.run_id, {verdict_tag(prefix): verdict})
    if with_metrics:
        log_metrics(destination, metrics)
    return EvaluationResult(metrics, artifacts)


def verdict_tag(metric_prefix: str) -> str:
    """Return the name of the run tag that holds the verdict."""
    return f"{metric_prefix}gof.verdict"


def log_files(run_id: str, files: Mapping[str, bytes]) -> dict[str, Any]:
    """Log files to a run, and return them as evaluation artifacts, by name without the suffix."""
    client, artifacts = mlflow.MlflowClient(), {}
    root = client.get_run(run_id).info.artifact_uri
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            path = Path(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            artifacts[name.removesuffix(path.suffix)] = loaded_artifact(f"{root}/{name}", path)
        client.log_artifacts(run_id, folder)
    return artifacts


def log_metrics(destination: Destination, metrics: Mapping[str, float]) -> None:
    """Log metrics to the run and, where MLflow allows, attach them to the dataset and model."""
    client, now = mlflow.MlflowClient(), int(time.time() * 1000)
    links: dict[str, Any] = {}
    if HAS_LOGGED_MODELS and destination.dataset_digest is not None:
        links["dataset_name"] = destination.dataset_name
        links["dataset_digest"] = destination.dataset_digest

    def log(**link: Any) -> None:
        points = [Metric(k, float(value), now, 0, **links, **link) for k, value in metrics.items()]
        log_metric_points(destination.run_id, points)

    try:
        if HAS_LOGGED_MODELS and (model_id := _link_model(client, destination)):
            log(model_id=model_id)
            return
    except mlflow.MlflowException as error:
        if not is_refusal(error):
            raise
        _logger.info("The metrics go to the run alone, since you may not edit the logged model.")
    log()


def log_metric_points(run_id: str, points: Sequence[Metric]) -> None:
    """Log points to a run. The client splits them into as many requests as the server needs."""
    mlflow.MlflowClient().log_batch(run_id, metrics=points, synchronous=True)


def set_tags(run_id: str, tags: Mapping[str, str | None]) -> None:
    """Set a run's tags, skipping those whose value is ``None``."""
    present = [RunTag(key, value) for key, value in tags.items() if value is not None]
    mlflow.MlflowClient().log_batch(run_id, tags=present, synchronous=True)


@contextmanager
def saved_if_unlogged(result: Any) -> Iterator[None]:
    """Keep the result if the block fails to log it: in a ``LoggingError``, and in a file."""
    try:
        yield
    except TrialError:  # the store is not at fault
        raise
    except Exception as error:
        with tempfile.NamedTemporaryFile(
            "w", prefix="gof_result_", suffix=".json", delete=False
        ) as file:
            json.dump(result.to_dict(), file, indent=1)
        # MLflow may replace our error with its own as it tries to end the run, so say it now too.
        _logger.error("MLflow did not record the gof result. It is saved in %s", file.name)
        raise LoggingError(
            f"The result was computed, but logging it to MLflow failed: {describe(error)}. "
            f"Check the tracking server and run again. The result is saved in {file.name}, and "
            "is this error's .result.",
            result,
        ) from error


def _link_model(client: Any, destination: Destination) -> str | None:
    """Record the logged model as an input of the run, and return its ID.

    Return ``None`` if this store does not have it, since a model can be loaded from anywhere.
    """
    if destination.model_id is None:
        return None
    try:
        client.get_logged_model(destination.model_id)
    except mlflow.MlflowException as error:
        if not is_absence(error) and error.error_code != "ENDPOINT_NOT_FOUND":  # an older server
            raise
        return None
    inputs = client.get_run(destination.run_id).inputs.model_inputs
    if destination.model_id not in {used.model_id for used in inputs}:
        used = mlflow.entities.LoggedModelInput(destination.model_id)
        client.log_inputs(destination.run_id, models=[used])
    return destination.model_id

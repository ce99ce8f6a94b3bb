"""Every use of MLflow beyond its public API. Each has a test in test_mlflow_internals.py,
or in models/test_isolation.py if it needs another environment. The active model and experiment
are tested in jobs/test_active_model.py and jobs/test_permissions.py.
"""

from __future__ import annotations

import inspect
import json
import os
import re
import shlex
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from packaging.version import InvalidVersion, Version

_SWITCHING = threading.Lock()
_saved_values: dict[tuple[int, str], list[Any]] = {}


def evaluate_arguments() -> dict[str, Any]:
    """Return the variables of the ``mlflow.models.evaluate`` call that is running, if any is.

    MLflow does not tell an evaluator whether the user asked for it, nor where the data came from.
    """
    from mlflow.models import evaluate

    return _variables_of(evaluate)


def result_under_validation() -> Any:
    """Return the result that a running ``mlflow.validate_evaluation_results`` is judging."""
    from mlflow import validate_evaluation_results

    return _variables_of(validate_evaluation_results).get("candidate_result")


def _variables_of(function: Any) -> dict[str, Any]:
    """Return the local variables of the innermost call of ``function`` on this thread's stack."""
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)


def autologging_paused() -> AbstractContextManager[None]:
    """Switch autologging off within the block.

    MLflow's own ``disable_autologging`` cannot be nested: it always switches back on.
    """
    module = sys.modules.get("mlflow.utils.autologging_utils")
    return _switched(module, "_AUTOLOGGING_GLOBALLY_DISABLED", True)


@contextmanager
def without_active_model() -> Iterator[None]:
    """Clear this thread's active model within the block.

    MLflow 3 attaches every metric that names no model to the active one. The public
    ``clear_active_model`` cannot be undone, and clears that of other threads too.
    """
    slot = getattr(sys.modules.get("mlflow.tracking.fluent"), "_ACTIVE_MODEL_CONTEXT", None)
    if slot is None:
        yield
        return
    before = slot.get()
    # Loading a model makes it the active one, unless the user has made a choice.
    slot.set(SimpleNamespace(model_id=None, set_by_user=True))
    try:
        yield
    finally:
        slot.set(before)


def active_experiment_id() -> str:
    """Return the ID of the experiment in which ``start_run`` would put a new run."""
    from mlflow.tracking.fluent import _get_experiment_id

    return str(_get_experiment_id() or "0")


def is_generated_name(name: str) -> bool:
    """Return whether MLflow could have made up this name for a run, as it does "calm-owl-42"."""
    from mlflow.utils.name_utils import _GENERATOR_NOUNS, _GENERATOR_PREDICATES

    parts = re.fullmatch(r"([a-z]+)-([a-z]+)-(?:0|[1-9][0-9]{0,2}|1000)", name)
    return parts is not None and parts[1] in _GENERATOR_PREDICATES and parts[2] in _GENERATOR_NOUNS


def is_served(model: Any) -> bool:
    """Return whether this pyfunc is the client of a model server that MLflow has started."""
    from mlflow.pyfunc import _ServedPyFuncModel

    return isinstance(model, _ServedPyFuncModel)


def predict_served(model: Any, table: Any, params: dict[str, Any]) -> Any:
    """Return a served model's whole output. Its ``predict`` keeps only the first class's column."""
    return model._client.invoke(table, params=params or None)["predictions"]


def python_model_and_context(model: Any) -> tuple[Any, Any]:
    """Return a pyfunc's ``PythonModel`` and its context, each ``None`` if it has none."""
    wrapper = getattr(model, "_model_impl", model)
    return getattr(wrapper, "python_model", None), getattr(wrapper, "context", None)


def validating_like(signature: Any, original: Any) -> Any:
    """Return the signature, marked as inferred from a type hint if the ``original`` was.

    MLflow leaves it to the model to enforce such a signature.
    """
    signature._is_signature_from_type_hint = bool(
        original and original._is_signature_from_type_hint
    )
    return signature


def loaded_artifact(uri: str, local_path: Path) -> Any:
    """Return an artifact with its content, of a class that ``EvaluationResult.save`` can write."""
    from mlflow.models.evaluation import artifacts

    classes: dict[str, Any] = {
        ".png": artifacts.ImageEvaluationArtifact,
        ".csv": artifacts.CsvEvaluationArtifact,
        ".json": artifacts.JsonEvaluationArtifact,
        ".html": artifacts.TextEvaluationArtifact,
    }
    artifact = classes[local_path.suffix](uri)
    artifact._load(str(local_path))
    return artifact


def restored_environment(folder: str, manager: str) -> tuple[str, dict[str, str]]:
    """Return the Python executable and the environment variables of a model's own environment.

    MLflow builds that environment, and keeps it.
    """
    from mlflow.models.flavor_backend_registry import get_flavor_backend

    backend = get_flavor_backend(folder, env_manager=manager, install_mlflow=False)
    environment = backend.prepare_env(folder, capture_output=True)
    report = "import json, os, sys; print(); print(json.dumps([sys.executable, dict(os.environ)]))"
    printed = environment.execute(f'python -c "{report}"', capture_output=True).stdout
    python, variables = json.loads(printed.splitlines()[-1])
    return python, variables


def served_from(model: Any) -> str | None:
    """Return the folder of the model that ``evaluate`` is serving, if that can be told."""
    from mlflow.pyfunc.scoring_server import _SERVER_MODEL_PATH

    if process := getattr(model._client, "process", None):  # it listens on standard input
        return shlex.split(process.args[-1])[-1]
    try:
        variables = Path(f"/proc/{model.pid}/environ").read_bytes().split(b"\0")
    except OSError:
        return None
    by_name = dict(os.fsdecode(variable).partition("=")[::2] for variable in variables)
    return url2pathname(urlparse(by_name.get(_SERVER_MODEL_PATH, "")).path) or None


def download_model_file(uri: str, path: str, folder: str) -> str:
    """Download one of a model's files into ``folder``, and return its local path.

    The public ``download_artifacts`` takes a path within a model only for some kinds of URI.
    """
    from mlflow.artifacts import download_artifacts
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    if uri.startswith("runs:"):
        return str(download_artifacts(f"{uri.rstrip('/')}/{path}", dst_path=folder))
    return str(get_artifact_repository(uri).download_artifacts(path, folder))


def earlier_pandas_digest(frame: Any) -> str:
    """Return a frame's digest as MLflow had it up to 3.18: of its text and numbers alone."""
    import numpy as np
    import pandas as pd
    from mlflow.data.digest_utils import MAX_ROWS, get_normalized_md5_digest

    head = frame.head(MAX_ROWS)
    texts = [name for name, cells in frame.items() if set(map(type, cells)) == {str}]
    hashed = head[pd.Index(texts, dtype=object).union(head.select_dtypes(np.number).columns)]
    names = (str(name).encode() for name in frame.columns)
    parts = [pd.util.hash_pandas_object(hashed).to_numpy(), np.int64(len(frame)), *names]
    return str(get_normalized_md5_digest(parts))


def store_version() -> Version | None:
    """Return the release of MLflow that keeps the runs, or ``None`` if a server does not say."""
    import mlflow
    from mlflow.utils.credentials import get_default_host_creds
    from mlflow.utils.rest_utils import http_request

    uri = mlflow.get_tracking_uri()
    if not uri.startswith(("http://", "https://")):
        return Version(mlflow.__version__)
    reply = http_request(get_default_host_creds(uri), "/version", "GET")
    with suppress(InvalidVersion):
        return Version(reply.text)
    return None


def with_default(variable: str, value: Any) -> AbstractContextManager[None]:
    """Give one of MLflow's environment variables another default, if this MLflow has it.

    A value that the user has set still holds, and no child process sees the change.
    """
    module = sys.modules.get("mlflow.environment_variables")
    return _switched(getattr(module, variable, None), "default", value)


def without_announcements() -> AbstractContextManager[None]:
    """Silence MLflow within the block. It prints two lines for each version that it registers."""
    from mlflow.utils.logging_utils import MLFLOW_LOGGING_STREAM

    return _switched(MLFLOW_LOGGING_STREAM, "enabled", False)


@contextmanager
def _switched(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute of ``owner`` within the block, unless ``owner`` is ``None``.

    The change is process-wide, so the last of several overlapping calls restores the first value.
    """
    if owner is None:
        yield
        return
    with _SWITCHING:
        _saved_values.setdefault((id(owner), name), []).append(getattr(owner, name))
        setattr(owner, name, value)
    try:
        yield
    finally:
        with _SWITCHING:
            setattr(owner, name, _saved_values[id(owner), name].pop())

"""Find a lack of permission on an MLflow server before a job does its work.

A server tells only an administrator who may do what. But it checks a request's permission before
its content, so each check here sends a request that changes nothing because it is invalid.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import mlflow

from ..errors import GofError
from ..mlflow_internals import active_experiment_id
from .absence import is_absence, is_refusal, unless_absent
from .runs import NAME_TAG, enclosing_run

_NO_VERSION = "0"  # versions are numbered from 1


def has_permissions() -> bool:
    """Return whether runs go to a server. A database or a folder has no permissions of MLflow's."""
    return _is_server(mlflow.get_tracking_uri())


def require_logging(standing_run_id: str | None = None) -> None:
    """Raise an error unless the user may edit each experiment that the job will write to.

    ``standing_run_id`` is the run of a monitor's series or of an adapted model, if there is one.
    """
    if not has_permissions():
        return
    enclosing = enclosing_run()
    experiments = [enclosing.info.experiment_id] if enclosing else []
    if standing_run_id is not None:
        with _needing(f"EDIT on the experiment of run {standing_run_id}"), unless_absent():
            standing = mlflow.get_run(standing_run_id).info
            if standing.lifecycle_stage == "active":
                experiments.append(standing.experiment_id)
    client = mlflow.MlflowClient()
    for experiment in dict.fromkeys(experiments or [active_experiment_id()]):
        with _needing(f"EDIT on the experiment with ID {experiment}, to log its run"), _invalid():
            run = client.create_run(experiment, tags={NAME_TAG: "gof"}, run_name="another name")
            client.delete_run(run.info.run_id)  # a server other than MLflow's own may accept it


def require_editing(name: str | None, purpose: str) -> None:
    """Raise an error unless the user may tag a registered model's versions and move its aliases."""
    if name is not None and _is_server(mlflow.get_registry_uri()):
        with _needing(f"EDIT on the registered model {name!r}, {purpose}"), _invalid():
            mlflow.MlflowClient().set_model_version_tag(name, _NO_VERSION, "gof", "")


def require_deleting(name: str) -> None:
    """Raise the server's refusal unless the user may delete a registered model's versions."""
    if _is_server(mlflow.get_registry_uri()):
        with _invalid():
            mlflow.MlflowClient().delete_model_version(name, _NO_VERSION)


def require_registering(name: str | None) -> None:
    """Raise an error unless the user may register versions under a name, which may be new.

    A server may give one answer for a name that is hidden and for one that does not exist. Only
    creating the name tells them apart, and makes the user its manager.
    """
    if name is None or not _is_server(mlflow.get_registry_uri()):
        return
    client = mlflow.MlflowClient()
    try:
        client.get_registered_model(name)
    except mlflow.MlflowException as error:
        if is_absence(error):
            return
        if not is_refusal(error):
            raise
        with _needing(f"permission to create the registered model {name!r}, or EDIT on it"):
            try:
                client.create_registered_model(name)
                return
            except mlflow.MlflowException as failure:
                if not failure.error_code.endswith("ALREADY_EXISTS"):
                    raise
    require_editing(name, "to register a version")


def _is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


@contextmanager
def _needing(permission: str) -> Iterator[None]:
    """Turn the server's refusal into an error that names the missing permission."""
    try:
        yield
    except mlflow.MlflowException as error:
        if not is_refusal(error):
            raise
        raise GofError(
            f"The MLflow server denied access. This job needs {permission}. Ask its owner or an "
            "administrator for that, or choose one of your own. Nothing was computed."
        ) from error


@contextmanager
def _invalid() -> Iterator[None]:
    """Ignore any MLflow error but a refusal, since the request in the block is meant to fail."""
    try:
        yield
    except mlflow.MlflowException as error:
        if is_refusal(error):
            raise

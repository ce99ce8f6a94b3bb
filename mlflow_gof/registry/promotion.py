"""The only writes that ``check`` makes to the registry, and only on request."""

from __future__ import annotations

import re

import mlflow

from ..errors import GofError
from ..result import FORMAT_VERSION, GofResult
from ..tracking.results import Destination, set_tags
from ..tracking.sources import Source


def check_request(source: Source, tag: bool, alias: str | None) -> None:
    if (tag or alias is not None) and source.version is None:
        raise GofError(
            f"tag and promote need a registered model version, and {source.uri} is not one. "
            "Pass models:/NAME/VERSION or models:/NAME@ALIAS."
        )
    is_valid = isinstance(alias, str) and re.fullmatch(r"(?i)(?!(latest|v\d+)$)[\w-]{1,200}", alias)
    if alias is not None and not is_valid:
        raise GofError(
            f"promote must be an alias such as 'champion'; got {alias!r}. MLflow allows letters, "
            "digits, _ and -, and reserves 'latest' and names like 'v1'."
        )


def tag_version(source: Source, verdict: str, result: GofResult, run: Destination) -> None:
    # The verdict is blanked first and set last, so it never stands beside another check's figures.
    tags = [
        ("verdict", "pending"),
        ("format_version", FORMAT_VERSION),
        ("delta_min", result.delta_min),
        ("delta", result.options["delta"]),
        ("run_id", run.run_id),
        ("dataset_digest", run.dataset_digest),
        ("verdict", verdict),
    ]
    for key, value in tags:
        _set_version_tag(source, f"gof.{key}", str(value))


def move_alias(source: Source, alias: str, run_id: str) -> str | None:
    """Returns the version that held the alias, which is recorded before the alias moves."""
    assert source.name is not None
    assert source.version is not None
    client, key = mlflow.MlflowClient(), f"gof.previous_version.{alias}"
    holder = client.get_registered_model(source.name).aliases.get(alias)
    previous = None if holder is None else str(holder)
    if previous == source.version:  # a retry must not forget where to roll back to
        previous = client.get_model_version(source.name, source.version).tags.get(key)
    elif previous is not None:
        _set_version_tag(source, key, previous)
    set_tags(run_id, {"gof.previous_version": previous})
    client.set_registered_model_alias(source.name, alias, source.version)
    set_tags(run_id, {"gof.promoted_to": alias})
    return previous


def _set_version_tag(source: Source, key: str, value: str) -> None:
    assert source.name is not None
    mlflow.MlflowClient().set_model_version_tag(source.name, source.version, key, value)

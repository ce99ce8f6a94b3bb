"""Tags and aliases in the registry, which the jobs write only on request."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import mlflow

from ..errors import GofError
from ..result import FORMAT_VERSION, GofResult
from .results import Destination, set_tags
from .sources import Source

PROMOTED_BY = "gof.promoted_by"  # the latest such run; each gives the version a new monitor series
_REFUSED = ("INVALID_PARAMETER_VALUE", "BAD_REQUEST")
_NO_SUCH_ALIAS = (*_REFUSED, "RESOURCE_DOES_NOT_EXIST", "NOT_FOUND")


@dataclass(frozen=True)
class Promotion:
    """An alias to move, and the version that held it when the check began."""

    name: str
    version: str
    alias: str
    first_holder: str | None

    @classmethod
    def plan(cls, source: Source, alias: str, baseline: Source | None) -> Promotion:
        assert source.name is not None
        assert source.version is not None
        require_alias(alias)
        # The version that the candidate is compared with is the one that it may replace.
        if baseline and baseline.name == source.name and alias in baseline.aliases:
            return cls(source.name, source.version, alias, baseline.version)
        return cls(source.name, source.version, alias, holder_of(source.name, alias))

    @property
    def is_done(self) -> bool:
        return self.first_holder == self.version

    def replaced(self) -> Source | None:
        """The version that would be replaced."""
        if self.first_holder is None or self.is_done:
            return None
        return Source.resolve(f"models:/{self.name}/{self.first_holder}")

    def carry_out(self, run_id: str) -> tuple[bool, str | None]:
        """Whether the alias is now ours, and the version that held it."""
        key, previous = f"gof.previous_version.{self.alias}", holder_of(self.name, self.alias)
        client = mlflow.MlflowClient()
        if previous == self.version:  # a retry must not forget where to roll back to
            previous = version_tag(Source(None, self.name, self.version), key)
        else:
            if previous is not None and previous == self.first_holder:
                _set_version_tag(self.name, self.version, key, previous)
            is_in_use = bool(client.get_model_version(self.name, self.version).aliases)
            # MLflow cannot compare and swap, so the last look comes just before the write.
            holder = holder_of(self.name, self.alias)
            if not holder == previous == self.first_holder:
                return False, holder
            client.set_registered_model_alias(self.name, self.alias, self.version)
            if not is_in_use:  # a second alias must not clear the alarm of a version that serves
                _set_version_tag(self.name, self.version, PROMOTED_BY, run_id)
        set_tags(run_id, {"gof.previous_version": previous, "gof.promoted_to": self.alias})
        return True, previous


def require_version(source: Source, who_needs: str = "tag and promote need") -> None:
    if source.version is None:
        given = source.uri or f"this {type(source.given).__name__}"
        given = "a column of predictions" if source.given is None else given
        raise GofError(
            f"{who_needs} a registered model version, and {given} is not one. Register "
            "it, and pass models:/NAME/VERSION or models:/NAME@ALIAS."
        )


def tag_version(
    source: Source,
    verdict: str,
    rule: str,
    result: GofResult,
    run: Destination,
    baseline: Any = None,
    margin: float = 0.0,
) -> None:
    """Tag the version with a check's outcome. ``baseline`` is a URI or a column, if it has one."""
    assert source.name is not None
    assert source.version is not None
    compared = []
    # Without a baseline, an earlier check's figures are overwritten and no new tag is made.
    if result.brier_gain is not None or version_tag(source, "gof.baseline") is not None:
        figures = {"baseline": baseline, "brier_gain": result.brier_gain, "margin": margin}
        compared = list(figures.items())
    # The verdict is blanked first and set last, so it never stands beside another check's figures.
    tags = [
        ("verdict", "pending"),
        ("format_version", FORMAT_VERSION),
        ("rule", rule),
        ("delta_min", result.delta_min),
        ("delta", result.tolerance.delta),
        ("delta_is_scaled", result.tolerance.is_scaled),
        ("odds_factor", result.tolerance.odds_factor),
        *compared,
        ("run_id", run.run_id),
        ("dataset_digest", run.dataset_digest),
        ("verdict", verdict),
    ]
    for key, value in tags:
        _set_version_tag(source.name, source.version, f"gof.{key}", str(value))


def tag_alarm(source: Source, series_run_id: str, is_in_doubt: bool) -> None:
    """Tag the version with a series' alarm. Each write fires a webhook, so there is at most one."""
    assert source.name is not None
    assert source.version is not None
    key = "gof.alarm_in_doubt" if is_in_doubt else "gof.alarm"
    if version_tag(source, key) != series_run_id:
        _set_version_tag(source.name, source.version, key, series_run_id)


def holder_of(name: str, alias: str) -> str | None:
    """The registry is asked, since only it knows whether its aliases ignore case."""
    try:
        return str(mlflow.MlflowClient().get_model_version_by_alias(name, alias).version)
    except mlflow.MlflowException as error:
        if error.error_code not in _NO_SUCH_ALIAS:
            raise
        return None


def _set_version_tag(name: str, version: str, key: str, value: str) -> None:
    client = mlflow.MlflowClient()
    if not mlflow.get_registry_uri().startswith(("databricks-uc", "uc:")):
        try:
            client.set_model_version_tag(name, version, key, value)
            return
        except mlflow.MlflowException as error:
            if error.error_code not in _REFUSED:
                raise
    client.set_model_version_tag(name, version, _plain_key(key), value)


def _plain_key(key: str) -> str:
    """Unity Catalog's keys hold none of these signs, and its aliases ignore case."""
    return re.sub(r"[.,\-=/:]", "_", key).lower()


def version_tag(source: Source, key: str) -> str | None:
    if source.name is None or source.version is None:
        return None
    tags = mlflow.MlflowClient().get_model_version(source.name, source.version).tags
    return tags.get(key, tags.get(_plain_key(key)))


def require_alias(alias: Any) -> None:
    is_valid = isinstance(alias, str) and re.fullmatch(r"(?i)(?!(latest|v\d+)$)[\w-]{1,200}", alias)
    if not is_valid:
        raise GofError(
            f"promote must be an alias such as 'champion'; got {alias!r}. MLflow allows "
            "letters, digits, _ and -, and reserves 'latest' and names like 'v1'."
        )


def left_alone(alias: str, holder: str | None, job: str) -> str:
    change = "was removed" if holder is None else f"moved to version {holder}"
    return (
        f"Not promoted: the alias {alias} {change} during the {job}, and was left alone. Run the "
        f"{job} again."
    )

"""Tags and aliases in the registry, which the jobs write only on request."""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass, replace
from typing import Any

import mlflow

from ..errors import GofError, describe
from ..result import FORMAT_VERSION, GofResult
from .absence import unless_absent
from .registries import has_aliases_and_tags, is_unity_catalog, require_aliases_and_tags
from .results import Destination, set_tags
from .runs import as_description
from .sources import ModelSource, versions_registered_from

PROMOTED_BY = "gof.promoted_by"  # the latest such run; each gives the version a new monitor series
_PREVIOUS = "gof.previous_version"
_MOVE = "gof.promotion"
_FINISHED, _ABANDONED = "finished", "abandoned"


@dataclass(frozen=True)
class _Move:
    """What is left to record once an alias has moved.

    It is written on the version before the move, so that a retry can finish a killed job's work.
    """

    previous_version: str | None
    promoted_by: str | None  # None for a second alias, which must not clear a version's alarm


@dataclass(frozen=True)
class Promotion:
    """An alias to move, and the version that held it when the check began."""

    name: str
    version: str
    alias: str
    first_holder: str | None
    was_interrupted: bool = False  # a job moved the alias to this version, and did not finish

    @classmethod
    def plan(cls, source: ModelSource, alias: str, baseline: ModelSource | None) -> Promotion:
        """Note which version holds the alias, before the model is tested.

        If an interrupted job has already moved the alias to ``source``, the version that it
        replaced counts as the holder, as long as that version exists.
        """
        assert source.name is not None
        assert source.version is not None
        require_alias(alias)
        # The version that the candidate is compared with is the one that it may replace.
        if baseline and baseline.name == source.name and alias in baseline.aliases:
            holder = baseline.version
        else:
            holder = holder_of(source.name, alias)
        promotion = cls(source.name, source.version, alias, holder)
        move = promotion._unfinished_move() if holder == source.version else None
        if move is None:
            return promotion
        with unless_absent():  # a retry is judged as the first try was, if that can still be done
            if move.previous_version is not None:
                mlflow.MlflowClient().get_model_version(source.name, move.previous_version)
            holder = move.previous_version
        return replace(promotion, first_holder=holder, was_interrupted=True)

    @property
    def is_done(self) -> bool:
        return self.first_holder == self.version

    @property
    def holds_alias(self) -> bool:
        """Return whether the version held the alias when the check began."""
        return self.is_done or self.was_interrupted

    def replaced(self) -> ModelSource | None:
        """Return the version that would lose the alias, if there is one."""
        if self.first_holder is None or self.is_done:
            return None
        return ModelSource.resolve(f"models:/{self.name}/{self.first_holder}")

    def carry_out(self, run_id: str) -> tuple[bool, str | None]:
        """Move the alias, unless someone else has moved it since the check began.

        Return ``True`` and the previous holder if this version now has the alias, and otherwise
        ``False`` and the current holder. The caller's last step is :meth:`finish`.
        """
        holder = holder_of(self.name, self.alias)
        if holder == self.first_holder != self.version and not self.was_interrupted:
            holder = self._move_from(holder, run_id)
        if holder != self.version:
            return False, holder
        move = self._record_move()
        previous = move.previous_version if move else self._tag(_PREVIOUS)
        set_tags(run_id, {_PREVIOUS: previous, "gof.promoted_to": self.alias})
        return True, previous

    def finish(self) -> None:
        """Record that nothing is left for a retry to do. Deleting a tag would need more rights."""
        if self._record_move() is not None:
            self._set_tag(_MOVE, _FINISHED)

    def _record_move(self) -> _Move | None:
        """Tag the version with the run that promoted it, and return the unfinished move, if any."""
        move, version = self._unfinished_move(), ModelSource(None, self.name, self.version)
        if move and move.promoted_by and version_tag(version, PROMOTED_BY) != move.promoted_by:
            _set_version_tag(self.name, self.version, PROMOTED_BY, move.promoted_by)
        return move

    def _move_from(self, previous: str | None, run_id: str) -> str | None:
        """Move the alias unless it has left ``previous``, and return its holder."""
        client = mlflow.MlflowClient()
        if previous is not None:
            self._set_tag(_PREVIOUS, previous)
        is_in_use = bool(client.get_model_version(self.name, self.version).aliases)
        self._set_tag(_MOVE, json.dumps(asdict(_Move(previous, None if is_in_use else run_id))))
        # MLflow cannot compare and swap, so the last look comes just before the write.
        if (holder := holder_of(self.name, self.alias)) != previous:
            if holder != self.version:
                self._set_tag(_MOVE, _ABANDONED)
            return holder
        client.set_registered_model_alias(self.name, self.alias, self.version)
        return self.version

    def _unfinished_move(self) -> _Move | None:
        """Return the move that is written on the version, unless it was finished or abandoned."""
        text = self._tag(_MOVE)
        if text is None or text in (_FINISHED, _ABANDONED):
            return None
        return _Move(**json.loads(text))

    def _tag(self, stem: str) -> str | None:
        return version_tag(ModelSource(None, self.name, self.version), f"{stem}.{self.alias}")

    def _set_tag(self, stem: str, value: str) -> None:
        _set_version_tag(self.name, self.version, f"{stem}.{self.alias}", value)


def as_version(source: ModelSource) -> ModelSource:
    """Return the source if it is a version, or else the one version registered from it."""
    require_aliases_and_tags("Leave out tag and promote; the run records the verdict.")
    if source.version is not None:
        return source
    versions = _registered_from(source)
    if len(versions) != 1:
        raise _no_version(source, versions, "tag and promote need")
    return versions[0]


def require_version(source: ModelSource, who_needs: str) -> None:
    """Refuse any URI but a version's, for a job whose history depends on which of them is given."""
    require_aliases_and_tags("Leave out tag; the run records the alarm.")
    if source.version is None:
        raise _no_version(source, _registered_from(source), who_needs)


def _registered_from(source: ModelSource) -> list[ModelSource]:
    try:
        return versions_registered_from(source)
    except mlflow.MlflowException as error:
        raise GofError(
            f"Cannot search the registry for the versions of {source.uri}: {describe(error)}. "
            "Pass models:/NAME/VERSION or models:/NAME@ALIAS."
        ) from error


def _no_version(source: ModelSource, versions: list[ModelSource], who_needs: str) -> GofError:
    """Return the error for a model that is not a version, naming any registered from it."""
    if source.given is None:
        given = "a column of predictions"
    else:
        given = source.uri or f"this {type(source.given).__name__}"
    fix = "Register it, and pass models:/NAME/VERSION or models:/NAME@ALIAS."
    if versions:
        fix = f"Pass a version registered from it: {' or '.join(str(v.uri) for v in versions)}."
    return GofError(f"{who_needs} a registered model version, and {given} is not one. {fix}")


def tag_version(
    source: ModelSource,
    verdict: str,
    rule: str,
    result: GofResult,
    run: Destination,
    rows_digest: str,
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
        ("rows_digest", rows_digest),  # MLflow's own reads only the first 10,000 rows
        ("verdict", verdict),
    ]
    for key, value in tags:
        _set_version_tag(source.name, source.version, f"gof.{key}", str(value))


def describe_corrected(
    version: ModelSource,
    source: ModelSource,
    batch: str,
    gain: float,
    reason: str,
    more_tags: dict[str, str] | None = None,
) -> None:
    """Give a repaired or adapted version its description, and tags that can be searched."""
    assert version.name is not None
    assert version.version is not None
    tags = {"gof.source_uri": source.uri, "gof.batch": batch, "gof.gain": gain, **(more_tags or {})}
    if has_aliases_and_tags():
        for key, value in tags.items():
            _set_version_tag(version.name, version.version, key, str(value))
    text = as_description(f"A correction of {source.uri}, after batch {batch}. {reason}")
    mlflow.MlflowClient().update_model_version(version.name, version.version, text)


def is_described(version: ModelSource) -> bool:
    """Return whether ``describe_corrected`` has come to its last step for this version."""
    entry = mlflow.MlflowClient().get_model_version(str(version.name), str(version.version))
    return bool(entry.description)


def tag_alarm(source: ModelSource, series_run_id: str, may_be_spurious: bool) -> None:
    """Tag the version with the run of a series that has alarmed.

    An alarm that a broken assumption could have produced gets another key. Each write fires a
    webhook, so there is at most one.
    """
    assert source.name is not None
    assert source.version is not None
    key = "gof.alarm_in_doubt" if may_be_spurious else "gof.alarm"
    if version_tag(source, key) != series_run_id:
        _set_version_tag(source.name, source.version, key, series_run_id)


def tag_model(name: str, key: str, value: str) -> None:
    """Tag a registered model, unless it has that value already. Each write may fire a webhook."""
    client, key = mlflow.MlflowClient(), _plain_key(key) if is_unity_catalog() else key
    if client.get_registered_model(name).tags.get(key) != value:
        client.set_registered_model_tag(name, key, value)


def holder_of(name: str, alias: str) -> str | None:
    """Return the number of the version that holds an alias, or ``None`` if none does.

    The registry is asked, since only it knows whether its aliases ignore case.
    """
    with unless_absent():
        return str(mlflow.MlflowClient().get_model_version_by_alias(name, alias).version)
    return None


def _set_version_tag(name: str, version: str, key: str, value: str) -> None:
    """Tag a version, under the plain form of the key if the registry needs that."""
    client = mlflow.MlflowClient()
    if not is_unity_catalog():
        try:
            client.set_model_version_tag(name, version, key, value)
            return
        except mlflow.MlflowException as error:
            if error.error_code != "INVALID_PARAMETER_VALUE":
                raise
    client.set_model_version_tag(name, version, _plain_key(key), value)


def _plain_key(key: str) -> str:
    """Return the key in lower case, with ``_`` for each sign that Unity Catalog forbids in keys.

    A key may hold an alias, and Unity Catalog's aliases ignore case.
    """
    return re.sub(r"[.,\-=/:]", "_", key).lower()


def version_tag(source: ModelSource, key: str) -> str | None:
    """Return a version's tag under either form of its key, or ``None`` if there is none."""
    if source.name is None or source.version is None:
        return None
    tags = mlflow.MlflowClient().get_model_version(source.name, source.version).tags
    return tags.get(key, tags.get(_plain_key(key)))


def require_alias(alias: Any) -> None:
    """Raise an error unless the registry has aliases and ``alias`` is a valid one."""
    require_aliases_and_tags("Leave out promote, and name versions by their numbers.")
    is_valid = isinstance(alias, str) and re.fullmatch(r"(?i)(?!(latest|v\d+)$)[\w-]{1,200}", alias)
    if not is_valid:
        raise GofError(
            f"promote must be an alias such as 'champion'; got {alias!r}. MLflow allows "
            "letters, digits, _ and -, and reserves 'latest' and names like 'v1'."
        )


def left_alone(alias: str, holder: str | None, job: str) -> str:
    """Return the message that an alias was not moved, since it changed during the job."""
    change = "was removed" if holder is None else f"moved to version {holder}"
    return (
        f"Not promoted: the alias {alias} {change} during the {job}, and was left alone. Run the "
        f"{job} again."
    )

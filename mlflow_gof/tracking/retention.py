"""Remove old adapted versions, for ``adapt(keep=...)``.

No file is deleted here, since a version that this user cannot see may be a copy that shares it.
The logged model is marked as deleted, and ``mlflow gc``, which sees every version, does the rest.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any

import mlflow
from packaging.version import Version

from ..errors import GofError, describe, warn
from ..mlflow_internals import store_version
from .absence import unless_absent
from .adapted import ADAPTED, AdaptedVersions, number_of
from .permissions import require_deleting
from .registries import is_unity_catalog
from .results import HAS_LOGGED_MODELS
from .sources import ModelSource

# Before this release, ``gc`` either leaves logged models alone, or (from 3.7) deletes their files
# even if a registered version uses them.
_GC_SPARES_VERSIONS = Version("3.19")


def require_keep(keep: Any) -> None:
    """Raise an error unless ``keep`` is ``None`` or a positive whole number."""
    if keep is not None and (isinstance(keep, bool) or not isinstance(keep, Integral) or keep < 1):
        raise GofError(
            f"keep is a number of versions, 1 or more; got {keep!r}. Leave it out to keep them all."
        )


def remove_old_versions(name: str, keep: int | None, current_uri: str | None) -> None:
    """Remove all but the latest ``keep`` versions, sparing those that are in use.

    ``current_uri`` is the version that the next batch goes on from. A failure is only a warning,
    since the batch has been learned by now, and the next call tries again.
    """
    if keep is None or current_uri is None:
        return
    failures: list[Exception] = []
    old: list[ModelSource] = []
    try:
        versions = AdaptedVersions.of(name).versions
        require_deleting(name)
        old = _old(versions, keep, int(current_uri.rpartition("/")[2]))
    except Exception as error:
        failures.append(error)
    waiting = {version.version for version in old}
    for version in old:
        try:
            if version.version in waiting:
                waiting -= _remove(version, waiting)
        except Exception as error:
            failures.append(error)
    if failures:
        warn(
            f"keep could not remove every old version of {name!r}: {describe(failures[0])}. "
            "Check that this job may delete model versions and logged models."
        )


def _old(versions: list[ModelSource], keep: int, current: int) -> list[ModelSource]:
    """Return the versions before the latest ``keep``, the current one, and all that they need.

    Whether a version is superseded depends on those that came between its job's start and itself.
    """
    first_kept = min([current, *map(number_of, versions[-keep:])])
    for version in reversed(versions):
        if number_of(version) >= first_kept and (record := _record(version)):
            first_kept = min(first_kept, record["latest_seen"] + 1)
    return [version for version in versions if number_of(version) < first_kept]


def _record(version: ModelSource) -> dict[str, Any] | None:
    """Return what ``adapt`` recorded in the version, or ``None`` if it did not make it."""
    return (version.metadata.metadata or {}).get(ADAPTED)


def _remove(version: ModelSource, old: set[str | None]) -> set[str]:
    """Remove the version unless it or a copy is in use, and return the numbers that are gone.

    Versions share files if a registration was resent, or if someone has copied one.
    """
    client, metadata = mlflow.MlflowClient(), version.metadata
    if _record(version) is None:
        return set()
    # Unity Catalog cannot be searched by run, and gives each version files of its own.
    by_run = f"run_id = '{metadata.run_id}'"
    of_same_run = [] if is_unity_catalog() else client.search_model_versions(by_run)
    sharing = {(version.name, version.version), *((v.name, str(v.version)) for v in of_same_run)}
    if any(name != version.name or number not in old for name, number in sharing):
        return set()
    # A search leaves out the aliases. They are read last, since one may have been set just now.
    entries = [client.get_model_version(str(name), str(number)) for name, number in sharing]
    if any(map(_is_in_use, entries)):
        return set()
    # The logged model goes first, since the next call finds it only through its version.
    if HAS_LOGGED_MODELS and getattr(metadata, "model_id", None) and _is_gc_safe():
        with unless_absent():  # an earlier job got this far
            client.delete_logged_model(metadata.model_id)
    for entry in entries:
        client.delete_model_version(entry.name, entry.version)
    return {str(entry.version) for entry in entries}


def _is_in_use(entry: Any) -> bool:
    """Return whether the version has an alias or a stage, or is someone's copy of another."""
    is_copy = entry.source.startswith("models:/") and entry.source.count("/") > 1
    return bool(entry.aliases) or entry.current_stage not in (None, "None") or is_copy


def _is_gc_safe() -> bool:
    """Return whether a logged model that is marked as deleted keeps its files while in use."""
    if mlflow.get_tracking_uri().startswith("databricks"):  # each version has files of its own
        return True
    version = store_version()
    return version is not None and version >= _GC_SPARES_VERSIONS

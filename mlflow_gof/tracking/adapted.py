"""The versions of an adapted model, each of which holds the state that the next goes on from.

MLflow has no locks, but it numbers versions in the order of their arrival. Each version records the
latest number that its job knew of. It is *superseded* if a version that is not superseded came in
between, and its job then learns its batch again.
"""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..adaptation.state import FORMAT_VERSION, STORED_PARTS, AdaptationState
from ..errors import GofError
from ..models.repaired import load_parts
from .repaired import DATA
from .sources import ModelSource, versions_of

ADAPTED = "gof.adapted"  # in a version's metadata
STATE = "state"


@dataclass(frozen=True)
class AdaptedVersions:
    """The versions that a registered model had when they were listed."""

    name: str
    versions: list[ModelSource]  # in order

    @classmethod
    def of(cls, name: str) -> AdaptedVersions:
        return cls(name, versions_of(name))

    @property
    def latest_number(self) -> int:
        return number_of(self.versions[-1]) if self.versions else 0

    def to_go_on_from(self, holder: str | None) -> ModelSource | None:
        """Return the alias's holder, or else the latest version that is not superseded."""
        if holder is not None:
            return ModelSource(None, self.name, holder)
        return next(
            (version for version in reversed(self.versions) if not self.superseding(version)), None
        )

    def superseding(self, version: ModelSource) -> ModelSource | None:
        """Return the latest version that supersedes this one, if any does."""
        seen, number = record_of(version)["latest_seen"], number_of(version)
        between = (other for other in reversed(self.versions) if seen < number_of(other) < number)
        return next((other for other in between if not self.superseding(other)), None)

    def first_copy_of(self, number: int | str) -> ModelSource:
        """Return the version that was just added, or its first copy if the request was resent."""
        version = ModelSource(None, self.name, str(number))
        for other in versions_of(self.name):
            is_between = self.latest_number < number_of(other) < number_of(version)
            if is_between and other.metadata.model_uuid == version.metadata.model_uuid:
                return other
        return version

    def latest_after(self, version: ModelSource, alias: str) -> ModelSource | None:
        """Return the latest later version that was made for the alias and is not superseded."""
        later = (
            other for other in reversed(self.versions) if number_of(other) > number_of(version)
        )
        for_alias = (other for other in later if record_of(other).get("alias") == alias)
        return next((other for other in for_alias if not self.superseding(other)), None)


def number_of(version: ModelSource) -> int:
    return int(version.version or 0)


def record_of(version: ModelSource) -> dict[str, Any]:
    """Return what ``adapt`` recorded in a version, or raise an error if it cannot be continued."""
    record = (version.metadata.metadata or {}).get(ADAPTED)
    if record is None:
        raise GofError(
            f"{version.uri} was not made by adapt, and its users may expect another output. Pass a "
            "registered_model_name that holds only adapted models."
        )
    if record["format_version"] > FORMAT_VERSION:
        raise GofError(f"{version.uri} was written by a newer mlflow-gof. Upgrade to continue it.")
    return record


def new_record(latest_seen: int, alias: str | None, began: float) -> dict[str, Any]:
    """Return the metadata that marks a new version as adapted.

    ``latest_seen`` is the latest version number that the job knew of, and ``began`` is when the job
    began, in seconds since 1970.
    """
    job = {"latest_seen": latest_seen, "alias": alias, "began": began}
    return {ADAPTED: {"format_version": FORMAT_VERSION, **job}}


def state_of(version: ModelSource) -> AdaptationState:
    """Load a version's state. Only the state's two files are fetched, and not the model."""
    record_of(version)
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("json", "npz"):
            path = version.download(folder, f"data/{DATA}/{STATE}.{suffix}")
        return load_parts(Path(path), STORED_PARTS)

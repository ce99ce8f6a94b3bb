"""The versions of an adapted model, each of which holds the state that the next goes on from.

MLflow has no locks, but it numbers versions in the order of their arrival. Each version records the
latest number that its job knew of. It is *superseded* if a version that is not superseded came in
between, and its job then learns its batch again, from that version.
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
from .sources import Source, versions_of

ADAPTED = "gof.adapted"  # in a version's metadata
STATE = "state"


@dataclass(frozen=True)
class AdaptedVersions:
    name: str
    versions: list[Source]  # in order

    @classmethod
    def of(cls, name: str) -> AdaptedVersions:
        return cls(name, versions_of(name))

    @property
    def latest_number(self) -> int:
        return int(self.versions[-1].version or 0) if self.versions else 0

    def to_go_on_from(self, holder: str | None) -> Source | None:
        """The alias's holder, or else the latest version that is not superseded."""
        if holder is not None:
            return Source(None, self.name, holder)
        return next((own for own in reversed(self.versions) if not self.superseding(own)), None)

    def superseding(self, version: Source) -> Source | None:
        seen, number = record_of(version)["latest_seen"], int(version.version or 0)
        between = (own for own in reversed(self.versions) if seen < int(own.version or 0) < number)
        return next((own for own in between if not self.superseding(own)), None)


def record_of(version: Source) -> dict[str, Any]:
    record = (version.metadata.metadata or {}).get(ADAPTED)
    if record is None:
        raise GofError(
            f"{version.uri} was not made by adapt, and its users may expect another output. Pass a "
            "registered_model_name that holds only adapted models."
        )
    if record["format_version"] > FORMAT_VERSION:
        raise GofError(f"{version.uri} was written by a newer mlflow-gof. Upgrade to continue it.")
    return record


def new_record(latest_seen: int) -> dict[str, Any]:
    return {ADAPTED: {"format_version": FORMAT_VERSION, "latest_seen": latest_seen}}


def state_of(version: Source) -> AdaptationState:
    """Only the state's two files are fetched, and not the model."""
    record_of(version)
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("json", "npz"):
            path = version.download(folder, f"data/{DATA}/{STATE}.{suffix}")
        return load_parts(Path(path), STORED_PARTS)

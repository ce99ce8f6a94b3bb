"""Model URIs, pinned to one registry version before anything is loaded."""

from __future__ import annotations

import os
import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import mlflow

from ..credentials import public_uri
from ..errors import GofError, describe
from ..mlflow_internals import download_model_file
from ..models.loading import Model, cannot_load
from ..models.refitting import is_estimator
from ..models.wrappers import last_step
from .absence import is_absence, unless_absent
from .registries import is_unity_catalog, require_aliases_and_tags, stored_name

_LONGEST_LABEL = 200
_REGISTRY_URI = re.compile(
    r"models:/(?!/)(?P<name>[^/]+)(?:/(?P<which>[^/]+)|@(?P<alias>[\w-]+))/?"
)


@dataclass(frozen=True)
class ModelSource:
    """A model as the user gave it, with the registry version that it stood for, if any."""

    given: Any  # a URI, a loaded pyfunc, a function, or None for predictions in the table
    name: str | None = None
    version: str | None = None
    aliases: tuple[str, ...] = ()
    column: Any = None  # of the table, if that holds the predictions of one of several models

    @classmethod
    def resolve(cls, model: Any) -> ModelSource:
        """Return the source of a model, with a registry URI pinned to one version.

        An alias or stage is looked up here, once, so that a later move cannot affect the job.
        """
        if isinstance(model, ModelSource):
            return model
        if isinstance(model, os.PathLike):
            model = os.fspath(model)
        match = _REGISTRY_URI.fullmatch(model) if isinstance(model, str) else None
        if match is None:
            return cls(model)
        try:
            entry = _find_version(**match.groupdict())
        except mlflow.MlflowException as error:
            raise cannot_load(model, error) from error
        return cls(model, match["name"], str(entry.version), tuple(sorted(entry.aliases)))

    @property
    def uri(self) -> str | None:
        """Return the ``location`` as it may be shown and stored."""
        return self.location and public_uri(self.location)

    @property
    def location(self) -> str | None:
        """Return the version's URI, or else the URI that was given, with any password in it."""
        if self.version is not None:
            return f"models:/{self.name}/{self.version}"
        return self.given if isinstance(self.given, str) else None

    @property
    def is_named_by_alias(self) -> bool:
        """Return whether it was given by an alias, a stage or ``latest``, which can all move."""
        match = _REGISTRY_URI.fullmatch(self.given) if isinstance(self.given, str) else None
        return match is not None and not (match["which"] or "").isdigit()

    def has_moved(self) -> bool:
        """Return whether the alias or stage by which it was given no longer names this version."""
        match = _REGISTRY_URI.fullmatch(self.given)
        assert match is not None
        with unless_absent(), suppress(GofError):  # the alias is gone, or the stage is empty
            return str(_find_version(**match.groupdict()).version) != self.version
        return True

    @property
    def label(self) -> str:
        """Return what a report calls the model: its column, URI, estimator or function name."""
        named = self.given if self.column is None else self.column
        if is_estimator(named):
            return " ".join(str(last_step(named)).split())[:_LONGEST_LABEL]
        return getattr(named, "__qualname__", None) or public_uri(str(named))

    @property
    def description(self) -> str | None:
        """Return the label with the version that an alias stood for.

        Predictions in the table have no description unless ``column`` names them.
        """
        if self.given is None and self.column is None:
            return None
        if isinstance(self.given, mlflow.pyfunc.PyFuncModel):
            return ", ".join(_uris_of(self.given)) or "one that is not logged"
        is_pinned = self.uri in (None, self.label)
        return self.label if is_pinned else f"{self.uri} ({self.label})"

    def is_among(self, columns: Any) -> bool:
        """Return whether what was given is the name of one of a table's columns."""
        return isinstance(self.given, str | int) and self.given in columns

    @property
    def is_logged(self) -> bool:
        return self.uri is not None or isinstance(self.given, mlflow.pyfunc.PyFuncModel)

    @property
    def tags(self) -> dict[str, str]:
        """Return the tags that identify the model on a run."""
        values = {"uri": self.uri, "name": self.name, "version": self.version}
        return {f"gof.model_{key}": value for key, value in values.items() if value is not None}

    @cached_property
    def metadata(self) -> Any:
        """Return a logged model's description, without loading the model."""
        if self.uri is None:
            return getattr(self.given, "metadata", None)
        try:
            with tempfile.TemporaryDirectory() as folder:
                return mlflow.models.Model.load(self.download(folder, "MLmodel"))
        except Exception as error:
            raise cannot_load(self.uri, error) from error

    def download(self, folder: str, path: str) -> str:
        """Download one of a logged model's files to ``folder``, and return its local path.

        MLflow's own ``Model.load`` may fetch them all.
        """
        assert self.location is not None
        return download_model_file(self.location, path, folder)

    @property
    def model_id(self) -> str | None:
        return getattr(self.given, "model_id", None) or getattr(self.metadata, "model_id", None)

    @property
    def date(self) -> str | None:
        """Return the day on which the model was logged, in UTC."""
        created = getattr(self.metadata, "utc_time_created", None)
        return str(created)[:10] if created else None

    @cached_property
    def model(self) -> Model | None:
        """Return the model to call, or ``None`` if its predictions are in the table."""
        if self.given is None:
            return None
        if self.uri is not None:
            return Model(None, self.location, self.metadata)
        if isinstance(self.given, mlflow.pyfunc.PyFuncModel):
            return Model(self.given, metadata=self.metadata)
        if is_estimator(self.given):
            return Model(self.given)
        if callable(self.given):
            return Model(SimpleNamespace(predict=self.given))
        raise GofError(
            f"The model is a {type(self.given).__name__}. Pass a model URI, a loaded pyfunc, or "
            "a function that returns probabilities, such as model.predict_proba."
        )


def is_location(text: str) -> bool:
    """Return whether the text could be a model's URI or folder."""
    return bool({":", "/"} & set(text)) or os.path.isdir(text)


def _uris_of(loaded: Any) -> list[str]:
    """Return the URIs of a loaded pyfunc: its registered versions', or else where it was logged.

    A loaded model does not keep its URI, so its versions are found through its run.
    """
    run_id, path = (getattr(loaded.metadata, name, None) for name in ("run_id", "artifact_path"))
    model_id = getattr(loaded, "model_id", None)
    if not (run_id and re.fullmatch(r"\w+", run_id)):
        return [f"models:/{model_id}"] if model_id else []
    versions: list[Any] = []
    # Some registries cannot be searched by run. The URI that is then returned is true as well.
    with suppress(mlflow.MlflowException):
        versions = mlflow.MlflowClient().search_model_versions(f"run_id = '{run_id}'")
    ends = tuple(f"/{part}" for part in (model_id, path) if part)
    uris = [f"models:/{v.name}/{v.version}" for v in versions if f"/{v.source}".endswith(ends)]
    return uris or [f"models:/{model_id}" if model_id else f"runs:/{run_id}/{path}"]


def versions_registered_from(source: ModelSource) -> list[ModelSource]:
    """Return the versions of the model whose URI is one that ``log_model`` returns."""
    uri = source.uri
    if uri is None or not uri.startswith(("models:/", "runs:/")):
        return []
    logged, model_id = source.metadata, source.model_id
    places = [uri, model_id and f"models:/{model_id}", model_id and logged.artifact_path]
    filters = [("source_path", place) for place in dict.fromkeys(places)]
    version_uris = {
        f"models:/{version.name}/{version.version}"
        for key, value in [*filters, ("run_id", logged.run_id)]
        if value and "'" not in value
        for version in mlflow.search_model_versions(filter_string=f"{key} = '{value}'")
    }
    # A run may have logged several models.
    versions = map(ModelSource.resolve, sorted(version_uris))
    return [v for v in versions if logged.model_uuid and v.metadata.model_uuid == logged.model_uuid]


def registered_model(name: str) -> Any:
    """Return the registry's entry for a name, or raise an error if it has none."""
    try:
        return mlflow.MlflowClient().get_registered_model(name)
    except mlflow.MlflowException as error:
        if not is_absence(error):
            raise
        raise GofError(
            f"Cannot find a registered model named {name!r}: {describe(error)}. "
            "Check its spelling, and the tracking URI (MLFLOW_TRACKING_URI)."
        ) from error


def registered_versions(name: str) -> list[ModelSource]:
    """Return a registered model's versions with their aliases, or raise an error if it has none."""
    aliases = registered_model(name).aliases
    if not (versions := versions_of(name)):
        raise GofError(f"The registered model {name!r} has no versions. Register one first.")

    def aliases_of(version: str | None) -> tuple[str, ...]:
        return tuple(sorted(alias for alias, holder in aliases.items() if str(holder) == version))

    return [replace(source, aliases=aliases_of(source.version)) for source in versions]


def versions_of(name: str) -> list[ModelSource]:
    """Return a registered model's versions in order, without their aliases.

    They are sorted here, since Unity Catalog refuses a search with ``order_by``.
    """
    if (stored := stored_name(name)) is None:
        return []
    # Filters have no reliable escaping, so an unusual name is matched here if the registry allows.
    is_filtered = re.fullmatch(r"[\w .-]+", stored) or is_unity_catalog()
    query = f"name = '{stored}'" if is_filtered else None
    entries = []
    with unless_absent():
        entries = mlflow.search_model_versions(filter_string=query)
    numbers = sorted(int(version.version) for version in entries if version.name == stored)
    return [ModelSource(f"models:/{name}/{number}", name, str(number)) for number in numbers]


def _find_version(name: str, which: str | None, alias: str | None) -> Any:
    """Return the registry's entry for an alias, or for ``which``: a number, stage or ``latest``."""
    if not (which or "").isdigit():
        require_aliases_and_tags(f"Name the version by its number, as in models:/{name}/1.")
    client = mlflow.MlflowClient()
    if alias is not None:
        return client.get_model_version_by_alias(name, alias)
    assert which is not None
    if which.isdigit():
        return client.get_model_version(name, which)
    latest = client.get_registered_model(name).latest_versions or ()  # one for each stage
    versions = [v for v in latest if which.lower() in ("latest", str(v.current_stage).lower())]
    if not versions:
        raise GofError(f"The registered model {name!r} has no version in {which!r}.")
    return client.get_model_version(name, str(max(int(version.version) for version in versions)))

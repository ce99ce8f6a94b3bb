"""The model that MLflow has loaded or served, or its files where that is not the model itself."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..config import Options
from ..mlflow_internals import evaluate_arguments, is_served, served_from
from ..models.loading import Model
from ..tracking.sources import ModelSource


@dataclass(frozen=True)
class LoadedSource(ModelSource):
    """The model that MLflow hands to an evaluator, with what ``model_to_run`` chose for it."""

    to_run: Model | None = None

    @property
    def model(self) -> Model | None:
        return self.to_run


def model_to_run(loaded: Any, options: Options) -> tuple[Model | None, Options]:
    """Return the model to run for the one that MLflow has ``loaded``, and the options for it.

    That is the loaded model itself, unless it needs another environment or its code is shadowed by
    modules that were already imported. It is then loaded again from its files, if they are found.
    """
    if loaded is None:
        return None, options
    metadata: Any = getattr(loaded, "metadata", None)
    if is_served(loaded) and options.env_manager == "local":
        # A server gives what the pyfunc's predict does, which is often hard labels.
        options = replace(options, env_manager=loaded.env_manager)
    if options.env_manager == "local" and not any(map(_is_shadowed, _code_folders(metadata))):
        return Model(loaded, metadata=metadata), options
    for uri in _possible_uris(loaded, metadata):
        with suppress(Exception):  # it may have been loaded from anywhere
            if ModelSource(uri).metadata.model_uuid == metadata.model_uuid:
                return Model(None, uri, metadata, evaluate_arguments().get("model_config")), options
    if is_served(loaded):
        return Model(loaded), replace(options, env_manager="local")
    return Model(loaded, metadata=metadata), options


def _possible_uris(loaded: Any, metadata: Any) -> Iterator[str]:
    """Yield the folders and URIs from which the model may have been loaded."""
    if is_served(loaded) and (folder := served_from(loaded)):
        yield folder
    yield from (str(code.parent) for code in _code_folders(metadata))
    if model_id := getattr(metadata, "model_id", None):
        yield f"models:/{model_id}"
    if run_id := getattr(metadata, "run_id", None):
        yield f"runs:/{run_id}/{metadata.artifact_path}"


def _code_folders(metadata: Any) -> list[Path]:
    """Return the folders of this model's code, which MLflow puts on ``sys.path`` as it loads it."""
    uuid = getattr(metadata, "model_uuid", None)
    described = ((Path(entry), Path(entry).parent / "MLmodel") for entry in sys.path if entry)
    return [code for code, file in described if uuid and file.exists() and uuid in file.read_text()]


def _is_shadowed(code: Path) -> bool:
    """Return whether a module in this folder was already imported from somewhere else."""
    for path in code.iterdir():
        if module := sys.modules.get(path.name.removesuffix(".py")):
            folders = getattr(module, "__path__", ())
            place = getattr(module, "__file__", None) or next(iter(folders), "")
            if not Path(place).is_relative_to(code):
                return True
    return False

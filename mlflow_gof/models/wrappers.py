"""Look through pipelines, searches, calibrators and ensembles, nested to any depth."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

# A cost cap on the members of an ensemble that are inspected. They usually record the same columns.
_MAX_MEMBERS = 20


def readers(model: Any) -> Iterator[Any]:
    """Yield the model and each part that is handed its input unchanged, the outermost first."""
    yield model
    steps = _steps(model)
    for part in steps[:1] or _members(model):
        yield from readers(part)


def all_parts(model: Any) -> Iterator[Any]:
    """Yield the model and its steps or members, at any depth."""
    yield model
    for part in _steps(model) or _members(model):
        yield from all_parts(part)


def column_readers(model: Any) -> Iterator[tuple[Any, list[Any] | None]]:
    """Yield each part that gets some of the input's columns as they are, with any known names."""
    for reader in readers(model):
        yield reader, None
        for _, part, _ in getattr(reader, "transformers_", ()):
            yield from column_readers(part)
        steps = _steps(reader)
        if len(steps) > 1 and type(steps[0]).__name__ == "SimpleImputer":
            yield steps[1], list(getattr(steps[0], "feature_names_in_", ()))


def last_step(model: Any) -> Any:
    """Return the final estimator of nested pipelines, or the model itself if it is no pipeline."""
    steps = _steps(model)
    return last_step(steps[-1]) if steps else model


def library_of(model: Any) -> str:
    return type(model).__module__.partition(".")[0]


def _steps(model: Any) -> list[Any]:
    """Return a pipeline's steps, without those that are "passthrough" or ``None``."""
    steps = _instance_attributes(model).get("steps") or ()
    return [step for _, step in steps if step is not None and not isinstance(step, str)]


def _members(model: Any) -> list[Any]:
    """Return the estimators inside a union, a search, a calibrator or an ensemble."""
    attributes = _instance_attributes(model)
    if "transformer_list" in attributes:
        return [part for _, part in attributes["transformer_list"]]
    # Fitted copies come before `estimator`, which in most wrappers is only their template.
    names = ("best_estimator_", "calibrated_classifiers_", "estimators_", "estimator_", "estimator")
    members: Any = next(
        (attributes[name] for name in names if attributes.get(name) is not None), []
    )
    return members[:_MAX_MEMBERS] if isinstance(members, list) else [members]


def _instance_attributes(model: Any) -> dict[str, Any]:
    """Return the model's ``__dict__``, since some wrappers forward ``getattr`` to their parts."""
    return getattr(model, "__dict__", {})

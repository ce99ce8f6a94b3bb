"""Look through pipelines, searches, calibrators and ensembles, nested to any depth."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

# A cost cap on the members of an ensemble that are inspected. They usually record the same columns.
_MAX_MEMBERS = 20


def readers(model: Any) -> Iterator[Any]:
    """The model and each part that is handed its very input, the outermost first."""
    yield model
    steps = _steps(model)
    for part in steps[:1] or _members(model):
        yield from readers(part)


def all_parts(model: Any) -> Iterator[Any]:
    yield model
    for part in _steps(model) or _members(model):
        yield from all_parts(part)


def column_readers(model: Any) -> Iterator[tuple[Any, list[Any] | None]]:
    """Each part that meets some of the input's columns as they are, with their names if known."""
    for reader in readers(model):
        yield reader, None
        for _, part, _ in getattr(reader, "transformers_", ()):
            yield from column_readers(part)
        steps = _steps(reader)
        if len(steps) > 1 and type(steps[0]).__name__ == "SimpleImputer":
            yield steps[1], list(getattr(steps[0], "feature_names_in_", ()))


def last_step(model: Any) -> Any:
    steps = _steps(model)
    return last_step(steps[-1]) if steps else model


def library_of(model: Any) -> str:
    return type(model).__module__.partition(".")[0]


def _steps(model: Any) -> list[Any]:
    steps = _own(model).get("steps") or ()
    return [step for _, step in steps if step is not None and not isinstance(step, str)]


def _members(model: Any) -> list[Any]:
    own = _own(model)
    if "transformer_list" in own:
        return [part for _, part in own["transformer_list"]]
    # Fitted copies come before `estimator`, which in most wrappers is only their template.
    names = ("best_estimator_", "calibrated_classifiers_", "estimators_", "estimator_", "estimator")
    found: Any = next((own[name] for name in names if own.get(name) is not None), [])
    return found[:_MAX_MEMBERS] if isinstance(found, list) else [found]


def _own(model: Any) -> dict[str, Any]:
    """Not by ``getattr``, which some wrappers pass on to what they wrap."""
    return getattr(model, "__dict__", {})

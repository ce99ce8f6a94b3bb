"""A model's inference parameters: its signature's defaults, and the user's over them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import GofError, describe, examples, suggestion


def params_for(model: Any, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the signature's default parameters, updated with the ``given`` ones.

    A name that the signature lacks is refused. MLflow would ignore it, and so another model would
    be tested than the one that was meant.
    """
    given, metadata = dict(given or {}), getattr(model, "metadata", None)
    if given and metadata is None:
        raise GofError("params is for a logged model. Bind them in your function instead.")
    schema = metadata and metadata.get_params_schema()
    specs = {spec.name: spec for spec in schema.params} if schema else {}
    if unknown := [name for name in given if name not in specs]:
        raise GofError(
            f"params has {examples(unknown)}, but the model's signature declares "
            f"{examples(specs) or 'no parameters'}.{suggestion(unknown[0], specs)} "
            "Remove it, or log the model with that parameter in its signature."
        )
    try:
        checked = {k: specs[k].validate_param_spec(value, specs[k]) for k, value in given.items()}
    except Exception as error:
        raise GofError(f"params does not fit the model's signature: {describe(error)}") from error
    return {name: spec.default for name, spec in specs.items()} | checked


def accepted_by(call: Callable[..., Any], params: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the ``params`` that ``call`` names in its signature."""
    names = inspect.signature(call).parameters if params else ()
    return {name: value for name, value in params.items() if name in names}

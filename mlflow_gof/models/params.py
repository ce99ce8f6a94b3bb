"""A model's inference parameters: its signature's defaults, and the user's over them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..config import json_value
from ..credentials import is_hidden, public_params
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


@dataclass(frozen=True)
class LearnedParams:
    """The parameters under which a correction was learned, as far as they could be stored."""

    stored: dict[str, Any]  # that the job was given
    public: dict[str, Any]  # all of the signature's, in the form of `public_params`

    @classmethod
    def of(cls, original: Any, given: Mapping[str, Any] | None) -> LearnedParams:
        """``given`` has been through ``public_params``."""
        given = given or {}
        stored = {name: value for name, value in given.items() if not is_hidden(value)}
        return cls(stored, {**public_params(json_value(params_for(original, {}))), **given})

    def split(self, request: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return a request's parameters that were not stored, and those with another value.

        A secret may have any value. Any other that was not stored must be sent as it was learned.
        """
        asked, hidden, changed = public_params(json_value(request)), {}, {}
        for name, learned in self.public.items():
            if name not in asked:
                continue
            if is_hidden(learned) and asked[name] != learned:
                raise self.refusal([name])
            if is_hidden(learned):
                hidden[name] = request[name]
            elif asked[name] != learned:
                changed[name] = request[name]
        return hidden, changed

    def refusal(self, names: list[str]) -> GofError:
        values = ", ".join(f"{name}={self.public[name]!r}" for name in names)
        return GofError(
            f"This model's correction holds only for the params that it was learned with: "
            f"{values}. Send those, or correct the original again with this request's params."
        )

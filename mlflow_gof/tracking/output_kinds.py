"""What a logged model's ``predict`` returns, as far as its description tells."""

from __future__ import annotations

from typing import Any

from ..errors import GofError, examples
from .absence import is_absence
from .sources import ModelSource

_LABEL, _NUMBER = "a label for each row", "a number for each row"
_ARRAY = "several numbers for each row"


def changed_output_sentence(name: str, alias: str, before: str | None, after: str) -> str:
    """Return a warning if the two versions return different kinds of output, or else nothing."""
    if before is None or before == after:
        return ""
    try:
        old, new = (ModelSource(None, name, version).metadata for version in (before, after))
    except GofError as error:
        if is_absence(error.__cause__ or error):  # a version that is gone has no callers
            return ""
        return f"The outputs of versions {before} and {after} could not be compared. {error}"
    was, now = _kind(old), _kind(new)
    # A correction always returns a table, which a model of unknown output seldom does.
    is_likely = _is_corrected(old) != _is_corrected(new)
    if was == now or (None in (was, now) and not is_likely):
        return ""
    unknown = "an output that its signature does not describe"
    return (
        f"The output of models:/{name}@{alias} {'may have' if None in (was, now) else 'has'} "
        f"changed: version {before} returns {was or unknown}, and version {after} returns "
        f"{now or unknown}. Update its callers, or move the alias back to version {before}."
    )


def _is_corrected(metadata: Any) -> bool:
    """Return whether the model was made by ``repair`` or ``adapt``."""
    return "gof.source_uri" in (metadata.metadata or {})


def _kind(metadata: Any) -> str | None:
    """Return the kind of output in words, or ``None`` if the description does not tell."""
    flavors, schema = metadata.flavors, metadata.get_output_schema()
    method = flavors.get("python_function", {}).get("predict_fn")
    is_classifier = any(str(f.get("model_class")).endswith("Classifier") for f in flavors.values())
    if is_classifier or ("sklearn" in flavors and method == "predict"):
        return _LABEL
    if schema is None:
        return _ARRAY if method == "predict_proba" else None
    first, *others = schema.inputs
    if schema.has_input_names():
        container = "the arrays" if schema.is_tensor_spec() else "a table with the columns"
        return f"{container} {examples(schema.input_names(), len(schema.inputs))}"
    if schema.is_tensor_spec():
        is_flat, is_number = len(first.shape) == 1, first.type.kind == "f"
    else:
        type_name = getattr(first.type, "name", type(first.type).__name__)
        if type_name in ("Object", "Map"):
            return "a record for each row"
        if type_name == "AnyType":
            return None
        is_flat, is_number = not others and type_name != "Array", type_name in ("double", "float")
    if not is_flat:
        return _ARRAY
    return _NUMBER if is_number else _LABEL

"""What a logged model takes and returns, as far as its description tells."""

from __future__ import annotations

from typing import Any

from ..errors import GofError, examples
from ..models.routes import named_specs
from .absence import is_absence
from .sources import ModelSource

ANSWERS_LIKE = "gof.answers_like"  # in a corrected model's metadata: its original's kind of output
_LABEL, _NUMBER = "a label for each row", "a number for each row"
_ARRAY = "several numbers for each row"


def why_it_would_break(name: str, before: str | None, after: str) -> str:
    """Say how version ``after`` would break the callers of version ``before``, if it would."""
    if before is None or before == after:
        return ""
    try:
        old, new = (ModelSource(None, name, version).metadata for version in (before, after))
    except GofError as error:
        if is_absence(error.__cause__ or error):  # a version that is gone has no callers
            return ""
        raise
    was, now = output_kind(old), output_kind(new)
    # A model of unknown output seldom returns the table that a correction does.
    is_likely = _returns_our_table(old) != _returns_our_table(new)
    if was != now and (None not in (was, now) or is_likely):
        unknown = "an output that its signature does not describe"
        return f"version {before} returns {was or unknown}, and version {after} {now or unknown}"
    taken, wanted = (named_specs(metadata.get_input_schema()) for metadata in (old, new))
    sent = {spec.name for spec in taken if spec.required}
    if taken and (
        more := [spec.name for spec in wanted if spec.required and spec.name not in sent]
    ):
        return f"version {after} requires {examples(more)}, and version {before} does not"
    return ""


def _returns_our_table(metadata: Any) -> bool:
    """Return whether it is a corrected model that does not answer as its original does."""
    notes = metadata.metadata or {}
    return "gof.source_uri" in notes and ANSWERS_LIKE not in notes


def output_kind(metadata: Any) -> str | None:
    """Return the kind of output in words, or ``None`` if the description does not tell."""
    if ANSWERS_LIKE in (metadata.metadata or {}):
        return metadata.metadata[ANSWERS_LIKE]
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

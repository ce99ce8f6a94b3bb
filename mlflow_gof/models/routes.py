"""A route: one of a model's methods, and the form in which it is handed the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import CELL_SHAPE
from ..errors import GofError, describe, summarised
from ..outputs.forms import read_output
from ..outputs.output import Output
from . import column_types
from .record import Record

_FEEDS = {
    "table": "",
    "documents": " on the texts",
    "categories": " with text as categories",
    "arrays": " on arrays",
    "tensors": " on tensors",
    "records": " on records",
}


@dataclass(frozen=True)
class Method:
    """A callable of a model, with what the model records about its output."""

    name: str
    call: Callable[[Any], Any]
    classes: list[Any] | None = None
    gives_probabilities: bool = False
    trained_on_indices: bool = False
    is_pyfunc: bool = False  # MLflow enforces the signature on this call
    twin: Callable[[Any], Any] | None = None  # what the pyfunc calls on the same raw model
    id2label: list[Any] | None = None
    feeds: tuple[str, ...] = ()  # the forms of input to try, if not the usual ones


@dataclass(frozen=True)
class Route:
    """One of a model's methods, with the form of its input: ``feed``, a key of ``_FEEDS``."""

    method: Method
    feed: str
    record: Record
    schema: Any  # of the signature's inputs
    options: Options

    @property
    def name(self) -> str:
        return self.method.name + _FEEDS[self.feed]

    def raw(self, rows: Any) -> Any:
        """Call the method on a copy of the rows, and return its answer as it is."""
        # A model may write to its input, which the distinguisher reads later.
        return self.method.call(self.fed(rows.copy()))

    def output(self, rows: Any, whole: int | None = None) -> Output:
        """Call the method, and read its answer. ``whole`` is another number of rows to accept."""
        try:
            raw = self.raw(rows)
        except Exception as error:
            failure = GofError(
                f"The model failed while predicting: {describe(error)}. "
                "Check that it predicts on these rows outside the test."
            )
            summary = f"it failed while predicting, with a {type(error).__name__}"
            raise summarised(failure, summary) from error
        output = read_output(raw, rows.shape[0], self.options, whole)
        # Names on the columns outrank a wrapper's `classes_`, which may be in another order.
        is_named = output.names is not None and len(output.names) > 1
        return replace(
            output,
            classes=None if is_named else self.method.classes,
            id2label=None if is_named else self.method.id2label,
            are_probabilities=self.method.gives_probabilities,
            trained_on_indices=self.method.trained_on_indices,
            origin=self.name,
        )

    def fed(self, rows: Any) -> Any:
        """Convert the rows to the form that ``feed`` names."""
        if self.feed == "tensors":
            return _as_tensors(rows, self.schema)
        if not isinstance(rows, pd.DataFrame):
            return rows
        if self.feed == "documents":
            return rows[text_column(rows)]
        if self.feed == "records":
            return rows[0].tolist() if list(rows.columns) == [0] else rows.to_dict("records")
        if self.feed == "categories":
            return self.record.restore_inside(rows)
        if self.feed == "arrays":
            if self.record.columns is None:
                return _as_array(rows)
            return {name: column.to_numpy()[:, None] for name, column in rows.items()}
        if not self.method.is_pyfunc:
            return rows
        specs = named_specs(self.schema)
        rows = column_types.for_signature(rows, specs, strictly=True)
        has_nested = any(not hasattr(spec.type, "to_numpy") for spec in specs)
        # MLflow 2 drops such a column's index as it checks it, which would misalign the rows.
        return rows.reset_index(drop=True) if has_nested else rows


def routes_of(methods: list[Method], record: Record, schema: Any, options: Options) -> list[Route]:
    """Pair each method with each form of input that it may take, in the order to try them."""

    def feeds(method: Method) -> list[str]:
        if method.feeds:
            return list(method.feeds)
        if record.reads_text:
            return ["documents"]
        if method.is_pyfunc:
            records = [] if record_spec(schema) is None else ["records"]
            others = [*records, "arrays", "tensors", "documents"] if len(methods) == 1 else []
            return ["table", *others]
        return ["table", "documents", "categories"]

    return [Route(m, feed, record, schema, options) for m in methods for feed in feeds(m)]


def predict_route(feed: str) -> str:
    """Return the name of the route that hands a pyfunc's ``predict`` this form of input."""
    return "predict" + _FEEDS[feed]


def record_spec(schema: Any) -> Any:
    """Return the type of a row, if the model takes a list of records or of dictionaries."""
    if schema is None or schema.has_input_names() or schema.is_tensor_spec():
        return None
    first, *others = (spec.type for spec in schema.inputs)
    return first if not others and type(first).__name__ in ("Object", "Map") else None


def named_specs(schema: Any) -> list[Any]:
    """Return the signature's inputs if they are named columns, or else an empty list."""
    has_names = schema is not None and schema.has_input_names() and not schema.is_tensor_spec()
    return list(schema.inputs) if has_names else []


def tensor_specs(schema: Any) -> list[Any]:
    """Return the signature's inputs if they are tensors, or else an empty list."""
    return list(schema.inputs) if schema is not None and schema.is_tensor_spec() else []


def _as_tensors(rows: Any, schema: Any) -> Any:
    """Convert the rows to the signature's shapes and types, or to the shape of the user's array."""
    specs = tensor_specs(schema)
    if not specs:
        return _tensor(rows, (-1, *rows.attrs[CELL_SHAPE]), None)
    if specs[0].name is None:
        return _tensor(rows, specs[0].shape, specs[0].type)
    parts = (rows[[s.name]] if s.name in getattr(rows, "columns", ()) else rows for s in specs)
    return {s.name: _tensor(part, s.shape, s.type) for s, part in zip(specs, parts, strict=True)}


def _tensor(rows: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Reshape and cast the rows, and refuse a cast to integers or booleans that changes a value."""
    values = _as_array(rows)
    if values.ndim != len(shape):
        values = values.reshape(len(values), *shape[1:])
    cast = values.astype(dtype or values.dtype)
    if cast.dtype.kind in "biu" and not np.array_equal(cast, values):
        raise ValueError(f"it takes {cast.dtype} values, and the table has others")
    return cast


def text_column(table: pd.DataFrame) -> Any:
    """Return the name of the table's one column of text, or raise ``ValueError``."""
    text = [name for name, dtype in table.dtypes.items() if _holds_text(dtype)]
    if len(text) != 1:
        raise ValueError(
            f"it reads one column of text, and the table has {len(text)}. Name that column in the "
            "model's signature, or drop the others"
        )
    return text[0]


def _holds_text(dtype: Any) -> bool:
    return bool(pd.api.types.is_string_dtype(getattr(dtype, "categories", dtype)))


def _as_array(rows: Any) -> np.ndarray:
    """Convert the rows to an array. A single column of lists gives one list per row."""
    is_one_column = isinstance(rows, pd.DataFrame) and rows.shape[1] == 1
    is_nested = is_one_column and pd.api.types.is_list_like(rows.iloc[0, 0])
    return np.asarray(rows.iloc[:, 0].tolist() if is_nested else rows)

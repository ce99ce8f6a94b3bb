"""A loaded model, and how to hand it rows: the columns that it takes, in its order and types.

This side runs wherever the model does, which may be another process with other libraries.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import pandas as pd

from ..config import Options
from ..data.frames import require_columns, take_rows
from ..errors import GofError, examples
from ..outputs.output import Output
from . import column_types
from .flavors import methods_of
from .params import params_for
from .probe import Choice, choose_route
from .record import Record
from .routes import Route, named_specs, record_spec, routes_of, tensor_specs, text_column


@dataclass
class Caller:
    routes: list[Route]
    record: Record
    schema: Any
    options: Options
    choice: Choice | None = None  # made on the first table, and kept
    inputs: Any = None

    @classmethod
    def of(cls, model: Any, options: Options, route: str | None = None) -> Caller:
        """``route`` names one that was checked elsewhere, where there were rows enough."""
        metadata = getattr(model, "metadata", None)
        schema = metadata.get_input_schema() if metadata else None
        methods, record = methods_of(model, options, params_for(model, options.params))
        routes = routes_of(methods, record, schema, options)
        is_known = any(own.name == route for own in routes)
        return cls(routes, record, schema, options, Choice(route) if route and is_known else None)

    def begin(self, table: Any) -> Choice:
        """Take a table, whose rows ``output`` is then asked for. Only the first one is probed."""
        self.inputs = self._inputs(table)
        if self.choice is not None:
            return replace(self.choice, output=None)
        self.choice = choose_route(self.routes, self.inputs)
        return self.choice

    def output(self, start: int, stop: int) -> tuple[Output, int]:
        """Return the output for these rows, and the bytes by which peak memory rose."""
        assert self.choice is not None
        before = _peak_bytes()
        output = self._route(self.choice).output(take_rows(self.inputs, slice(start, stop)))
        if stop >= self.inputs.shape[0]:
            self.inputs = None
        return replace(
            output, warnings=(*output.warnings, *self.choice.warnings)
        ), _peak_bytes() - before

    def on_whole(self, table: Any) -> Output:
        """Predict for a table in one call and keep no state, as a served model needs."""
        inputs = self._inputs(table)
        return self._route(self.choice or choose_route(self.routes, inputs)).output(inputs)

    def columns(self, available: list[Any]) -> list[Any]:
        """Those of a table's columns that the model takes, in the order that it takes them."""
        if self.record.if_present:
            own = [name for name in self.record.if_present if name in available]
            if {"text", "sequences"} & set(own):
                return own
            ours = [*self.options.row_columns, *(self.options.segments or ())]
            ours += self.options.reference_columns
            return [name for name in available if name not in ours]
        wanted = self.record.columns
        specs, tensors = named_specs(self.schema), tensor_specs(self.schema)
        if wanted is None and tensors and all(spec.name in available for spec in tensors):
            wanted = [spec.name for spec in tensors]
        if wanted is None and specs:
            present = set(available)
            wanted = [spec.name for spec in specs if spec.required or spec.name in present]
        if wanted is not None:
            # LightGBM stores names with underscores for spaces, and every library as text.
            spellings = {str(name).replace(" ", "_"): name for name in available}
            spellings.update({str(name): name for name in available})
            wanted = [spellings.get(str(name), name) for name in wanted]
            require_columns(available, wanted, "the model's input")
            return wanted
        options = self.options
        ours = [*options.row_columns, *options.reference_columns, options.time_column]
        ungrouped = [name for name in available if name not in ours]
        count = self.record.n_columns
        if count is None and tensors and prod(tensors[0].shape[1:]) == len(ungrouped):
            count = len(ungrouped)
        if count is None or count == len(available):
            return available
        for some in (ungrouped, [name for name in available if name not in ours[:-1]]):
            if count == len(some):
                return some
        raise GofError(
            f"The model takes {count} columns and does not name them, but the table has "
            f"{len(available)} ({examples(available)}). Log the model with a signature that names "
            "its columns, or pass only those columns, in order."
        )

    def known_inputs(self, head: pd.DataFrame) -> list[Any] | None:
        """The columns that the model is known to take, of a table with this ``head``."""
        columns = self.columns(list(head.columns))
        if self.choice and self._route(self.choice).feed == "documents":
            return [text_column(head[columns])]
        if (row := record_spec(self.schema)) is not None:
            fields = {field.name for field in getattr(row, "properties", ())}
            return [name for name in columns if name in fields] or None
        is_known = self.record.columns or self.record.n_columns or self.record.if_present
        is_known = is_known or self.schema is not None
        return columns if is_known else None

    def recorded(self) -> tuple[list[str], int | None]:
        """The names and the number of the columns that it was trained on, if it kept them."""
        return [str(name) for name in self.record.columns or ()], self.record.n_columns

    def _route(self, choice: Choice) -> Route:
        return next(route for route in self.routes if route.name == choice.route)

    def _inputs(self, table: Any) -> Any:
        if not isinstance(table, pd.DataFrame):
            return table
        columns = self.columns(list(table.columns))
        if columns != list(table.columns):
            table = table[columns]
        table = column_types.for_signature(table, named_specs(self.schema), strictly=False)
        return self.record.restore(table)


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return 0
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

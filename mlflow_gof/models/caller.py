"""A loaded model, and how to hand it rows: the columns that it takes, in its order and types.

This side runs wherever the model does, which may be another process with other libraries.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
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
    """A loaded model with the routes by which it may be called, and the one that was chosen."""

    routes: list[Route]
    record: Record
    schema: Any
    options: Options
    choice: Choice | None = None  # made on the first table, and kept
    pyfunc: Any = None  # the model as it is served, if it is a logged one
    inputs: Any = None  # the table that `begin` took, until its last row is predicted

    @classmethod
    def of(cls, model: Any, options: Options, route: str | None = None) -> Caller:
        """Build the caller of a loaded model.

        ``route`` names one that was checked elsewhere, where there were rows enough. If the model
        has that route, it is used with no probe.
        """
        metadata = getattr(model, "metadata", None)
        schema = metadata.get_input_schema() if metadata else None
        methods, record = methods_of(model, options, params_for(model, options.params))
        routes = routes_of(methods, record, schema, options)
        is_known = any(candidate.name == route for candidate in routes)
        choice = Choice(route) if route and is_known else None
        return cls(routes, record, schema, options, choice, model if metadata else None)

    def begin(self, table: Any) -> Choice:
        """Take the table whose rows ``output`` will predict, and return the chosen route.

        Only the first table is probed.
        """
        self.inputs = self.inputs_from(table)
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
        output = replace(output, warnings=(*output.warnings, *self.choice.warnings))
        return output, _peak_bytes() - before

    def on_whole(self, table: Any) -> Output:
        """Predict for a table in one call and keep no state, as a served model needs."""
        inputs = self.inputs_from(table)
        return self._route(self.choice or choose_route(self.routes, inputs)).output(inputs)

    def served(self, table: pd.DataFrame) -> Any:
        """Return what the pyfunc's own ``predict`` answers, as its callers get it."""
        assert self.choice is not None
        route = self._route(self.choice)
        feed = "table" if route.feed == "categories" else route.feed
        params = params_for(self.pyfunc, self.options.params)
        as_pyfunc = replace(route, feed=feed, method=replace(route.method, is_pyfunc=True))
        rows = as_pyfunc.fed(self.inputs_from(table))
        return self.pyfunc.predict(rows, **({"params": params} if params else {}))

    def served_shape(self, table: pd.DataFrame) -> tuple[int, ...] | None:
        """Return the shape of what the pyfunc returns for these rows, if that can be told."""
        if self.pyfunc is None or not named_specs(self.schema):
            return None
        try:
            return np.shape(self.pyfunc.predict(self.inputs_from(table))) or None
        except Exception:  # these rows' types may be at fault, and not the model
            return None

    def columns(self, available: list[Any]) -> list[Any]:
        """Return those of a table's columns that the model takes, in the order it takes them."""
        if self.record.if_present:
            known = [name for name in self.record.if_present if name in available]
            if {"text", "sequences"} & set(known):
                return known
            reserved = [*self.options.row_columns, *(self.options.segments or ())]
            reserved += self.options.reference_columns
            return [name for name in available if name not in reserved]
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
        reserved = [*options.row_columns, *options.reference_columns, options.time_column]
        ungrouped = [name for name in available if name not in reserved]
        count = self.record.n_columns
        if count is None and tensors and prod(tensors[0].shape[1:]) == len(ungrouped):
            count = len(ungrouped)
        if count is None or count == len(available):
            return available
        for some in (ungrouped, [name for name in available if name not in reserved[:-1]]):
            if count == len(some):
                return some
        raise GofError(
            f"The model takes {count} columns and does not name them, but the table has "
            f"{len(available)} ({examples(available)}). Log the model with a signature that names "
            "its columns, or pass only those columns, in order."
        )

    def known_inputs(self, head: pd.DataFrame) -> list[Any] | None:
        """Return the columns that the model is known to take, or ``None`` if it does not say.

        ``head`` holds the table's first rows.
        """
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
        """Return the names and the number of its training columns, where the model kept them."""
        return [str(name) for name in self.record.columns or ()], self.record.n_columns

    def _route(self, choice: Choice) -> Route:
        return next(route for route in self.routes if route.name == choice.route)

    def inputs_from(self, table: Any) -> Any:
        """Select the model's columns, and give them the types of its signature and its record."""
        if not isinstance(table, pd.DataFrame):
            return table
        columns = self.columns(list(table.columns))
        if columns != list(table.columns):
            table = table[columns]
        table = column_types.for_signature(table, named_specs(self.schema), strictly=False)
        return self.record.restore(table)


def _peak_bytes() -> int:
    """Return the peak resident memory of this process so far, or 0 on Windows."""
    if sys.platform == "win32":
        return 0
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

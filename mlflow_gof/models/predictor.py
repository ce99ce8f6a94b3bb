"""Run a model over a table: the columns that it takes, in its order and types, in batches."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import require_columns, take_rows
from ..data.limits import check_probability_size
from ..engine.progress import progress_bar
from ..errors import GofError, examples
from ..features.columns import levels_of
from ..holdout.selection import ModelInputs
from ..outputs.forms import Output, joined
from . import column_types
from .flavors import methods_of
from .params import params_for
from .probe import Choice, choose_route
from .record import Record
from .routes import Route, routes_of, text_column

_FIRST_BATCH_ROWS = 2000  # small, since the number of classes is not yet known


@dataclass
class Predictor:
    routes: list[Route]
    record: Record
    schema: Any
    options: Options
    choice: Choice | None = None  # made on the first table, and kept

    @classmethod
    def of(cls, model: Any, options: Options, route: str | None = None) -> Predictor:
        """``route`` names one that was checked elsewhere, where there were rows enough."""
        metadata = getattr(model, "metadata", None)
        schema = metadata.get_input_schema() if metadata else None
        methods, record = methods_of(model, options, params_for(model, options.params))
        routes = routes_of(methods, record, _named_specs(schema), options)
        choice = next((Choice(known) for known in routes if known.name == route), None)
        return cls(routes, record, schema, options, choice)

    def __call__(self, table: Any) -> Output:
        inputs, n_rows = self._inputs(table), table.shape[0]
        self.choice = self.choice or choose_route(self.routes, inputs)
        route, size = self.choice.route, self.options.batch_size
        done = n_rows if route.answers_for_all_rows else min(n_rows, size, _FIRST_BATCH_ROWS)
        parts = [route.output(take_rows(inputs, slice(0, done)))]
        check_probability_size(n_rows, parts[0].values.shape[1])
        with progress_bar("Predicting", n_rows, "rows") as bar:
            bar.update(done)
            for start in range(done, n_rows, size):
                parts.append(route.output(take_rows(inputs, slice(start, start + size))))
                bar.update(len(parts[-1].values))
        return replace(joined(parts), doubts=self.choice.doubts)

    def columns(self, available: list[Any]) -> list[Any]:
        """Those of a table's columns that the model takes, in the order that it takes them."""
        wanted, specs = self.record.columns, _named_specs(self.schema)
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
        ours = [*self.options.row_columns, self.options.time_column]
        ungrouped = [name for name in available if name not in ours]
        count = self.record.n_columns
        if count is None and self.schema is not None and self.schema.is_tensor_spec():
            shape = self.schema.inputs[0].shape
            count = len(ungrouped) if shape[1:] == (len(ungrouped),) else None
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

    def inputs_in(self, table: pd.DataFrame) -> ModelInputs:
        columns = self.columns(list(table.columns))
        if self.choice and self.choice.route.feed == "documents":
            return ModelInputs([text_column(table[columns])])
        is_known = self.record.columns or self.record.n_columns or self.schema is not None
        return ModelInputs(columns if is_known else None, partial(self._reacts_to, table))

    def _reacts_to(self, table: pd.DataFrame, name: Any) -> bool:
        """Whether swapping a column's values between unlike rows changes a prediction."""
        codes = levels_of(table[name])[0]
        is_usual = codes == np.bincount(codes).argmax()
        rows = np.r_[np.flatnonzero(is_usual)[:100], np.flatnonzero(~is_usual)[:100]]
        sample = table.iloc[rows]
        swapped = sample.copy()
        swapped[name] = sample[name].array[::-1]
        before, after = (pd.DataFrame(self(rows).values) for rows in (sample, swapped))
        return not before.equals(after)

    def named_columns(self) -> tuple[list[str], list[str]]:
        """The names that the model is known to take, and those of them that hold text."""
        specs = _named_specs(self.schema)
        names = [spec.name for spec in specs] or [str(name) for name in self.record.columns or ()]
        return names, [spec.name for spec in specs if getattr(spec.type, "name", "") == "string"]

    def _inputs(self, table: Any) -> Any:
        if not isinstance(table, pd.DataFrame):
            return table
        columns = self.columns(list(table.columns))
        if columns != list(table.columns):
            table = table[columns]
        table = column_types.for_signature(table, _named_specs(self.schema), strictly=False)
        return self.record.restore(table)


def _named_specs(schema: Any) -> list[Any]:
    has_names = schema is not None and schema.has_input_names() and not schema.is_tensor_spec()
    return list(schema.inputs) if has_names else []

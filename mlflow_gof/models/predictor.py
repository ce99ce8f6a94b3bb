"""Run a model over a table: the columns that it takes, in its order, in batches, once per row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..engine.progress import progress_bar
from ..errors import GofError, describe, examples
from ..holdout.columns import levels_of
from ..holdout.frames import require_columns, take_rows
from ..holdout.limits import check_probability_size
from ..holdout.outputs import Output, read_output
from ..holdout.selection import ModelInputs
from .flavors import Method, choose_method

_FIRST_BATCH_ROWS = 2000  # small, since the number of classes is not yet known


@dataclass(frozen=True)
class Predictor:
    method: Method
    schema: Any
    options: Options

    @classmethod
    def of(cls, model: Any, options: Options) -> Predictor:
        metadata = getattr(model, "metadata", None)
        schema = metadata.get_input_schema() if metadata else None
        return cls(choose_method(model, options), schema, options)

    def __call__(self, table: Any) -> Output:
        inputs, n_rows = self._inputs(table), table.shape[0]
        done = min(n_rows, self.options.batch_size, _FIRST_BATCH_ROWS)
        first = self._batch(take_rows(inputs, slice(0, done)))
        check_probability_size(n_rows, first.values.shape[1])
        parts = [first.values]
        with progress_bar("Predicting", n_rows, "rows") as bar:
            bar.update(done)
            for start in range(done, n_rows, self.options.batch_size):
                rows = slice(start, start + self.options.batch_size)
                batch = self._batch(take_rows(inputs, rows))
                parts.append(batch.arranged(first.names, first.values.shape[1]).values)
                bar.update(len(parts[-1]))
        return replace(
            first,
            values=np.concatenate(parts),
            # Names on the columns outrank a wrapper's `classes_`, which may be in another order.
            classes=self.method.classes if first.names is None or len(first.names) < 2 else None,
            are_probabilities=self.method.gives_probabilities,
            trained_on_indices=self.method.trained_on_indices,
        )

    def columns(self, available: list[Any]) -> list[Any]:
        """Those of a table's columns that the model takes, in the order that it takes them."""
        wanted = self.method.columns
        if wanted is None and self._named_inputs():
            wanted = [s.name for s in self._named_inputs() if s.required or s.name in available]
        if wanted is not None:
            # LightGBM stores names with underscores for spaces, and every library as text.
            spellings = {str(name).replace(" ", "_"): name for name in available}
            spellings.update({str(name): name for name in available})
            wanted = [spellings.get(str(name), name) for name in wanted]
            require_columns(available, wanted, "the model's input")
            return wanted
        ungrouped = [name for name in available if name != self.options.group_column]
        count = self.method.n_columns
        if count is None and self.schema is not None and self.schema.is_tensor_spec():
            shape = self.schema.inputs[0].shape
            count = len(ungrouped) if shape[1:] == (len(ungrouped),) else None
        if count is None or count == len(available):
            return available
        if count == len(ungrouped):
            return ungrouped
        raise GofError(
            f"The model takes {count} columns and does not name them, but the table has "
            f"{len(available)} ({examples(available)}). Log the model with a signature that names "
            "its columns, or pass only those columns, in order."
        )

    def inputs_in(self, table: pd.DataFrame) -> ModelInputs:
        columns = self.columns(list(table.columns))
        is_known = self.method.columns or self.method.n_columns or self.schema is not None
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
        specs = self._named_inputs()
        names = [spec.name for spec in specs] or [str(name) for name in self.method.columns or ()]
        return names, [spec.name for spec in specs if getattr(spec.type, "name", "") == "string"]

    def _named_inputs(self) -> list[Any]:
        schema = self.schema
        has_names = schema is not None and schema.has_input_names() and not schema.is_tensor_spec()
        return list(schema.inputs) if has_names else []

    def _inputs(self, table: Any) -> Any:
        if not isinstance(table, pd.DataFrame):
            return table
        columns = self.columns(list(table.columns))
        if columns != list(table.columns):
            table = table[columns]
        if self.method.is_pyfunc:
            casts = {
                s.name: _cast(table[s.name], s) for s in self._named_inputs() if s.name in table
            }
            table = table.astype({name: t for name, t in casts.items() if t is not None})
        return table

    def _private_copy(self, inputs: Any) -> Any:
        """A model may write to its input, which the distinguisher reads later."""
        copy = inputs.copy()
        has_nested = any(not hasattr(spec.type, "to_numpy") for spec in self._named_inputs())
        # MLflow 2 drops such a column's index as it checks it, which would misalign the rows.
        return (
            copy.reset_index(drop=True) if has_nested and isinstance(copy, pd.DataFrame) else copy
        )

    def _batch(self, inputs: Any) -> Output:
        try:
            raw = self.method.call(self._private_copy(inputs))
        except Exception as error:
            raise GofError(
                f"The model failed while predicting: {describe(error)}. "
                "Check that it predicts on these rows outside the test."
            ) from error
        return read_output(raw, inputs.shape[0], self.options)


def _cast(column: pd.Series, spec: Any) -> Any:
    """The signature's type, where MLflow would refuse a column that holds the right values."""
    if not hasattr(spec.type, "to_numpy"):
        return None
    wanted = spec.type.to_numpy()
    if wanted == column.dtype:
        return None
    if spec.type.name == "string":
        return object if isinstance(column.dtype, pd.CategoricalDtype) else None
    if wanted.kind not in "if" or not pd.api.types.is_numeric_dtype(column):
        return None
    if wanted.kind == "f":
        return wanted
    values = column.to_numpy(dtype=float, na_value=np.nan)
    fits = (values == np.rint(values)) & (np.abs(values) <= np.iinfo(wanted).max)
    return wanted if fits.all() else None

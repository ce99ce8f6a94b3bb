"""Whatever a model returned, or a table holds, as one array with a row per input row."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..config import Options
from ..errors import GofError, examples
from .frames import require_columns
from .limits import check_probability_size

_CLASS_KEYS = ("classes", "classes_", "class_names", "labels")


@dataclass(frozen=True)
class Output:
    values: np.ndarray  # (rows, columns)
    names: list[Any] | None = None  # of the columns; they may or may not name classes
    classes: list[Any] | None = None  # the model's own word on its class order
    are_probabilities: bool = False  # as when they come from predict_proba
    trained_on_indices: bool = False  # as boosters are: column k is the label k

    def arranged(self, names: list[Any] | None, width: int) -> Output:
        """With the columns of an earlier output, in their order."""
        own, wanted = self.names or [], names or []
        if self.values.shape[1] != width or set(own) != set(wanted):
            raise GofError(
                f"The predictions have {width} columns [{examples(wanted)}] for some rows and "
                f"{self.values.shape[1]} [{examples(own)}] for others. "
                "Every row needs one probability per class."
            )
        if own == wanted:
            return self
        return replace(self, values=self.values[:, [own.index(n) for n in wanted]], names=names)


def read_output(raw: Any, n_rows: int, options: Options) -> Output:
    output = _read(raw, options)
    if len(output.values) != n_rows:
        raise GofError(
            f"Got predictions for {len(output.values):,} rows where {n_rows:,} were expected. "
            "There must be one row of probabilities per row of data."
        )
    return output


def _read(raw: Any, options: Options) -> Output:
    if hasattr(raw, "detach"):  # a PyTorch tensor, perhaps with gradients or on a GPU
        raw = raw.detach().cpu().numpy()
    elif hasattr(raw, "to_pandas"):
        raw = raw.to_pandas()
    if isinstance(raw, dict):
        return _read_dict(raw, options)
    if isinstance(raw, pd.DataFrame):
        return _read_frame(raw, options)
    if sparse.issparse(raw):
        check_probability_size(*raw.shape)
        return Output(raw.toarray())
    if raw is None or np.isscalar(raw):
        raise GofError(f"The predictions are {raw!r}. They must have one row per row of data.")
    cells = raw.to_numpy() if isinstance(raw, pd.Series) else raw
    if not isinstance(cells, list | tuple):
        cells = np.asarray(cells)
    if isinstance(cells, list | tuple) or (cells.dtype.kind in "OU" and cells.ndim == 1):
        first = next((cell for cell in cells if np.ndim(pd.isna(cell)) or pd.notna(cell)), None)
        if isinstance(first, str) and first.startswith(("[", "{")) and _is_numeric(options):
            return _read([_parse_cell(cell, row) for row, cell in enumerate(cells)], options)
        if isinstance(first, dict):
            records = [cell if isinstance(cell, dict) else {} for cell in cells]
            return _read_frame(pd.DataFrame(records), options)
        cells = _stack(cells, first) if np.ndim(_dense(first)) else np.array(cells, dtype=object)
    if sum(size > 1 for size in cells.shape[1:]) > 1:
        raise GofError(
            f"The predictions have shape {cells.shape}, not (rows, classes). "
            "For a model with several outputs, test each output on its own."
        )
    values = cells.reshape(len(cells), int(np.prod(cells.shape[1:])))
    is_named = isinstance(raw, pd.Series) and values.shape[1] == 1
    return Output(values, [raw.name] if is_named else None)


def _read_frame(frame: pd.DataFrame, options: Options) -> Output:
    chosen = options.probability_columns
    if chosen is None and options.predictions is not None:
        chosen = [options.predictions]
    if chosen is None:
        chosen = _find_probabilities(frame, options)
    else:
        require_columns(list(frame.columns), chosen, "the predictions")
    if len(chosen) == 1:
        # The choice is spent: a cell that holds a map has class names for keys.
        return _read(frame[chosen[0]], Options(output=options.output))
    is_default_index = chosen == list(range(len(chosen)))
    return Output(frame[chosen].to_numpy(), None if is_default_index else chosen)


def _find_probabilities(frame: pd.DataFrame, options: Options) -> list[Any]:
    names = list(frame.columns)
    if len(names) == 1:
        return names
    if _is_numeric(options) and len(frame):
        nested = [name for name in names if pd.api.types.is_list_like(frame[name].iloc[0])]
        if len(nested) > 1:
            word = "logit" if options.output == "logits" else "prob"
            nested = [name for name in nested if word in str(name).lower()]
        if len(nested) == 1:
            return nested
        numeric = list(frame.select_dtypes("number").columns)
        floats = list(frame.select_dtypes("floating").columns)
        if floats == names:
            return names
        for candidate in (floats, numeric):
            sums = frame[candidate].sum(axis=1).to_numpy(dtype=float)
            if len(candidate) > 1 and np.allclose(sums, 1, atol=0.02):
                return candidate
    raise GofError(
        f"The model returned the columns {examples(names, 20)}, and it is not clear which to test. "
        'Name one with predictions="...", or one per class with probability_columns=[...].'
    )


def _read_dict(entries: dict[Any, Any], options: Options) -> Output:
    """Entries with a value per row are columns. One that lists the classes names them."""
    arrays = {name: np.asarray(v) for name, v in entries.items() if np.ndim(v) and len(v) > 0}
    listed = next(
        (arrays.pop(k) for k in _CLASS_KEYS if k in arrays and _lists_classes(k, arrays)), None
    )
    n_rows = max(map(len, arrays.values()), default=0)
    columns = {name: list(values) for name, values in arrays.items() if len(values) == n_rows}
    output = _read_frame(pd.DataFrame(columns), options)
    if listed is None or len(listed) != output.values.shape[1]:
        return output
    return replace(output, names=listed.tolist())


def _lists_classes(key: str, arrays: dict[Any, np.ndarray]) -> bool:
    listed = arrays[key]
    is_as_wide = any(values.shape[1:] == listed.shape for values in arrays.values())
    # "labels" may instead hold each row's prediction.
    is_per_row = key == "labels" and len(listed) == max(map(len, arrays.values()))
    return listed.ndim == 1 and is_as_wide and not is_per_row


def _is_numeric(options: Options) -> bool:
    return options.output not in ("labels", "sampled")


def _dense(cell: Any) -> Any:
    return cell.toArray() if hasattr(cell, "toArray") else cell  # Spark ML vectors


def _stack(cells: Any, first: Any) -> np.ndarray:
    shape = np.shape(_dense(first))
    check_probability_size(len(cells), int(np.prod(shape)))
    rows = [_dense(cell) for cell in cells]
    for row, cell in enumerate(rows):
        if np.shape(cell) != shape:
            raise GofError(
                f"The prediction in row {row} is {str(cell)[:80]}, but others have {shape[0]} "
                "values. Every row needs one probability per class."
            )
    return np.array(rows)


def _parse_cell(cell: Any, row: int) -> Any:
    """A vector or map that a text file holds as JSON, or as NumPy prints it."""
    try:
        if cell.startswith("[") and "," not in cell:
            return [float(number) for number in cell.strip("[] ").split()]
        return json.loads(cell.replace("'", '"') if '"' not in cell else cell)
    except (AttributeError, ValueError):
        raise GofError(
            f"Cannot read the prediction in row {row}, {str(cell)[:80]!r}. "
            "Write it as a list of numbers, such as [0.2, 0.8]."
        ) from None

"""Whatever a model returned, or a table holds, as one array with a row per input row."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..config import Options
from ..data.frames import require_columns
from ..data.limits import check_probability_size
from ..errors import GofError, examples
from . import ranked

_CLASS_KEYS = ("classes", "classes_", "class_names", "labels")


@dataclass(frozen=True)
class Output:
    values: np.ndarray  # (rows, columns)
    names: list[Any] | None = None  # of the columns; they may or may not name classes
    classes: list[Any] | None = None  # the model's own word on its class order
    are_probabilities: bool = False  # as when they come from predict_proba
    trained_on_indices: bool = False  # as boosters are: column k is the label k
    stated: np.ndarray | None = None  # like `values`: labels that came beside the scores
    stated_in: Any = None  # the column that held those
    origin: str = ""  # the method or the columns that it came from
    doubts: tuple[str, ...] = ()

    def take(self, rows: slice) -> Output:
        stated = None if self.stated is None else self.stated[rows]
        return replace(self, values=self.values[rows], stated=stated)

    def arranged(self, names: list[Any] | None, width: int) -> Output:
        """With the columns of an earlier output, in their order."""
        if self.stated is not None:  # its columns are ranks, and their number may vary
            return self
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


def joined(parts: Sequence[Output]) -> Output:
    first = parts[0]
    if any(part.stated is not None for part in parts):
        width = max(part.values.shape[1] for part in parts)

        def stack(blocks: Any, gap: Any) -> np.ndarray:
            fill = (np.full((len(b), width - b.shape[1]), gap) for b in blocks)
            return np.concatenate([np.c_[b, f] for b, f in zip(blocks, fill, strict=True)])

        stated = [np.full(p.values.shape, None) if p.stated is None else p.stated for p in parts]
        values = stack([part.values for part in parts], 0.0)
        return replace(first, values=values, stated=stack(stated, None))
    arranged = [part.arranged(first.names, first.values.shape[1]).values for part in parts]
    return replace(first, values=np.concatenate(arranged))


def read_output(raw: Any, n_rows: int, options: Options, or_rows: int | None = None) -> Output:
    output = _read(_one_of_several(raw, n_rows, options), options)
    ranks, rest = divmod(len(output.values), n_rows)
    if output.stated is not None and output.values.shape[1] == 1 and ranks > 1 and not rest:
        # A line for each row and label, as zero-shot pipelines give, lists no label twice in a row.
        stated = output.stated.reshape(n_rows, ranks)
        if all(len(set(row)) == ranks for row in stated):
            output = replace(output, values=output.values.reshape(stated.shape), stated=stated)
    if len(output.values) not in (n_rows, or_rows):
        raise GofError(
            f"Got predictions for {len(output.values):,} rows where {n_rows:,} were expected. "
            "There must be one row of probabilities per row of data."
        )
    return output


def read_columns(table: pd.DataFrame, options: Options) -> Output:
    """The predictions that a table holds, beside its features."""
    names = options.prediction_names
    origin = f"the column{'s' * (len(names) > 1)} {examples(names, 4)}"
    return replace(_read_frame(table, options, is_table=True), origin=origin)


def _one_of_several(raw: Any, n_rows: int, options: Options) -> Any:
    is_list = isinstance(raw, list | tuple) and len(raw) not in (0, n_rows)
    if is_list and all(getattr(part, "shape", ())[:1] == (n_rows,) for part in raw):
        outputs = list(raw)
    elif isinstance(raw, np.ndarray) and sum(size > 1 for size in raw.shape[1:]) == 2:
        outputs = list(np.moveaxis(raw, 1, 0))
    elif options.output_number is not None and _is_multilabel(raw):
        outputs = list(raw.T)
    else:
        return raw
    number = 0 if len(outputs) == 1 else options.output_number
    if number is None or number >= len(outputs):
        raise GofError(
            f"The model has {len(outputs)} outputs. Pick the one that the labels are for by its "
            f'position, from predictions="0" to "{len(outputs) - 1}".'
        )
    return outputs[number]


def _is_multilabel(raw: Any) -> bool:
    is_matrix = isinstance(raw, np.ndarray) and raw.ndim == 2 and raw.dtype.kind == "f"
    return is_matrix and not np.allclose(raw.sum(axis=1), 1, atol=0.01)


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
        first: Any = next((cell for cell in cells if not _is_gap(cell)), None)
        if isinstance(first, str) and first.startswith(("[", "{")) and not options.gives_labels:
            return _read([_parse_cell(cell, row) for row, cell in enumerate(cells)], options)
        if isinstance(first, dict):
            records = [cell if isinstance(cell, dict) else {} for cell in cells]
            return _read_frame(pd.DataFrame(records), options)
        if pd.api.types.is_list_like(first) and _is_labelled(next(iter(first), None)):
            return _read_ranked(cells, options)
        cells = _stack(cells, first) if np.ndim(_dense(first)) else np.array(cells, dtype=object)
    if sum(size > 1 for size in cells.shape[1:]) > 1:
        raise GofError(
            f"The predictions have shape {cells.shape}, not (rows, classes). "
            "Pass those of one output."
        )
    if cells.ndim == 2 and cells.size and _is_labelled(cells[0, 0]):
        return _read_ranked(cells, options)
    values = cells.reshape(len(cells), int(np.prod(cells.shape[1:])))
    is_named = isinstance(raw, pd.Series) and values.shape[1] == 1
    return Output(values, [raw.name] if is_named else None)


def _read_frame(frame: pd.DataFrame, options: Options, is_table: bool = False) -> Output:
    chosen = options.prediction_names
    if chosen and not set(chosen) <= set(frame.columns) and not is_table:
        spelled = {str(name): name for name in frame.columns}
        chosen = [spelled.get(str(name), name) for name in chosen]
    require_columns(list(frame.columns), chosen, "the predictions")
    chosen = chosen or _find_probabilities(frame, options)
    if len(chosen) == 1:
        return _read_column(frame, chosen[0], options, is_table)
    scores = [name for name in chosen if frame[name].dtype.kind == "f"]
    if options.output == "top_label" and len(chosen) == 2 * len(scores):
        labels = [name for name in chosen if name not in scores]
        return Output(frame[scores].to_numpy(), stated=frame[labels].to_numpy(object))
    is_default_index = chosen == list(range(len(chosen)))
    output = Output(frame[chosen].to_numpy(), None if is_default_index else chosen)
    # score_1 and score_2 beside label_1 and label_2 are ranks, not classes.
    labels = [re.sub(r"(?i)score|prob[a-z]*|confidence", "label", str(name)) for name in chosen]
    if set(labels) <= set(frame.columns) - set(chosen):
        return replace(output, names=None, stated=frame[labels].to_numpy(object))
    return output


def _read_column(frame: pd.DataFrame, name: Any, options: Options, is_table: bool) -> Output:
    beside = None if options.gives_labels else ranked.label_column(frame, name, is_table)
    if beside is not None and pd.api.types.is_list_like(frame[beside].dropna().iloc[0]):
        stated, values = ranked.padded(frame[beside], None), ranked.padded(frame[name], 0.0)
        if stated.shape == values.shape:
            return Output(values, stated=stated, stated_in=beside)
        beside = None
    # The choice is spent: a cell that holds a map has class names for keys.
    output = _read(frame[name], Options(output=options.output))
    if beside is None or output.values.shape[1] > 1 or output.stated is not None:
        return output
    return replace(output, stated=frame[[beside]].to_numpy(object), stated_in=beside)


def _read_ranked(cells: Any, options: Options) -> Output:
    """Each row is a list of records, or of pairs, with a label and its score."""
    rows = [[] if _is_gap(cell) else list(cell) for cell in cells]
    entries = [
        entry if isinstance(entry, dict) else dict(enumerate(entry)) for entry in chain(*rows)
    ]
    flat = _read_frame(pd.DataFrame(entries), Options(output=options.output))
    if flat.stated is None:
        raise GofError(
            f"Each prediction is a list of entries such as {str(entries[0])[:80]}, and it is not "
            'clear which part is the label. Call the parts "label" and "score".'
        )
    ends = np.cumsum([len(row) for row in rows])[:-1]
    values = ranked.padded(
        [v if len(v) else [np.nan] for v in np.split(flat.values[:, 0], ends)], 0
    )
    return Output(values, stated=ranked.padded(np.split(flat.stated[:, 0], ends), None))


def _is_labelled(entry: Any) -> bool:
    is_pair = isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)
    return is_pair or isinstance(entry, dict)


def _is_gap(cell: Any) -> bool:
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


def _find_probabilities(frame: pd.DataFrame, options: Options) -> list[Any]:
    names = list(frame.columns)
    if len(names) == 1:
        return names
    if not options.gives_labels and len(frame):
        first = frame.iloc[int(frame.notna().sum(axis=1).to_numpy().argmax())]
        nested = [name for name in names if pd.api.types.is_list_like(first[name])]
        if len(nested) > 1:
            nested = [name for name in nested if np.asarray(first[name]).dtype.kind in "fO"]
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
            sums = frame[candidate].dropna().sum(axis=1).to_numpy(dtype=float)
            if len(candidate) > 1 and any(np.allclose(sums, n, rtol=0.02) for n in (1, 100)):
                return candidate
        if len(floats) == 1 and (len(names) == 2 or ranked.is_named_as_score(floats[0])):
            beside = ranked.label_column(frame, floats[0], is_table=False)
            if beside == 0 or ranked.is_named_as_label(beside):
                return floats
    raise GofError(
        f"The model returned the columns {examples(names, 20)}, and it is not clear which to test. "
        'Name one with predictions="...", or one per class with probability_columns=[...].'
    )


def _read_dict(entries: dict[Any, Any], options: Options) -> Output:
    """Entries with a value per row are columns. One that lists the classes names them."""
    arrays = {name: _array(v) for name, v in entries.items() if pd.api.types.is_list_like(v)}
    arrays = {name: values for name, values in arrays.items() if values.ndim and len(values)}
    listed = next(
        (arrays.pop(k) for k in _CLASS_KEYS if k in arrays and _lists_classes(k, arrays)), None
    )
    n_rows = max(map(len, arrays.values()), default=0)
    columns = {name: list(values) for name, values in arrays.items() if len(values) == n_rows}
    output = _read_frame(pd.DataFrame(columns), options)
    if listed is None or len(listed) != output.values.shape[1]:
        return output
    return replace(output, names=listed.tolist())


def _array(values: Any) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError:  # ragged
        return pd.Series(values).to_numpy()


def _lists_classes(key: str, arrays: dict[Any, np.ndarray]) -> bool:
    listed = arrays[key]
    is_as_wide = any(values.shape[1:] == listed.shape for values in arrays.values())
    # "labels" may instead hold each row's prediction.
    is_per_row = key == "labels" and len(listed) == max(map(len, arrays.values()))
    return listed.ndim == 1 and is_as_wide and not is_per_row


def _dense(cell: Any) -> Any:
    return cell.toArray() if hasattr(cell, "toArray") else cell  # Spark ML vectors


def _stack(cells: Any, first: Any) -> np.ndarray:
    shape = np.shape(_dense(first))
    check_probability_size(len(cells), int(np.prod(shape)))
    rows = [np.full(shape, np.nan) if _is_gap(cell) else _dense(cell) for cell in cells]
    for row, cell in enumerate(rows):
        if np.shape(cell) != shape:
            raise GofError(
                f"The prediction in row {row} is {str(cell)[:80]}, but others have {shape[0]} "
                "values. Every row needs one probability per class."
            )
    return np.array(rows)


def _parse_cell(cell: Any, row: int) -> Any:
    """A vector or map that a text file holds as JSON, or as NumPy prints it."""
    if _is_gap(cell):
        return cell
    try:
        if cell.startswith("[") and "," not in cell:
            return [float(number) for number in cell.strip("[] ").split()]
        return json.loads(cell.replace("'", '"') if '"' not in cell else cell)
    except (AttributeError, ValueError):
        raise GofError(
            f"Cannot read the prediction in row {row}, {str(cell)[:80]!r}. "
            "Write it as a list of numbers, such as [0.2, 0.8]."
        ) from None

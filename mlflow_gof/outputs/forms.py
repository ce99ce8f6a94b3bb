"""Read whatever a model returned, or a table holds, as one array with a row per input row."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..config import Options
from ..data.frames import require_columns
from ..data.limits import MAX_CLASSES, check_probability_size
from ..errors import GofError, RowError, examples
from ..stats.arrays import blocks
from . import ranked
from .output import Output
from .replies import read_replies
from .values import are_whole_sums, as_chances, as_floats, normalised

# Five classes a row follow the top-5 convention. More would test more ranks and cost memory.
_KEPT = 5
# A cap on the size of temporary arrays.
_CELLS_AT_ONCE = 2_000_000
_CLASS_KEYS = ("classes", "classes_", "class_names", "labels")
_SCALES = {
    "logprobs": re.compile(r"(?i)(?<![a-z])log[\W_]*(p(?![a-z])|prob|lik)"),
    "logits": re.compile(r"(?i)logits"),
}


def read_output(raw: Any, n_rows: int, options: Options, or_rows: int | None = None) -> Output:
    """Read what a model returned for ``n_rows`` rows. ``or_rows`` is another length to accept."""
    output = _read(_one_of_several(raw, n_rows, options), options)
    ranks, rest = divmod(len(output.values), n_rows)
    has_one_column = output.values.shape[1] == 1
    if output.returned_labels is not None and has_one_column and ranks > 1 and not rest:
        # A line for each row and label, as zero-shot pipelines give, lists no label twice in a row.
        labels = output.returned_labels.reshape(n_rows, ranks)
        if all(len(set(row)) == ranks for row in labels):
            scores = output.values.reshape(labels.shape)
            output = replace(output, values=scores, returned_labels=labels)
    if len(output.values) not in (n_rows, or_rows):
        raise GofError(
            f"Got predictions for {len(output.values):,} rows where {n_rows:,} were expected. "
            "There must be one row of probabilities per row of data."
        )
    return _cut_to_likeliest(output, options)


def read_columns(table: pd.DataFrame, options: Options) -> Output:
    """Read the predictions that a table holds beside its features."""
    names = options.prediction_names
    noun = "columns" if len(names) > 1 else "column"
    output = _cut_to_likeliest(_read_frame(table, options, is_table=True), options)
    return replace(output, origin=f"the {noun} {examples(names, 4)}", is_table=True)


def _cut_to_likeliest(output: Output, options: Options) -> Output:
    """Keep the probabilities of each row's likeliest classes, if there are too many to hold."""
    n_rows, width = output.values.shape
    if output.returned_labels is not None or width <= MAX_CLASSES:
        return output
    is_named = options.output in ("logits", "logprobs")
    kind = options.output if is_named else output.scale or "probabilities"
    chances, numbers = np.empty((n_rows, _KEPT)), np.empty((n_rows, _KEPT), np.intp)
    for rows in blocks(n_rows, width, _CELLS_AT_ONCE):
        proba = normalised(as_chances(as_floats(output.values[rows]), kind))
        best = np.sort(np.argpartition(proba, -_KEPT, axis=1)[:, -_KEPT:], axis=1)
        order = np.argsort(-np.take_along_axis(proba, best, axis=1), axis=1, kind="stable")
        numbers[rows] = np.take_along_axis(best, order, axis=1)
        chances[rows] = np.take_along_axis(proba, numbers[rows], axis=1)
    return replace(output, values=chances, returned_labels=numbers, scale=None, cut_from=width)


def _one_of_several(raw: Any, n_rows: int, options: Options) -> Any:
    """Select the requested output of a multi-output or multilabel model."""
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
    """Return whether ``raw`` is a matrix of floats whose rows do not all sum to 1."""
    is_matrix = isinstance(raw, np.ndarray) and raw.ndim == 2 and raw.dtype.kind == "f"
    return is_matrix and not np.allclose(raw.sum(axis=1), 1, atol=0.01)


def _read(raw: Any, options: Options) -> Output:
    """Read one output in any form: an array, a frame, a dictionary, or a list of cells."""
    raw = raw.to_pandas() if hasattr(raw, "to_pandas") else _dense(raw)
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
        if replies := read_replies(cells, options.output == "logprobs"):
            return replies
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
        return read_replies(cells, are_logprobs=False) or _read_ranked(cells, options)
    values = cells.reshape(len(cells), int(np.prod(cells.shape[1:])))
    if not isinstance(raw, pd.Series):
        return Output(values)
    names = [raw.name] if values.shape[1] == 1 else None
    return Output(values, names, scale=_scale_in_names([raw.name]))


def _read_frame(frame: pd.DataFrame, options: Options, is_table: bool = False) -> Output:
    """Read the columns that the user chose, or else those that look like probabilities.

    ``is_table`` says that the frame is the holdout's table, and not a model's output.
    """
    chosen = options.prediction_names
    if chosen and not set(chosen) <= set(frame.columns) and not is_table:
        spelled = {str(name): name for name in frame.columns}
        chosen = [spelled.get(str(name), name) for name in chosen]
    require_columns(list(frame.columns), chosen, "the predictions")
    if not is_table or len(chosen) > 1:
        ranks = frame[chosen or list(frame.columns)]
        if _has_a_column_per_rank(ranks):
            rows = [[e for e in row if not _is_gap(e)] for row in ranks.to_numpy(object)]
            return _read([row or None for row in rows], options)
    pairing = "no"
    if not chosen:
        chosen, pairing = _find_probabilities(frame, options)
    if len(chosen) == 1:
        return replace(_read_column(frame, chosen[0], options, is_table), pairing=pairing)
    if labels := ranked.labels_among(frame[chosen], options.output):
        scores = [name for name in chosen if name not in labels]
        values, returned = frame[scores].to_numpy(), frame[labels].to_numpy(object)
        return Output(
            values, scale=_scale_in_names(scores), returned_labels=returned, pairing="paired"
        )
    is_default_index = chosen == list(range(len(chosen)))
    names = None if is_default_index else chosen
    output = Output(frame[chosen].to_numpy(), names, scale=_scale_in_names(chosen))
    # score_1 and score_2 beside label_1 and label_2 are ranks, not classes.
    labels = [re.sub(r"(?i)score|prob[a-z]*|confidence", "label", str(name)) for name in chosen]
    if set(labels) <= set(frame.columns) - set(chosen):
        return replace(output, names=None, returned_labels=frame[labels].to_numpy(object))
    return output


def _has_a_column_per_rank(frame: pd.DataFrame) -> bool:
    """Return whether the columns are numbered, and each cell is a label with its score.

    MLflow makes such a frame of a pipeline's lists.
    """
    if frame.shape[1] < 2 or (frame.dtypes != "object").any():
        return False
    first = frame.dropna(how="all")[:1].to_numpy(object).ravel()
    entries = [cell for cell in first if not _is_gap(cell)]
    is_numbered = all(str(name).isdecimal() for name in frame.columns)
    return is_numbered and bool(entries) and all(map(_is_labelled, entries))


def _read_column(frame: pd.DataFrame, name: Any, options: Options, is_table: bool) -> Output:
    """Read the scores in the column ``name``, with any labels in a column beside it."""
    # Column names no longer apply: the keys of a map inside a cell are class names.
    plain = Options(output=options.output)
    if options.gives_labels:
        return _read(frame[name], plain)
    beside = ranked.label_column(frame, name, is_table)
    if beside is not None and pd.api.types.is_list_like(frame[beside].dropna().iloc[0]):
        returned, values = ranked.padded(frame[beside], None), ranked.padded(frame[name], 0.0)
        if returned.shape == values.shape and not any(map(_is_labelled, values[:, 0])):
            are_tokens = "token" in str(beside).lower()
            output = Output(values, scale=_scale_in_names([name]), are_tokens=are_tokens)
            return replace(output, returned_labels=returned, returned_labels_in=beside)
        beside = None
    output = _read(frame[name], plain)
    if output.values.shape[1] > 1 or output.returned_labels is not None or frame.shape[1] == 1:
        return output
    others = frame if is_table else frame[[n for n in frame if ranked.holds_words(frame[n])]]
    labels = None if beside is None else frame[[beside]].to_numpy(object)
    return replace(output, returned_labels=labels, returned_labels_in=beside, beside=others)


def _read_ranked(cells: Any, options: Options) -> Output:
    """Read rows that are each a list of records, or of pairs, with a label and its score."""
    rows = [[] if _is_gap(cell) else list(cell) for cell in cells]
    entries = [
        entry if isinstance(entry, dict) else dict(enumerate(entry)) for entry in chain(*rows)
    ]
    flat = _read_frame(pd.DataFrame(entries), Options(output=options.output))
    if flat.returned_labels is None:
        raise GofError(
            f"Each prediction is a list of entries such as {str(entries[0])[:80]}, and it is not "
            'clear which part is the label. Call the parts "label" and "score".'
        )
    ends = np.cumsum([len(row) for row in rows])[:-1]
    scores = np.split(flat.values[:, 0], ends)
    values = ranked.padded([row if len(row) else [np.nan] for row in scores], 0)
    labels = ranked.padded(np.split(flat.returned_labels[:, 0], ends), None)
    are_tokens = "token" in str(flat.returned_labels_in).lower()
    return Output(values, scale=flat.scale, returned_labels=labels, are_tokens=are_tokens)


def _is_labelled(entry: Any) -> bool:
    """Return whether an entry is a record, or a pair that starts with text."""
    is_pair = isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)
    return is_pair or isinstance(entry, dict)


def _is_gap(cell: Any) -> bool:
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


def _find_probabilities(frame: pd.DataFrame, options: Options) -> tuple[list[Any], str]:
    """Return the columns of probabilities, and their ``Output.pairing``."""
    names = list(frame.columns)
    if len(names) == 1:
        return names, "no"
    if options.gives_labels or not len(frame):
        raise unclear(names)
    numeric = list(frame.select_dtypes("number").columns)
    floats = list(frame.select_dtypes("floating").columns)
    if len(nested := _nested_scores(frame, options, bool(floats))) == 1:
        return nested, "no"
    if floats == names:
        return names, "no"
    for candidate in (floats, numeric):
        sums = frame[candidate].dropna().sum(axis=1).to_numpy(dtype=float)
        if len(candidate) > 1 and len(sums) and are_whole_sums(sums):
            return candidate, "no"
    if len(floats) == 1 and (len(names) == 2 or ranked.is_named_as_score(floats[0])):
        beside = ranked.label_column(frame, floats[0], is_table=False)
        if beside == 0 or ranked.is_named_as_label(beside):
            return floats, "no"
    named = [name for name in numeric if ranked.is_named_as_score(name)]
    for candidate in (named, floats, numeric):
        if len(candidate) == 1:
            return candidate, "needs"
    raise unclear(names)


def _nested_scores(frame: pd.DataFrame, options: Options, has_floats: bool) -> list[Any]:
    """Return the columns whose cells are lists or maps that may hold the scores."""
    first = frame.iloc[int(frame.notna().sum(axis=1).to_numpy().argmax())]
    nested = [name for name in frame.columns if pd.api.types.is_list_like(first[name])]
    if len(nested) > 1 or has_floats:
        nested = [name for name in nested if np.asarray(_dense(first[name])).dtype.kind in "fO"]
    if len(nested) > 1:
        word = "logit" if options.output == "logits" else "prob"
        nested = [name for name in nested if word in str(name).lower()]
    return nested


def unclear(names: list[Any]) -> GofError:
    """Return the error for an output in which it is not clear which columns to test."""
    return GofError(
        f"The model returned the columns {examples(names, 20)}, and it is not clear which to test. "
        'Name one with predictions="...", or one per class with probability_columns=[...].'
    )


def _read_dict(entries: dict[Any, Any], options: Options) -> Output:
    """Read a dictionary whose entries with a value per row are columns.

    An entry that lists the classes gives the columns their names.
    """
    arrays = {name: _as_array(v) for name, v in entries.items() if pd.api.types.is_list_like(v)}
    arrays = {name: values for name, values in arrays.items() if values.ndim and len(values)}
    keys = [key for key in _CLASS_KEYS if key in arrays and _lists_classes(key, arrays)]
    listed = arrays.pop(keys[0]) if keys else None
    n_rows = max(map(len, arrays.values()), default=0)
    columns = {name: list(values) for name, values in arrays.items() if len(values) == n_rows}
    output = _read_frame(pd.DataFrame(columns), options)
    if listed is None or len(listed) != output.values.shape[1]:
        return output
    return replace(output, names=listed.tolist())


def _as_array(values: Any) -> np.ndarray:
    try:
        return np.asarray(_dense(values))
    except ValueError:  # ragged
        return pd.Series(values).to_numpy()


def _lists_classes(key: str, arrays: dict[Any, np.ndarray]) -> bool:
    """Return whether the entry ``key`` has one value for each column of another entry."""
    listed = arrays[key]
    is_as_wide = any(values.shape[1:] == listed.shape for values in arrays.values())
    # "labels" may instead hold each row's prediction.
    is_per_row = key == "labels" and len(listed) == max(map(len, arrays.values()))
    return listed.ndim == 1 and is_as_wide and not is_per_row


def _dense(cell: Any) -> Any:
    """Convert a PyTorch tensor or a Spark ML vector to an array, and leave anything else."""
    if hasattr(cell, "detach"):  # a PyTorch tensor, perhaps with gradients or on a GPU
        tensor = cell.detach().cpu()
        is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
        return (tensor.float() if is_narrow else tensor).numpy()
    return cell.toArray() if hasattr(cell, "toArray") else cell  # Spark ML vectors


def _scale_in_names(names: list[Any]) -> str | None:
    """Return "logprobs" or "logits" if every name says so, or else ``None``."""
    for scale, pattern in _SCALES.items():
        if all(pattern.search(str(name)) for name in names):
            return scale
    return None


def _stack(cells: Any, first: Any) -> np.ndarray:
    """Stack cells that have the shape of ``first`` as one array, with NaN for a missing cell."""
    shape = np.shape(_dense(first))
    check_probability_size(len(cells), int(np.prod(shape)), may_be_cut=True)
    rows = [np.full(shape, np.nan) if _is_gap(cell) else _dense(cell) for cell in cells]
    for row, cell in enumerate(rows):
        if np.shape(cell) != shape:
            raise RowError(
                f"The prediction in row {row} is {str(cell)[:80]}, but others have {shape[0]} "
                "values. Every row needs one probability per class."
            )
    return np.array(rows)


def _parse_cell(cell: Any, row: int) -> Any:
    """Parse a vector or a map that a text file holds as JSON, or as NumPy prints it."""
    if _is_gap(cell):
        return cell
    try:
        if cell.startswith("[") and "," not in cell:
            return [float(number) for number in cell.strip("[] ").split()]
        return json.loads(cell.replace("'", '"') if '"' not in cell else cell)
    except (AttributeError, ValueError):
        raise RowError(
            f"Cannot read the prediction in row {row}, {str(cell)[:80]!r}. "
            "Write it as a list of numbers, such as [0.2, 0.8]."
        ) from None

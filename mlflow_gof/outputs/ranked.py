"""Predictions that carry their own labels: the top label and its score, or a ranked list.

Throughout, the argument ``returned`` holds those labels and has shape (rows, places).
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import Labels, covers, locate, loose, sorted_labels
from ..errors import GofError, examples
from .classes import infer_classes
from .output import Output
from .values import are_whole_sums

_LABEL_NAME = re.compile(
    r"(y_?|\.)?(pred(icted|iction)?s?|top|output)?[\W_]*(labels?|class(es)?|indices)?(?<=\w)", re.I
)
_SCORE_NAME = re.compile(r"score|prob|conf", re.I)
_NUMBERED = re.compile(r"(?:label_)?(\d+)", re.I)
_NUMBER_IN_TEXT = re.compile(r"[\d\s.,%eE+-]*")
_AROUND_A_TOKEN = " \t\r\n\u0120\u2581.,:;!\"'`*()[]"  # with two tokenizers' marks for a space
# A pattern needs this many rows to count, and survives this share of exceptions. With lower values,
# a few refusals or overridden predictions would change the reading.
_FEWEST_TO_SEPARATE = 10
_ODD_SHARE = 0.05


def label_column(frame: pd.DataFrame, scores: Any, is_table: bool) -> Any:
    """Return the name of the column whose labels go with the column ``scores``, or ``None``.

    In the holdout's table (``is_table``), only a column that is named as a label counts.
    """
    others = [name for name in frame.columns if name != scores]
    named = [name for name in others if is_named_as_label(name)]
    if is_table:  # where "class" alone is as likely to be a feature
        named = [name for name in named if str(name).lower() != "class"]
    named.sort(key=lambda name: "pred" not in str(name).lower())
    is_nested = _first_value(frame[scores])[1]
    for name in named if is_table else dict.fromkeys([*named, *others]):
        value, nested = _first_value(frame[name])
        is_label = isinstance(value, str | bytes | int | np.integer | np.bool_)
        if not is_label and name in named and frame[name].dtype.kind == "f":
            is_label = bool((frame[name].dropna() % 1 == 0).all())
        if is_label and nested == is_nested and (name in named or nested or len(others) == 1):
            return name
    return None


def labels_among(frame: pd.DataFrame, output: str) -> list[Any]:
    """Return the columns that hold labels, if the other columns hold one score for each.

    Otherwise the list is empty. ``output`` is the option of that name.
    """
    labels = [name for name in frame.columns if holds_words(frame[name])]
    if not labels and output == "top_label":
        labels = [name for name in frame.columns if frame[name].dtype.kind != "f"]
    elif not labels and output != "logits" and frame.shape[1] == 2:
        kinds = [dtype.kind for dtype in frame.dtypes]
        if "f" in kinds and set(kinds) & set("biu"):
            sums = frame.astype(float).sum(axis=1)
            is_whole = are_whole_sums(sums) and len(sums) >= 20
            labels = [] if is_whole else [frame.columns[1 - kinds.index("f")]]
    return labels if 2 * len(labels) == frame.shape[1] else []


def holds_words(column: pd.Series) -> bool:
    """Return whether most values in the first 100 rows are text that spells no number."""
    if column.dtype.kind in "biuf":
        return False
    cells = column.iloc[:100].dropna().tolist()
    words = [c for c in cells if isinstance(c, str) and not _NUMBER_IN_TEXT.fullmatch(c)]
    return 2 * len(words) > len(cells)


def is_named_as_score(name: Any) -> bool:
    return bool(_SCORE_NAME.search(str(name)))


def is_named_as_label(name: Any) -> bool:
    return bool(_LABEL_NAME.fullmatch(str(name)))


def padded(rows: Sequence[Any], gap: Any) -> np.ndarray:
    """Stack lists of unequal length as an array of objects, filling short rows with ``gap``.

    Lengths differ where a model cuts its lists at a score.
    """
    lists = [list(row) if pd.api.types.is_list_like(row) else [row] for row in rows]
    matrix = np.full((len(lists), max(map(len, lists), default=1)), gap, dtype=object)
    for k, row in enumerate(lists):
        matrix[k, : len(row)] = row
    return matrix


def is_score_of_label(labels: np.ndarray, scores: np.ndarray) -> bool:
    """Return whether a single score is that of the label beside it, and not of one fixed class.

    Both arrays have shape (rows,). A fixed class's score separates the two predicted labels at a
    threshold, whereas the predicted label's score is high for both.
    """
    is_known = ~np.isnan(scores) & pd.notna(labels)
    codes, scores = pd.factorize(labels[is_known])[0], scores[is_known]
    if codes.max(initial=0) != 1:
        return bool(codes.any() or (len(scores) and np.median(scores) >= 0.5))
    if _separates(codes, scores):
        return bool(scores.min() >= 0.5 - 1e-6 and np.bincount(codes).min() < _FEWEST_TO_SEPARATE)
    is_sure = all(np.median(scores[codes == k]) >= 0.5 - 1e-6 for k in (0, 1))
    # With a tuned threshold, the score of the predicted label can be under a half.
    return is_sure or _separates(codes, np.where(codes, scores, 1 - scores))


def without_strays(output: Output, known: Sequence[Any], is_complete: bool) -> Output:
    """Blank the rows whose answer is no class, so that they do not affect the reading.

    Frequent answers stay unless ``known`` is complete.
    """
    assert output.returned_labels is not None
    returned = Labels.read(output.returned_labels.ravel())
    is_stray = locate(returned.distinct, known) < 0
    if is_stray.all() or len(known) < 2:
        return output
    if not is_complete:
        counts = np.bincount(returned.codes[returned.codes >= 0], minlength=len(returned.distinct))
        is_stray &= counts < max(_FEWEST_TO_SEPARATE, _ODD_SHARE * len(output.returned_labels))
    if not is_stray.any():
        return output
    is_stray_cell = np.r_[is_stray, False][returned.codes].reshape(output.returned_labels.shape)
    is_blank = is_stray_cell.any(axis=1)[:, None]
    blanked = np.where(is_blank, np.array(None), output.returned_labels)
    return replace(
        output, values=np.where(is_blank, np.nan, output.values), returned_labels=blanked
    )


def returned_classes(
    returned: np.ndarray, labels: Sequence[Any], given: list[Any] | None
) -> tuple[list[Any], bool]:
    """Return every class, and whether the model calls them by their numbers.

    ``labels`` are the holdout's distinct labels, and ``given`` are the classes if they are known.
    """
    distinct = Labels.read(returned.ravel()).present
    known = given or labels
    numbers = [_number(label) for label in distinct]
    if None not in numbers and not covers(known, distinct):
        count = max(2, len(known), *(int(number or 0) + 1 for number in numbers))
        is_spelled = all(isinstance(loose(label), str) for label in distinct)
        if (locate(distinct, known) < 0).all() and (is_spelled or not covers(range(count), known)):
            return given or infer_classes(labels, count), True
    lists_every_label = pd.notna(returned).all() and returned.shape[1] == len(distinct)
    if given is None and len(distinct) > 1 and lists_every_label:
        known = []  # every row lists every class
    if (locate(distinct, given or labels) < 0).all():
        raise not_the_holdouts(distinct, given or labels)
    spelled = {loose(label): label for label in [*distinct, *labels[::-1]]}
    return given or sorted_labels(list({spelled[loose(v)] for v in [*distinct, *known]})), False


def vocabulary(returned: np.ndarray, labels: Labels) -> list[Any] | None:
    """Return the classes if they are a language model's tokens, or else ``None``.

    Among tokens, " the", "the" and a blank are three classes.
    """
    tokens = Labels.read(returned.ravel()).distinct

    def has_spaces(values: list[Any]) -> bool:
        return any(isinstance(v, str) and v != v.strip() for v in values)

    if not (has_spaces(tokens) and (has_spaces(labels.present) or "" in map(loose, tokens))):
        return None
    return sorted_labels(list({*tokens, *labels.distinct} - {""}))


def not_the_holdouts(model_labels: Sequence[Any], labels: Sequence[Any]) -> GofError:
    """Return the error for a model that shares no label with the holdout."""
    return GofError(
        f"The model's labels ({examples(model_labels)}) are not the holdout's "
        f"({examples(labels)}). Write the holdout's labels as the model does. If they are "
        "numbered from 0, it is enough to list the model's in that order in label_list."
    )


def class_codes(returned: np.ndarray, classes: list[Any], form: str) -> np.ndarray:
    """Return the class of each returned label, in the shape of ``returned``.

    The code is MISSING where a row's list has ended, and UNKNOWN for a label that is no class.
    ``form`` is that of the ``Reading``.
    """
    answers = Labels.read(returned.ravel())
    if form == "number":
        positions = locate([_number(label) for label in answers.distinct], range(len(classes)))
    else:
        positions = locate(answers.distinct, classes)
    if form == "token":
        bare = [str(token).strip(_AROUND_A_TOKEN) for token in answers.distinct]
        positions = np.where(positions < 0, locate(bare, classes), positions)
    return np.r_[positions, -1][answers.codes].reshape(returned.shape)


def fewest_threshold_errors(ordered: np.ndarray, cuts: np.ndarray | slice = np.s_[:]) -> int:
    """Count the errors of the best threshold rule, in either direction.

    ``ordered``, of shape (rows,), holds 0/1 labels sorted by score. ``cuts`` selects which of the
    rows + 1 places a threshold may take.
    """
    ones_before = np.r_[0, np.cumsum(ordered)]
    zeros_before = np.arange(len(ones_before)) - ones_before
    errors = (ones_before + zeros_before[-1] - zeros_before)[cuts]
    return int(min(errors.min(), len(ordered) - errors.max()))


def _separates(codes: np.ndarray, values: np.ndarray) -> bool:
    """Return whether a threshold on the values gives the 0/1 codes, but for a few rows.

    Both arrays have shape (rows,).
    """
    order = np.argsort(values)
    is_cut = np.r_[True, np.diff(values[order]) > 0, True]
    fewest = fewest_threshold_errors(codes[order], is_cut)
    return bool(fewest <= _ODD_SHARE * np.bincount(codes).min())


def _number(label: Any) -> int | None:
    """Return the number in a label such as 3 or LABEL_3, or ``None``.

    Transformers calls classes LABEL_0, LABEL_1, ... unless it is told their names.
    """
    match = _NUMBERED.fullmatch(str(label))
    return int(match[1]) if match else None


def _first_value(column: pd.Series) -> tuple[Any, bool]:
    """Return the column's first value, taken out of its list, and whether it was in one."""
    cell: Any = next(iter(column.iloc[:1000].dropna()), None)
    is_nested = pd.api.types.is_list_like(cell) and not isinstance(cell, dict)
    return (next(iter(cell), None) if is_nested else cell), is_nested

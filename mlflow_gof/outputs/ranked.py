"""Predictions that carry their own labels: a row's best label and its score, or several, ranked."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import Labels, covers, locate, loose, sorted_labels
from ..errors import GofError, examples
from .classes import infer_classes

TOP_LABEL = "top label"
_LABEL_NAME = re.compile(
    r"(y_?)?(pred(icted|iction)?s?|top|output)?[\W_]*(labels?|class(es)?|indices)?(?<=\w)", re.I
)
_SCORE_NAME = re.compile(r"score|prob|conf", re.I)
_NUMBERED = re.compile(r"(?:label_)?(\d+)", re.I)
_FEWEST_TO_SEPARATE = 10


def label_column(frame: pd.DataFrame, scores: Any, is_table: bool) -> Any:
    """The column with the labels that go with the ``scores``. A table's must be named for that."""
    others = [name for name in frame.columns if name != scores]
    named = [name for name in others if is_named_as_label(name)]
    if is_table:  # where "class" alone is as likely to be a feature
        named = [name for name in named if str(name).lower() != "class"]
    named.sort(key=lambda name: "pred" not in str(name).lower())
    is_nested = _first(frame[scores])[1]
    for name in named if is_table else dict.fromkeys([*named, *others]):
        value, nested = _first(frame[name])
        is_label = isinstance(value, str | bytes | int | np.integer | np.bool_)
        is_label = is_label or (name in named and _is_whole(frame[name]))
        if is_label and nested == is_nested and (name in named or nested or len(others) == 1):
            return name
    return None


def is_named_as_score(name: Any) -> bool:
    return bool(_SCORE_NAME.search(str(name)))


def is_named_as_label(name: Any) -> bool:
    return bool(_LABEL_NAME.fullmatch(str(name)))


def padded(rows: Sequence[Any], gap: Any) -> np.ndarray:
    """Lists may be cut at a score, and so differ in length."""
    lists = [list(row) if pd.api.types.is_list_like(row) else [row] for row in rows]
    matrix = np.full((len(lists), max(map(len, lists), default=1)), gap, dtype=object)
    for k, row in enumerate(lists):
        matrix[k, : len(row)] = row
    return matrix


def is_score_of_label(labels: np.ndarray, scores: np.ndarray) -> bool:
    """Whether a lone score is that of the label beside it, and not that of one fixed class."""
    is_known = ~np.isnan(scores) & pd.notna(labels)
    codes, scores = pd.factorize(labels[is_known])[0], scores[is_known]
    if codes.max(initial=0) != 1:
        return bool(codes.any() or (len(scores) and np.median(scores) >= 0.5))
    is_threshold = _separates(codes, scores)
    if scores.min() >= 0.5 - 1e-6:
        return not is_threshold or np.bincount(codes).min() < _FEWEST_TO_SEPARATE
    # With a tuned threshold, the score of the predicted label can be under a half.
    return not is_threshold and _separates(codes, np.where(codes, scores, 1 - scores))


def stated_classes(
    stated: np.ndarray, labels: Sequence[Any], given: list[Any] | None
) -> tuple[list[Any], bool]:
    """Every class, and whether the model calls them by their numbers."""
    own = Labels.read(stated.ravel()).present
    known = given or labels
    numbers = [_number(label) for label in own]
    if None not in numbers and not covers(known, own):
        count = max(2, len(known), *(int(number or 0) + 1 for number in numbers))
        is_spelled = all(isinstance(loose(label), str) for label in own)
        if (locate(own, known) < 0).all() and (is_spelled or not covers(range(count), known)):
            return given or infer_classes(labels, count), True
    if given is None and len(own) > 1 and pd.notna(stated).all() and stated.shape[1] == len(own):
        known = []  # every row lists every class
    if (locate(own, given or labels) < 0).all() or (given and not covers(given, own)):
        raise GofError(
            f"The model's labels ({examples(own)}) are not the holdout's "
            f"({examples(given or labels)}). Write the holdout's labels as the model does."
        )
    spelled = {loose(label): label for label in [*own, *labels[::-1]]}
    return given or sorted_labels(list({spelled[loose(v)] for v in [*own, *known]})), False


def stated_codes(stated: np.ndarray, classes: list[Any], are_numbers: bool) -> np.ndarray:
    """The class at each rank, and -1 where a row's list has ended."""
    own = Labels.read(stated.ravel())
    names = [_number(label) for label in own.distinct] if are_numbers else own.distinct
    codes = Labels(own.codes, names).encode(range(len(classes)) if are_numbers else classes)
    if (codes < -1).any():
        label = stated.ravel()[np.argmax(codes < -1)]
        raise GofError(
            f"The model gave the label {label!r}, which is not among the classes "
            f"{examples(classes)}. Pass every class in label_list."
        )
    return codes.reshape(stated.shape)


def by_rank(
    proba: np.ndarray, ranks: np.ndarray, labels: np.ndarray, depth: int
) -> tuple[Any, Any, list[str]]:
    """The coarser problem whose law the model does state: probabilities, labels and classes.

    The ranks depend on the features alone, so the test applies as it is.
    """
    ranks = np.c_[ranks, np.full((len(ranks), depth), -1)][:, :depth]
    listed = np.where(ranks >= 0, np.take_along_axis(proba, ranks, axis=1), 0)
    order = np.argsort(-listed, axis=1, kind="stable")
    listed, ranks = (np.take_along_axis(values, order, axis=1) for values in (listed, ranks))
    coarse = np.c_[listed, np.maximum(1 - listed.sum(axis=1), 0)]
    codes = np.c_[ranks == labels[:, None], np.ones(len(labels), bool)].argmax(axis=1)
    lower = [f"label of rank {k}" for k in range(2, ranks.shape[1] + 1)]
    return coarse, codes, [TOP_LABEL, *lower, "any other label"]


def _separates(codes: np.ndarray, values: np.ndarray) -> bool:
    first, second = values[codes == 0], values[codes == 1]
    return bool(first.max() <= second.min() or second.max() <= first.min())


def _number(label: Any) -> int | None:
    """Transformers calls classes LABEL_0, LABEL_1, ... unless it is told their names."""
    match = _NUMBERED.fullmatch(str(label))
    return int(match[1]) if match else None


def _first(column: pd.Series) -> tuple[Any, bool]:
    """A value, and whether it was in a list."""
    cell: Any = next(iter(column.iloc[:1000].dropna()), None)
    is_nested = pd.api.types.is_list_like(cell) and not isinstance(cell, dict)
    return (next(iter(cell), None) if is_nested else cell), is_nested


def _is_whole(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column.dropna() % 1 == 0).all())

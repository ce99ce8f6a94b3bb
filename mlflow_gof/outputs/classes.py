"""The classes that columns of probabilities stand for."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.labels import covers, locate, loose, plain, sorted_labels
from ..errors import GofError, examples

_NEGATIONS = {"no", "non", "not"}
_SCORE = "(?:p|pr|prob[a-z]*|pred[a-z]*|score)"
_AFTER_A_WORD_FOR_SCORE = re.compile(
    r"(?i)\.?(?:(?:p|pr|prob[a-z]*|pred[a-z]*|score|logits?|log_?p[a-z]*|class|label|of)"
    r"(?:[\W_]+|(?=\d)))+(.+?)\)?"
)


def translation(
    labels: Sequence[Any], given: list[Any] | None, id2label: list[Any] | None
) -> dict[Any, Any] | None:
    """Map each of the holdout's classes to the model's name for it, if they share no name.

    Return ``None`` if no translation is needed or known. ``labels`` are the holdout's distinct
    labels, and ``given`` is the user's list of classes.
    """
    names = given or id2label
    if not names or not labels:
        return None
    are_words = all(isinstance(loose(name), str) for name in names)
    if are_words and covers(range(len(names)), labels):
        return dict(enumerate(names))
    if given and id2label and len(given) == len(id2label) and (locate(given, id2label) < 0).all():
        return dict(zip(given, id2label, strict=True))
    return None


def classes_from_names(
    names: Sequence[Any], labels: Sequence[Any], all_listed: bool
) -> list[Any] | None:
    """Read classes from column names such as cat, dog or p_cat, p_dog, if they match labels.

    If the labels are ``all_listed`` by the user, those that no name matches fill the other columns.
    """
    readings = [[plain(name) for name in names], *_without_affixes([str(name) for name in names])]
    matches = [locate(labels, reading) for reading in readings]
    best = int(np.argmax([(columns >= 0).sum() for columns in matches]))
    reading, columns = readings[best], matches[best]
    matched = [label for label, k in zip(labels, columns, strict=True) if k >= 0]
    # Columns p1, p2, p3 for the labels 0, 1, 2 are only numbered; text never matches by chance.
    is_text = any(isinstance(loose(label), str) for label in matched)
    if not (len(matched) in (len(labels), len(names)) or is_text) or len(set(reading)) < len(names):
        return None
    # A column such as p_away_win is of the label away, if that has no column of its own.
    for j in np.flatnonzero(columns < 0).tolist() if is_text else ():
        free = [k for k in range(len(names)) if k not in columns]
        words = {k: set(re.split(r"[\W_]+", str(reading[k]).casefold())) for k in free}
        near = [k for k in free if str(labels[j]).casefold() in words[k]]
        if len(near) == 1 and not _NEGATIONS & words[near[0]]:
            columns[j] = near[0]
    if all_listed and len(labels) == len(names):
        columns[columns < 0] = np.setdiff1d(range(len(names)), columns)[
            : np.count_nonzero(columns < 0)
        ]
    spelled = dict(zip(columns[::-1], labels[::-1], strict=True))
    return [spelled.get(k, loose(name) if not is_text else name) for k, name in enumerate(reading)]


def words_in_name(name: Any) -> list[str]:
    """Return what a lone column such as p_churn or proba0 says that it is the probability of."""
    if not isinstance(name, str):
        return []
    ending = re.fullmatch(r"(?i)(?:p|pr|prob|proba|probability)(?:[\W_]+|(?=\d))(.+?)\)?", name)
    ending = ending or re.fullmatch(r"(?i).+[\W_](?:p|prob|proba|probability)[\W_]?([01])", name)
    beginning = re.fullmatch(r"(?i)(.+?)[\W_]+(?:p|prob|proba|probability)", name)
    return [match[1] for match in (ending, beginning) if match]


def class_in_name(name: Any, classes: Sequence[Any], target: Any = None) -> int | None:
    """Return the position of the class that a column's name mentions, if it mentions one.

    Scoring tools also put it after the name of the ``target``, as in ``bad_0_PREDICTION``.
    """
    if not isinstance(name, str):
        return None
    words = words_in_name(name)
    if match := _AFTER_A_WORD_FOR_SCORE.fullmatch(name):
        # In pred_1 the number may count models or folds.
        is_of_a_class = name.startswith(".") or "class" in name.lower() or not match[1].isdecimal()
        if is_of_a_class:
            words.append(match[1])
    after_target = rf"(?i)(?:.*[\W_])?{re.escape(str(target))}[\W_]+(.+?)(?:[\W_]+{_SCORE})?"
    match = re.fullmatch(after_target, name) if target is not None else None
    # In y_1 the number may count models or folds too.
    if match and not (match[1].isdecimal() and name.endswith(match[1])):
        words.append(match[1])
    inflected = [word + ending for word in words for ending in ("d", "ed", "s")]
    positions = [k for k in locate([name, *words, *inflected], classes) if k >= 0]
    return int(positions[0]) if positions else None


def infer_classes(labels: Sequence[Any], n_classes: int) -> list[Any]:
    """Return the classes of unnamed columns: the labels in sorted order, as in scikit-learn.

    If the labels are too few or too many, try 0, 1, ... and then -1, 1, and raise if neither fits.
    """
    merged = list({loose(label): label for label in labels[::-1]}.values())
    if len(labels) == n_classes == len(merged):
        return sorted_labels(labels)
    if len(merged) == n_classes:
        return sorted_labels(merged, by=loose)
    if len(labels) == n_classes and not covers(range(n_classes), labels):
        return sorted_labels(labels)
    conventions = [list(range(n_classes)), *([[-1, 1]] if n_classes == 2 else [])]
    for classes in conventions:
        if covers(classes, labels) or covers(merged, classes):
            return classes
    raise GofError(
        f"The probabilities are for {n_classes} classes, but the labels have {len(merged)} "
        f"distinct values ({examples(sorted_labels(merged))}), so it is not known which column is "
        "which class. Pass label_list=[...] (classes= in gof_test) with every class, in column "
        "order, and last any real outcome that the model has never seen. Leave out a label that is "
        "no outcome, such as a voided one, and set drop_bad_labels=True (--drop-bad-labels)."
    )


def _without_affixes(names: list[str]) -> list[list[str]]:
    """Return the names as they read with each candidate for a shared prefix and suffix removed."""
    prefix = os.path.commonprefix(names)
    suffix = os.path.commonprefix([name[::-1] for name in names])
    # Classes may share letters too (p_cat, p_cow), so each word boundary is a candidate.
    starts, ends = (
        {0, len(affix), *(match.end() for match in re.finditer(r"[\W_]", affix))}
        for affix in (prefix, suffix)
    )
    return [
        [name[start : len(name) - end] for name in names]
        for start in sorted(starts)
        for end in sorted(ends)
    ]

"""Labels to class numbers, and the classes that unnamed columns of probabilities stand for."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import GofError, examples

MISSING, UNKNOWN = -1, -2


@dataclass(frozen=True)
class Labels:
    codes: np.ndarray  # into `distinct`, or MISSING
    distinct: list[Any]

    @classmethod
    def read(cls, values: Any, name: str = "labels") -> Labels:
        codes, distinct = pd.factorize(_one_per_row(values, name))
        return cls(codes, [plain(value) for value in distinct])

    @property
    def present(self) -> list[Any]:
        """The distinct labels, blank text aside."""
        return [value for value in self.distinct if loose(value) != ""]

    def encode(self, classes: Sequence[Any]) -> np.ndarray:
        """Each row's class number, or MISSING, or UNKNOWN."""
        found = locate(self.distinct, classes)
        found[
            [k == UNKNOWN and loose(v) == "" for k, v in zip(found, self.distinct, strict=True)]
        ] = MISSING
        return np.r_[found, MISSING][self.codes]


def plain(value: Any) -> Any:
    """The Python value behind a NumPy scalar or bytes; 1.0 becomes 1."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def loose(value: Any) -> Any:
    """A key under which "1", "1.0", " 1 ", "TRUE" and 1 are equal, as are "Yes" and "yes"."""
    if not isinstance(value, str):
        return value
    text = " ".join(unicodedata.normalize("NFC", value).split()).casefold()
    if text in ("true", "false"):
        return text == "true"
    if re.fullmatch(r"[+-]?\d+([.,]0+)?", text):
        return int(re.split("[.,]", text)[0])
    return float(text) if re.fullmatch(r"[+-]?\d*\.\d+", text) else text


def locate(values: Sequence[Any], classes: Sequence[Any]) -> np.ndarray:
    """Each value's position among the classes: an exact match, or else the only loose one."""
    exact = {label: k for k, label in enumerate(classes)}
    keys = [loose(label) for label in classes]
    counts = Counter(keys)
    similar = {key: k for k, key in enumerate(keys) if counts[key] == 1}
    return np.array([exact.get(v, similar.get(loose(v), UNKNOWN)) for v in values], dtype=np.intp)


def covers(classes: Sequence[Any], labels: Sequence[Any]) -> bool:
    return bool((locate(labels, classes) >= 0).all())


def bad_label_error(
    n_missing: int, unknown: dict[Any, int], first_row: str, classes: Sequence[Any]
) -> GofError:
    problems = []
    if unknown:
        problems.append(
            f"{sum(unknown.values()):,} rows have an unknown label ({examples(unknown, 5)}); "
            f"the model's classes are {examples(classes)}"
        )
    if n_missing:
        problems.append(f"{n_missing:,} rows have a missing label")
    if unknown and list(classes) == list(range(len(classes))):
        first_row += (
            " If the model was trained on encoded labels, list them in order in label_list."
        )
    return GofError(
        f"{', and '.join(problems)}.{first_row} Correct the labels, or set drop_bad_labels=True "
        "(--drop-bad-labels) to leave those rows out."
    )


def classes_from_names(
    names: Sequence[Any], labels: Sequence[Any], all_listed: bool
) -> list[Any] | None:
    """Read classes from column names such as cat, dog or p_cat, p_dog, if they match labels.

    If the labels are ``all_listed`` by the user, those that no name matches fill the other columns.
    """
    readings = [[plain(name) for name in names], *_without_affixes([str(name) for name in names])]
    matches = [locate(labels, reading) for reading in readings]
    best = int(np.argmax([(found >= 0).sum() for found in matches]))
    reading, found = readings[best], matches[best]
    matched = [label for label, k in zip(labels, found, strict=True) if k >= 0]
    # Columns p1, p2, p3 for the labels 0, 1, 2 are only numbered; text never matches by chance.
    is_text = any(isinstance(loose(label), str) for label in matched)
    if not (len(matched) in (len(labels), len(names)) or is_text) or len(set(reading)) < len(names):
        return None
    if all_listed and len(labels) == len(names):
        found[found < 0] = np.setdiff1d(range(len(names)), found)[: np.count_nonzero(found < 0)]
    spelled = dict(zip(found[::-1], labels[::-1], strict=True))
    return [spelled.get(k, loose(name) if not is_text else name) for k, name in enumerate(reading)]


def words_in_name(name: Any) -> list[str]:
    """What a lone column such as p_churn or proba0 says that it is the probability of."""
    if not isinstance(name, str):
        return []
    ending = re.fullmatch(r"(?i)(?:p|pr|prob|proba|probability)(?:[\W_]+|(?=\d))(.+?)\)?", name)
    beginning = re.fullmatch(r"(?i)(.+?)[\W_]+(?:p|prob|proba|probability)", name)
    return [match[1] for match in (ending, beginning) if match]


def class_in_name(name: Any, classes: Sequence[Any]) -> int | None:
    if not isinstance(name, str):
        return None
    words = words_in_name(name)
    inflected = [word + ending for word in words for ending in ("d", "ed", "s")]
    found = [k for k in locate([name, *words, *inflected], classes) if k >= 0]
    return int(found[0]) if found else None


def infer_classes(labels: Sequence[Any], n_classes: int) -> list[Any]:
    """Classes for unnamed columns: the labels in sorted order, as scikit-learn has them."""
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
        "which class. Pass label_list=[...] (classes= in gof_test) with every class, "
        "in column order."
    )


def sorted_labels(labels: Sequence[Any], by: Any = plain) -> list[Any]:
    return sorted(labels, key=lambda label: (isinstance(by(label), str), by(label)))


def _without_affixes(names: list[str]) -> list[list[str]]:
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


def _one_per_row(values: Any, name: str) -> pd.Series:
    if isinstance(values, str) or values is None or np.isscalar(values):
        raise GofError(f"The {name} must be an array with one value per row; got {values!r}.")
    if not isinstance(values, pd.Series | pd.Categorical | list):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.ndim > 1:
        return _from_matrix(values.reshape(len(values), -1), name)
    series = pd.Series(values, dtype=object if isinstance(values, list) else None)
    if series.dtype == object and pd.api.types.infer_dtype(series).startswith("mixed"):
        sizes = np.array([len(v) if pd.api.types.is_list_like(v) else -1 for v in series])
        if sizes.max() > 0 and (sizes == sizes[0]).all():
            return _from_matrix(np.array([list(v) for v in series]), name)
        if sizes.max() >= 0:
            row = int(np.argmax(np.abs(sizes) != 1) or np.argmax(sizes >= 0))
            raise _multilabel_error(name, row, series.iloc[row])
    return series


def _from_matrix(matrix: np.ndarray, name: str) -> pd.Series:
    if matrix.shape[1] == 1:
        return pd.Series(matrix[:, 0])
    is_one_hot = ((matrix == 1).sum(axis=1) == 1) & ((matrix == 0) | (matrix == 1)).all(axis=1)
    if not is_one_hot.all():
        row = int(np.argmin(is_one_hot))
        raise _multilabel_error(name, row, matrix[row].tolist())
    return pd.Series(matrix.argmax(axis=1))


def _multilabel_error(name: str, row: int, value: Any) -> GofError:
    return GofError(
        f"The {name} must have one value per row, but row {row} has {str(value)[:80]}. "
        "For a multilabel model, test each label as a binary problem of its own."
    )

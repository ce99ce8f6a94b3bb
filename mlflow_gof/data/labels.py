"""Labels to class numbers."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import GofError, RowError, examples

MISSING, UNKNOWN = -1, -2


@dataclass(frozen=True)
class Labels:
    """A column of labels, as its distinct values and a code for each row."""

    codes: np.ndarray  # (rows,) positions in `distinct`, or MISSING
    distinct: list[Any]
    order: list[Any] | None = None  # the levels of an ordered categorical
    column: Any = None  # the name of the labels' column

    @classmethod
    def read(cls, values: Any, name: str = "labels") -> Labels:
        """Read one label per row, or a one-hot matrix. Errors call the values ``name``."""
        column = _one_per_row(values, name)
        codes, distinct = pd.factorize(column)
        is_ordered = getattr(column.dtype, "ordered", False)
        order = [plain(level) for level in column.cat.categories] if is_ordered else None
        return cls(
            codes, [plain(value) for value in distinct], order, getattr(values, "name", None)
        )

    @property
    def present(self) -> list[Any]:
        """Return the distinct labels other than blank text."""
        return [value for value in self.distinct if loose(value) != ""]

    def encode(self, classes: Sequence[Any]) -> np.ndarray:
        """Return each row's position in ``classes``, or ``MISSING`` or ``UNKNOWN``."""
        positions = locate(self.distinct, classes)
        is_blank = np.array([loose(value) == "" for value in self.distinct], dtype=bool)
        positions[is_blank & (positions == UNKNOWN)] = MISSING
        return np.r_[positions, MISSING][self.codes]

    def require_among(self, classes: Sequence[Any]) -> None:
        """Raise unless every row has a label that is one of ``classes``."""
        codes, problems = self.encode(classes), []
        unknown = [self.distinct[k] for k in np.unique(self.codes[codes == UNKNOWN])]
        if unknown:
            problems.append(
                f"{(codes == UNKNOWN).sum():,} rows have an unknown label "
                f"({examples(unknown, 5)}); the model's classes are {examples(classes)}"
            )
        if (codes == MISSING).any():
            problems.append(f"{(codes == MISSING).sum():,} rows have a missing label")
        if not problems:
            return
        hint = ""
        unused = [classes[k] for k in np.setdiff1d(np.arange(len(classes)), codes)]
        if unknown and unused:
            hint = (
                f" No label is {examples(unused, 5)}. If the model has other names or codes for "
                "the same classes, list the labels in label_list, in the model's order."
            )
        elif unknown:
            hint = (
                " If that is a real outcome which the model has never seen, name it in label_list, "
                "after the model's own. If it is none, as a voided case is, list only the model's "
                "own there, and drop the rest."
            )
        raise RowError(
            f"{', and '.join(problems)}. The first is row {np.argmax(codes < 0)}.{hint} "
            "Correct the labels, or set drop_bad_labels=True (--drop-bad-labels) to drop them. "
            "That is fair only if whether a label is missing does not depend on the outcome."
        )


def plain(value: Any) -> Any:
    """Return the Python value behind a NumPy scalar or bytes. A whole float becomes an int."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def loose(value: Any) -> Any:
    """Return a key that equates "1", "1.0", " 1 ", "TRUE" and 1, and also "Yes" and "yes"."""
    if not isinstance(value, str):
        return value
    text = " ".join(unicodedata.normalize("NFC", value).split()).casefold()
    if text in ("true", "false"):
        return text == "true"
    if re.fullmatch(r"[+-]?\d+([.,]0+)?", text):
        return int(re.split("[.,]", text)[0])
    return float(text) if re.fullmatch(r"[+-]?\d*\.\d+", text) else text


def locate(values: Sequence[Any], classes: Sequence[Any]) -> np.ndarray:
    """Return each value's position among the classes, or ``UNKNOWN``.

    An exact match counts, or else the only class with the same ``loose`` key.
    """
    exact = {label: k for k, label in enumerate(classes)}
    keys = [loose(label) for label in classes]
    counts = Counter(keys)
    similar = {key: k for k, key in enumerate(keys) if counts[key] == 1}
    return np.array([exact.get(v, similar.get(loose(v), UNKNOWN)) for v in values], dtype=np.intp)


def covers(classes: Sequence[Any], labels: Sequence[Any]) -> bool:
    """Return whether ``locate`` finds every label among the classes."""
    return bool((locate(labels, classes) >= 0).all())


def sorted_labels(labels: Sequence[Any], by: Any = plain) -> list[Any]:
    """Sort the labels by the key ``by``, with text after all other values."""
    return sorted(labels, key=lambda label: (isinstance(by(label), str), by(label)))


def _one_per_row(values: Any, name: str) -> pd.Series:
    """Return the labels as a series. Raise for a scalar, or for a row with several labels."""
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
    """Return a matrix's only column, or the position of the 1 in each row if it is one-hot."""
    if matrix.shape[1] == 1:
        return pd.Series(matrix[:, 0])
    is_one_hot = ((matrix == 1).sum(axis=1) == 1) & ((matrix == 0) | (matrix == 1)).all(axis=1)
    if not is_one_hot.all():
        row = int(np.argmin(is_one_hot))
        raise _multilabel_error(name, row, matrix[row].tolist())
    return pd.Series(matrix.argmax(axis=1))


def _multilabel_error(name: str, row: int, value: Any) -> GofError:
    return RowError(
        f"The {name} must have one value per row, but row {row} has {str(value)[:80]}. "
        "For a multilabel model, test each label as a binary problem of its own."
    )

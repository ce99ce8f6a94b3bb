"""The form in which an original model answers, so that its correction can answer in the same."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import loose, plain

_ROUNDING = 1e-4  # in a probability
_LABEL, _TOP, _OF_CLASS = "label", "top", "class"


@dataclass(frozen=True)
class Part:
    """One column of an answer: the likeliest label, its probability, or that of one class."""

    name: Any
    dtype: str
    kind: str
    values: list[Any]  # each class's label, or the one class's position

    def of(self, proba: np.ndarray) -> pd.Series:
        if self.kind == _LABEL:
            column = pd.Series(self.values, dtype=object).take(proba.argmax(axis=1))
        else:
            column = pd.Series(proba.max(axis=1) if self.kind == _TOP else proba[:, self.values[0]])
        return column.reset_index(drop=True).astype(self.dtype)


@dataclass(frozen=True)
class Answer:
    """How to turn corrected probabilities into what the original's ``predict`` returns."""

    container: str  # "frame", "series", "array" or "list"
    is_flat: bool
    parts: list[Part]

    @classmethod
    def like(cls, output: Any, proba: np.ndarray, classes: list[Any]) -> Answer | None:
        """Return the form of an ``output``, or ``None`` if it does not follow from ``proba``."""
        kinds = {pd.DataFrame: "frame", pd.Series: "series", np.ndarray: "array", list: "list"}
        if type(output) not in kinds or len(output) != len(proba):
            return None
        try:
            is_flat, frame = np.ndim(output) == 1, pd.DataFrame(output)
        except ValueError:  # ragged, or of more than two dimensions
            return None
        parts = [_part(column, proba, classes) for _, column in frame.items()]
        found = [part for part in parts if part is not None]
        return cls(kinds[type(output)], is_flat, found) if len(found) == len(parts) else None

    def of(self, proba: pd.DataFrame) -> Any:
        columns = {part.name: part.of(proba.to_numpy()) for part in self.parts}
        frame = pd.DataFrame(columns).set_axis(proba.index)
        if self.container == "frame":
            return frame
        if self.is_flat and len(self.parts) > 1:
            return frame.to_dict("records")
        answer = frame.iloc[:, 0] if self.is_flat else frame
        if self.container == "series":
            return answer
        return answer.to_numpy() if self.container == "array" else answer.to_numpy().tolist()


def _part(column: pd.Series, proba: np.ndarray, classes: list[Any]) -> Part | None:
    name, dtype, chosen = plain(column.name), str(column.dtype), proba.argmax(axis=1)
    if column.dtype.kind == "f":
        for k in range(len(classes)):
            if np.allclose(column, proba[:, k], atol=_ROUNDING):
                return Part(name, dtype, _OF_CLASS, [k])
        if np.allclose(column, proba.max(axis=1), atol=_ROUNDING):
            return Part(name, dtype, _TOP, [])
    if not all(map(pd.api.types.is_scalar, column)):
        return None
    # A near tie may be rounded either way. Any other difference is a threshold of the model's own.
    top_two = np.sort(proba, axis=1)[:, -2:]
    is_clear = top_two[:, 1] - top_two[:, 0] > _ROUNDING
    pairs = set(zip(chosen[is_clear].tolist(), map(plain, column[is_clear]), strict=True))
    seen = dict(pairs)
    if not 0 < len(pairs) == len(seen) == len(set(seen.values())):
        return None
    is_text = all(isinstance(label, str) for label in seen.values())
    for labels in (classes, list(range(len(classes)))):  # for the classes that were never chosen
        if len(seen) == len(classes) or all(loose(labels[k]) == loose(v) for k, v in seen.items()):
            others = [str(label) if is_text else plain(label) for label in labels]
            return Part(name, dtype, _LABEL, [seen.get(k, v) for k, v in enumerate(others)])
    return None

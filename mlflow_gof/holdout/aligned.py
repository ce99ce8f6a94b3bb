"""One model's probabilities beside the labels, on the rows that can be tested."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.frames import as_frame
from ..data.labels import UNKNOWN, locate
from ..features.encoding import Features
from ..outputs.lists import Lists
from .cases import Cases
from .dropped import Dropped
from .holdout import Holdout
from .prediction import Common, Prediction

TOP_LABEL_COLUMN = "the model's top label"


@dataclass(frozen=True)
class AlignedRows:
    rows: np.ndarray  # positions among the cases
    cases: Cases  # of those rows
    labels: np.ndarray  # columns of `proba`
    proba: np.ndarray
    classes: list[Any]
    # If only the top labels are tested: those, and the true class. `proba` is then only rough.
    top: tuple[Lists, np.ndarray] | None
    is_sampled: bool
    dropped: Dropped

    @classmethod
    def of(cls, cases: Cases, prediction: Prediction, common: Common) -> AlignedRows:
        reading, codes = prediction.reading, cases.class_numbers(common.classes)
        has_label, has_own = codes >= 0, cases.spread(prediction.is_covered)
        is_usable = has_label & cases.spread(common.is_covered)
        rows = np.flatnonzero(
            is_usable if cases.weights is None else is_usable & (cases.weights > 0)
        )
        kept = cases.take(rows)
        dropped = (
            ~has_label,
            has_label & ~has_own,
            has_label & has_own & ~is_usable,
            codes == UNKNOWN,
        )
        labels, top = codes[rows], None
        if reading.is_partial:
            top = reading.lists(prediction.output).take(kept.origin), labels
            labels, proba = top[0].pooled(labels, len(common.classes))
        else:
            proba = _in_classes(kept.spread(prediction.proba), reading.classes, common.classes)
        return cls(
            rows=rows,
            cases=kept,
            labels=labels,
            proba=proba,
            classes=common.classes,
            top=top,
            is_sampled=reading.kind == "sampled",
            dropped=Dropped(*(int(is_out.sum()) for is_out in dropped)),
        )

    def with_top_label(self, table: Any) -> Any:
        """Classes by rank hide which label it was, and a model may overrate just one."""
        if self.top is None or hasattr(table, "tocsr"):
            return table
        names = np.array([str(label) for label in self.classes], dtype=object)
        first = pd.Categorical(names[self.top[0].ranks[:, 0]])
        return as_frame(table).assign(**{TOP_LABEL_COLUMN: first})

    def holdout(self, features: Features, depth: int | None = None) -> Holdout:
        """``depth`` is the number of top labels to test; by default, the longest list's."""
        if self.top is not None:
            lists, truth = self.top
            by_rank, labels, classes = lists.by_rank(truth, depth or lists.ranks.shape[1])
            coarse = replace(self, proba=by_rank, labels=labels, classes=classes, top=None)
            return coarse.holdout(features)
        drawn = self.proba.argmax(axis=1) if self.is_sampled else np.full(len(self.rows), -1)
        proba = None if self.is_sampled else self.proba
        return Holdout(
            features,
            self.labels,
            proba,
            drawn,
            self.classes,
            dropped=self.dropped,
            rows=self.cases.origin,
        )


def _in_classes(proba: np.ndarray, own: list[Any], classes: list[Any]) -> np.ndarray:
    if own == classes:
        return proba
    arranged = np.zeros((len(proba), len(classes)))
    arranged[:, locate(own, classes)] = proba
    return arranged

"""One model's probabilities beside the labels, on the rows that can be tested."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.frames import as_frame
from ..data.labels import locate
from ..features.encoding import Features
from ..outputs import ranked
from .cases import Cases
from .holdout import Holdout
from .prediction import Common, Prediction

_TOP_LABEL = "the model's top label"


@dataclass(frozen=True)
class Lineup:
    rows: np.ndarray  # positions in the table
    cases: Cases  # of those rows
    labels: np.ndarray  # positions in `classes`
    proba: np.ndarray
    classes: list[Any]
    ranks: np.ndarray | None  # the classes that a row lists, if only those are tested
    is_sampled: bool
    n_dropped: int

    @classmethod
    def of(cls, cases: Cases, prediction: Prediction, common: Common) -> Lineup:
        reading, codes = prediction.reading, cases.labels.encode(common.classes)
        is_usable = (codes >= 0) & common.is_covered
        is_kept = is_usable if cases.weights is None else is_usable & (cases.weights > 0)
        rows = np.flatnonzero(is_kept)
        proba = prediction.proba if is_kept.all() else prediction.proba[rows]
        return cls(
            rows=rows,
            cases=cases.take(rows),
            labels=codes[rows],
            proba=_in_classes(proba, reading.classes, common.classes),
            classes=common.classes,
            ranks=reading.ranks(prediction.output)[rows] if reading.is_partial else None,
            is_sampled=reading.kind == "sampled",
            n_dropped=int((~is_usable).sum()),
        )

    def with_top_label(self, table: Any) -> Any:
        """Classes by rank hide which label it was, and a model may overrate just one."""
        if self.ranks is None or hasattr(table, "tocsr"):
            return table
        names = np.array([str(label) for label in self.classes], dtype=object)
        return as_frame(table).assign(**{_TOP_LABEL: pd.Categorical(names[self.ranks[:, 0]])})

    def holdout(self, features: Features, depth: int | None = None) -> Holdout:
        """``depth`` is the number of top labels to test; by default, the longest list's."""
        if self.ranks is not None:
            depth = depth or self.ranks.shape[1]
            proba, labels, classes = ranked.by_rank(self.proba, self.ranks, self.labels, depth)
            coarse = replace(self, proba=proba, labels=labels, classes=classes, ranks=None)
            return coarse.holdout(features)
        drawn = self.proba.argmax(axis=1) if self.is_sampled else np.full(len(self.rows), -1)
        proba = None if self.is_sampled else self.proba
        return Holdout(
            features,
            self.labels,
            proba,
            drawn,
            self.classes,
            n_dropped=self.n_dropped,
            rows=self.rows,
        )


def _in_classes(proba: np.ndarray, own: list[Any], classes: list[Any]) -> np.ndarray:
    if own == classes:
        return proba
    arranged = np.zeros((len(proba), len(classes)))
    arranged[:, locate(own, classes)] = proba
    return arranged

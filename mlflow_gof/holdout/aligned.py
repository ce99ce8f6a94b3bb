"""One model's probabilities beside the labels, on the rows that can be tested.

A table in memory and each block of a Spark table both become a ``Holdout`` here.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data.frames import as_frame
from ..data.labels import UNKNOWN, locate
from ..features.encoding import encode_features
from ..stats.units import Units
from .cases import Cases
from .dropped import Dropped
from .holdout import Holdout
from .prediction import Common, Prediction
from .segments import Segmenter
from .time.timeline import Timeline

TOP_LABEL_COLUMN = "the model's top label"


def usable_rows(cases: Cases, common: Common) -> np.ndarray:
    """Return the positions of cases with a label, every model's prediction and no zero weight."""
    is_usable = (cases.class_numbers(common.classes) >= 0) & cases.spread(common.is_covered)
    return np.flatnonzero(is_usable if cases.weights is None else is_usable & (cases.weights > 0))


def dropped_rows(cases: Cases, prediction: Prediction, common: Common) -> Dropped:
    """Count the cases that lack a label or a prediction, by cause."""
    codes = cases.class_numbers(common.classes)
    has_label, is_predicted = codes >= 0, cases.spread(prediction.is_covered)
    is_predicted_by_all = cases.spread(common.is_covered)
    return Dropped(
        unlabelled=int(np.sum(~has_label)),
        unpredicted=int(np.sum(has_label & ~is_predicted)),
        unpredicted_by_others=int(np.sum(has_label & is_predicted & ~is_predicted_by_all)),
        # A user who lists the classes, and drops other labels, has said that those are none.
        unknown=0 if prediction.options.classes else int(np.sum(codes == UNKNOWN)),
    )


def holdout_of(
    cases: Cases,
    prediction: Prediction,
    classes: list[Any],
    timeline: Timeline | None,
    segmenter: Segmenter | None,
    depth: int | None = None,
) -> Holdout:
    """Return the holdout of usable ``cases``, with periods and segments but no features or weights.

    If only the top labels are tested, the classes are the first ``depth`` ranks and the rest. By
    default that is the length of the longest list.
    """
    if prediction.reading.is_partial:
        lists, truth = prediction.lists.take(cases.origin), cases.class_numbers(classes)
        proba, labels, classes = lists.by_rank(truth, depth or lists.ranks.shape[1])
    else:
        labels, proba = by_class(cases, prediction, classes)
    units, is_sampled = Units(cases.groups), prediction.reading.kind == "sampled"
    if timeline and cases.times:
        units = timeline.units(cases.times.values, cases.groups)
    return Holdout(
        features=encode_features(np.zeros((len(labels), 0))),
        labels=labels,
        proba=None if is_sampled else proba,
        synthetic=proba.argmax(axis=1) if is_sampled else np.full(len(labels), -1),
        classes=classes,
        units=units,
        segments=segmenter(as_frame(cases.table)) if segmenter else None,
        segmenter=segmenter,
        timeline=timeline,
        rows=cases.origin,
    )


def by_class(
    cases: Cases, prediction: Prediction, classes: list[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (rows,) labels and (rows, classes) probabilities of usable ``cases``.

    Both are by class, even where ranks are tested. If the model gives only its top labels, the
    probabilities are rough.
    """
    labels = cases.class_numbers(classes)
    if prediction.reading.is_partial:
        return prediction.lists.take(cases.origin).pooled(labels, len(classes))
    proba, model_classes = cases.spread(prediction.proba), prediction.reading.classes
    if model_classes == classes:
        return labels, proba
    arranged = np.zeros((len(proba), len(classes)))
    arranged[:, locate(model_classes, classes)] = proba
    return labels, arranged


def with_top_label(table: Any, cases: Cases, prediction: Prediction, classes: list[Any]) -> Any:
    """Add the model's top label to the table as a feature, if only ranks are tested.

    Ranks hide which label was chosen, and a model may overrate just one. A sparse table is returned
    as it is.
    """
    if not prediction.reading.is_partial or hasattr(table, "tocsr"):
        return table
    names = np.array([str(label) for label in classes], dtype=object)
    first = pd.Categorical(names[prediction.lists.ranks[cases.origin, 0]])
    return as_frame(table).assign(**{TOP_LABEL_COLUMN: first})

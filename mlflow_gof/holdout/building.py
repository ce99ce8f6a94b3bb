"""From a table's cases and a model's prediction to a checked holdout."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import as_frame
from ..data.limits import check_enough
from ..errors import GofError, examples
from ..features.encoding import encode_features
from ..outputs.doubts import about_reading
from ..stats.weights import Weights
from . import doubts
from .cases import Cases
from .holdout import Holdout
from .lineup import Lineup
from .prediction import Common, Prediction
from .segments import Segmenter
from .selection import Selection, about_leaks, choose_features, without_leaks


def build_holdout(
    cases: Cases, prediction: Prediction, options: Options, common: Common | None = None
) -> Holdout:
    lineup, row_doubts = _testable_rows(cases, prediction, options, common)
    table, selection = _usable_columns(lineup, prediction, options)
    features = encode_features(lineup.with_top_label(table), lineup.cases.is_plain)
    column_doubts = [*about_leaks(table, lineup.labels, selection), *doubts.about_dates(features)]
    if isinstance(options.distinguisher, str):
        selection = selection.without(features.unusable())
    holdout = _with_row_facts(lineup.holdout(features), lineup.cases, options)
    holdout = replace(holdout, selection=selection, reading=_sentence(prediction, table, selection))
    return holdout.with_warnings([*row_doubts, *column_doubts, *doubts.about_duplicates(holdout)])


def _testable_rows(
    cases: Cases, prediction: Prediction, options: Options, common: Common | None
) -> tuple[Lineup, list[str]]:
    if cases.weights is not None and not cases.weights.any():
        raise GofError("sample_weights is 0 in every row. Give some rows a weight above 0.")
    lineup = Lineup.of(cases, prediction, common or Common.of([prediction]))
    reading, kept = prediction.reading, lineup.cases
    own = lineup.proba if reading.classes == lineup.classes else prediction.proba[lineup.rows]
    # A misread output is the likelier cause of unknown labels, so it is looked for first.
    found = [
        *doubts.about_dropped_rows(lineup.n_dropped),
        *doubts.about_lacking_classes(reading.classes, lineup.classes),
        *about_reading(
            reading, prediction.output, own, kept.labels.encode(reading.classes), kept.weights
        ),
    ]
    if not options.drop_bad_labels:
        cases.labels.require_among(lineup.classes)
    check_enough(len(lineup.rows), options.n_folds)
    if kept.groups is not None:
        check_enough(len(pd.unique(kept.groups)), options.n_folds, "groups")
    return lineup, found


def _usable_columns(
    lineup: Lineup, prediction: Prediction, options: Options
) -> tuple[Any, Selection]:
    table, model = _without_stated(lineup.cases.table, prediction, options), prediction.inputs
    allowed = choose_features(table, options, model)
    return without_leaks(allowed, lineup.labels, lineup.proba, options, model, lineup.cases.weights)


def _without_stated(table: Any, prediction: Prediction, options: Options) -> Any:
    """A table's predicted labels are part of its predictions."""
    name = prediction.output.stated_in
    is_read = prediction.reading.form in ("label", "number") and options.prediction_names
    is_named = name in (*(options.features or ()), *(options.exclude or ()))
    if is_read and not (is_named or prediction.inputs) and name in getattr(table, "columns", ()):
        return table.drop(columns=[name])
    return table


def _with_row_facts(holdout: Holdout, cases: Cases, options: Options) -> Holdout:
    if cases.groups is not None:
        holdout = replace(holdout, groups=pd.factorize(cases.groups)[0])
    if cases.weights is not None and np.ptp(cases.weights):
        weights = Weights.of(cases.weights, holdout.labels, len(holdout.classes))
        holdout = replace(holdout, weights=weights)
    if not options.segments:
        return holdout
    frame = as_frame(cases.table)
    frame = frame[list(dict.fromkeys(options.segments))]
    segmenter = Segmenter.fit(frame if cases.is_plain is None else frame[cases.is_plain])
    return replace(holdout, segments=segmenter(frame), segmenter=segmenter)


def _sentence(prediction: Prediction, table: Any, selection: Selection) -> str:
    used = [name for name in getattr(table, "columns", ()) if name not in selection.left_out]
    count = len(used) if hasattr(table, "columns") else int(np.prod(table.shape[1:]))
    names = f" ({examples(used, 6)})" if used else ""
    return (
        f"Read {prediction.output.origin or 'the predictions'} as {prediction.reading.describe()}. "
        f"Tested against {count:,} column{'s' * (count != 1)}{names}."
    )

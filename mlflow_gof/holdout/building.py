"""From a table's cases and a model's prediction to a checked holdout."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import as_frame
from ..data.limits import check_enough
from ..errors import GofError, examples
from ..features.encoding import encode_features
from ..outputs.alternatives import reading_warnings
from ..stats.formatting import percent
from ..stats.uncertainty import class_tolerances
from ..stats.weights import Weights, of_rows
from .aligned import by_class, dropped_rows, holdout_of, usable_rows, with_top_label
from .assumptions import (
    answers_warnings,
    counts_as_weights_warnings,
    dates_warnings,
    dropped_rows_warnings,
    early_outcomes_violations,
    lacking_classes_warnings,
    late_labels_violations,
)
from .cases import Cases
from .dependence import dependence_violations
from .holdout import Holdout
from .leakage.rule import without_leaks
from .leakage.together import Learn
from .prediction import Common, Prediction
from .segments import Segmenter
from .selection import Selection, choose_features, selection_of
from .time.columns import FOLLOWS_TIME, columns_in_step
from .time.timeline import Timeline, Times, by_time, most_overdispersed
from .totals import event_residuals
from .violations import Violation


def build_holdout(
    cases: Cases, prediction: Prediction, options: Options, common: Common, learn: Learn
) -> Holdout:
    """``cases`` have been through ``with_times``. ``learn`` fits the model that exposes leaks."""
    kept, classes = cases.take(usable_rows(cases, common)), common.classes
    dropped = dropped_rows(cases, prediction, common)
    about_rows = _check_rows(cases, kept, prediction, options, classes)
    if kept.groups is not None:
        kept = replace(kept, groups=pd.factorize(kept.groups)[0])
    table = _without_stated(kept.table, prediction, options)
    table = choose_features(table, options, prediction.inputs)

    timeline, segmenter = _timeline(kept, options), _segmenter(kept, options)
    holdout = holdout_of(kept, prediction, classes, timeline, segmenter)
    if kept.weights is not None and np.ptp(kept.weights):
        weights = Weights.of(kept.weights, holdout.labels, len(holdout.classes))
        holdout = replace(holdout, weights=weights)

    table, selection, cyclic = _usable_columns(table, holdout, prediction, options)
    inputs = with_top_label(table, kept, prediction, classes)
    features = encode_features(inputs, kept.is_plain, cyclic)
    if isinstance(options.distinguisher, str):
        selection = selection.without(features.unusable())
    holdout = replace(holdout, features=features, selection=selection, dropped=dropped)
    holdout = holdout.with_warnings([*cases.warnings, *dropped_rows_warnings(dropped), *about_rows])
    labels, proba = holdout.labels, holdout.distribution()
    if prediction.reading.is_partial:  # a leak gives away the class, and not its rank
        labels, proba = by_class(kept, prediction, classes)
    holdout = without_leaks(holdout, kept, labels, proba, options, learn)
    holdout = replace(
        holdout,
        reading=_sentence(prediction, table, holdout.selection),
        rare_classes=() if options.has_tolerance else _rare_classes(holdout),
    )
    return holdout.with_warnings(
        [
            *dates_warnings(holdout.features),
            *early_outcomes_violations(holdout, kept, options),
            *dependence_violations(holdout, kept, options),
            *counts_as_weights_warnings(holdout, kept, options),
        ]
    )


def possible_times(cases: Cases, options: Options) -> list[Times]:
    return Times.found_in(cases.table, options) if options.time is None else []


def with_times(
    cases: Cases, predictions: Sequence[Prediction], common: Common, options: Options
) -> Cases:
    """Give cases that have no time yet the date whose periods are overdispersed, if one is."""
    dates = possible_times(cases, options) if cases.times is None else []
    if not dates or not predictions or not len(rows := usable_rows(cases, common)):
        return cases
    kept = cases.take(rows)
    residuals = [event_residuals(*by_class(kept, own, common.classes)) for own in predictions]
    known = (np.hstack(residuals), kept.groups, kept.weights)
    which = most_overdispersed([by_time(date.values[rows], *known) for date in dates])
    return cases if which is None else replace(cases, times=dates[which])


def _check_rows(
    cases: Cases, kept: Cases, prediction: Prediction, options: Options, classes: list[Any]
) -> list[str | Violation]:
    """Raises if the ``kept`` cases cannot be tested, and otherwise gives the warnings."""
    if cases.weights is not None and not cases.weights.any():
        raise GofError("sample_weights is 0 in every row. Give some rows a weight above 0.")
    reading = prediction.reading
    own = kept.class_numbers(reading.classes)
    # A misread output is the likelier cause of unknown labels, so it is looked for first.
    found: list[str | Violation] = [
        *late_labels_violations(cases, prediction),
        *lacking_classes_warnings(reading.classes, classes),
        *answers_warnings(prediction),
        *reading_warnings(
            reading, prediction.output, prediction.options, kept.origin, own, kept.weights
        ),
    ]
    if not options.drop_bad_labels:
        cases.require_among(classes)
    check_enough(len(kept.origin), options.n_folds)
    if kept.groups is not None:
        check_enough(len(pd.unique(kept.groups)), options.n_folds, "groups")
    return found


def _timeline(cases: Cases, options: Options) -> Timeline | None:
    if cases.times is None:
        return None
    plain = cases.times if cases.is_plain is None else cases.times.take(cases.is_plain)
    return Timeline.of(plain, is_found=options.time is None)


def _segmenter(cases: Cases, options: Options) -> Segmenter | None:
    if not options.segments:
        return None
    frame = as_frame(cases.table)[list(dict.fromkeys(options.segments))]
    return Segmenter.fit(frame if cases.is_plain is None else frame[cases.is_plain])


def _usable_columns(
    table: Any, holdout: Holdout, prediction: Prediction, options: Options
) -> tuple[Any, Selection, list[Any]]:
    """The table's features, what was left out, and the dates of which only the cycles count."""
    model, periods = prediction.inputs, holdout.units.periods
    in_step, cyclic = columns_in_step(table, periods, holdout.timeline, options.features or [])
    table = table.drop(columns=in_step) if in_step else table
    selection = selection_of(table, options, model, cyclic)
    if model is None and prediction.columns:  # the predictions are in the table
        selection = replace(selection, unused=tuple(table.columns), has_no_model=True)
    return table, selection.without(dict.fromkeys(in_step, FOLLOWS_TIME)), cyclic


def _without_stated(table: Any, prediction: Prediction, options: Options) -> Any:
    """A table's predicted labels are part of its predictions."""
    name = prediction.output.returned_labels_in
    is_read = prediction.reading.scores_follow_labels and options.prediction_names
    is_named = name in (*(options.features or ()), *(options.exclude or ()))
    if is_read and not (is_named or prediction.inputs) and name in getattr(table, "columns", ()):
        return table.drop(columns=[name])
    return table


def _rare_classes(holdout: Holdout) -> tuple[int, ...]:
    if holdout.proba is None:
        return ()
    return tuple(class_tolerances(holdout.proba, of_rows(holdout.weights)))


def _sentence(prediction: Prediction, table: Any, selection: Selection) -> str:
    used = [name for name in getattr(table, "columns", ()) if name not in selection.left_out]
    count = len(used) if hasattr(table, "columns") else int(np.prod(table.shape[1:]))
    names = f" ({examples(used, 6)})" if used else ""
    held = prediction.held
    rescaled = (
        f"The labels held {percent(held)} of the probability before rescaling. " if held else ""
    )
    tested = f"Tested against {count:,} column{'' if count == 1 else 's'}{names}."
    if not count:
        tested = "There are no features, so only calibration was tested."
    return (
        f"Read {prediction.output.origin or 'the predictions'} as {prediction.reading.describe()}. "
        f"{rescaled}{tested}"
    )

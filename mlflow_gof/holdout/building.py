"""From a table's cases and a model's prediction to a checked holdout."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import as_frame, take_rows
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
from .leakage.rule import with_leads, without_leaks
from .prediction import Common, Prediction
from .segments import Segmenter
from .selection import Selection, choose_features, selection_of
from .time.columns import FOLLOWS_TIME, columns_in_step
from .time.timeline import Timeline, Times, by_time, most_overdispersed
from .totals import event_residuals
from .untested import unlabelled_scores_violations
from .violations import Violation


def build_holdout(
    cases: Cases, prediction: Prediction, options: Options, common: Common
) -> Holdout:
    """Join the cases with a prediction, choose the features, and check the assumptions.

    ``cases`` have been through ``with_times``.
    """
    kept, classes = cases.take(usable_rows(cases, common)), common.classes
    dropped = dropped_rows(cases, prediction, common)
    row_warnings = _check_rows(cases, kept, prediction, options, classes)
    if kept.groups is not None:
        kept = replace(kept, groups=pd.factorize(kept.groups)[0])
    table = _without_predicted_labels(kept.table, prediction, options)
    table = choose_features(table, options, prediction.inputs)

    # Periods and segments are cut on the plain sample, which has no extra rows of rare classes.
    timeline, segmenter = None, None
    if kept.times is not None:
        times = kept.times if kept.is_plain is None else kept.times.take(kept.is_plain)
        timeline = Timeline.of(times, is_found=options.time is None)
    if options.segments:
        frame = as_frame(kept.table)[list(dict.fromkeys(options.segments))]
        frame = frame if kept.is_plain is None else frame[kept.is_plain]
        numbers = kept.origin if kept.has_order or kept.are_counted else None
        segmenter = Segmenter.fit(frame, numbers, options.group_column)
    holdout = holdout_of(kept, prediction, classes, timeline, segmenter)
    if kept.folds is not None:
        holdout = replace(holdout, cv=kept.folds.summary, folds=kept.folds.codes[kept.origin])
    if kept.weights is not None and np.ptp(kept.weights):
        weights = Weights.of(kept.weights, holdout.labels, len(holdout.classes))
        holdout = replace(holdout, weights=weights)

    table, selection, cyclic = _usable_columns(table, holdout, prediction, options)
    inputs = with_top_label(table, kept, prediction, classes)
    features = encode_features(inputs, kept.is_plain, cyclic)
    if isinstance(options.distinguisher, str):
        selection = selection.without(features.unusable())
    holdout = replace(holdout, features=features, selection=selection, dropped=dropped)
    holdout = holdout.with_warnings(
        [*cases.warnings, *dropped_rows_warnings(dropped), *row_warnings]
    )

    labels, proba = holdout.labels, holdout.distribution()
    if prediction.reading.is_partial:  # a leak gives away the class, and not its rank
        labels, proba = by_class(kept, prediction, classes)
    holdout = without_leaks(holdout, kept, labels, proba, options)
    holdout = with_leads(holdout, _outside_the_verdict(kept, holdout, prediction, options))

    holdout = replace(holdout, reading=_describe_input(prediction, table, holdout.selection))
    if not options.has_tolerance and holdout.proba is not None:
        tolerances = class_tolerances(holdout.proba, of_rows(holdout.weights), holdout.labels)
        holdout = replace(holdout, rare_classes=tuple(tolerances))
    return holdout.with_warnings(
        [
            *dates_warnings(holdout.features),
            *early_outcomes_violations(holdout, kept, options),
            *dependence_violations(holdout, kept, options),
            *counts_as_weights_warnings(holdout, kept, options),
        ]
    )


def with_inputs_as_features(holdout: Holdout, prediction: Prediction, cases: Cases) -> Holdout:
    """Return the holdout with the model's own inputs as its features, if they are known."""
    names = prediction.inputs and prediction.inputs.names
    if prediction.inputs and names is None:  # it may take any, although the options narrow the test
        names = [name for name in prediction.columns if name not in holdout.selection.leaks]
    present = getattr(holdout.features.source, "columns", None)
    if (
        not names
        or present is None
        or set(names) == set(present)
        or not set(names) <= set(cases.table)
    ):
        return holdout
    rows = np.searchsorted(cases.origin, holdout.rows)  # cases of one row have the same cells
    return replace(holdout, features=encode_features(take_rows(cases.table[names], rows)))


def possible_times(cases: Cases, options: Options) -> list[Times]:
    """Return the times of each column that may hold them, unless the user has set ``time``."""
    return Times.found_in(cases.table, options) if options.time is None else []


def with_times(
    cases: Cases, predictions: Sequence[Prediction], common: Common, options: Options
) -> Cases:
    """Give cases that have no time yet the date whose periods are overdispersed, if one is."""
    dates = possible_times(cases, options) if cases.times is None else []
    if not dates or not predictions or not len(rows := usable_rows(cases, common)):
        return cases
    kept = cases.take(rows)
    residuals = np.hstack(
        [event_residuals(*by_class(kept, prediction, common.classes)) for prediction in predictions]
    )
    sums = [by_time(date.values[rows], residuals, kept.groups, kept.weights) for date in dates]
    which = most_overdispersed(sums)
    return cases if which is None else replace(cases, times=dates[which])


def _check_rows(
    cases: Cases, kept: Cases, prediction: Prediction, options: Options, classes: list[Any]
) -> list[str | Violation]:
    """Raise if the ``kept`` cases cannot be tested, and otherwise return warnings about them."""
    if cases.weights is not None and not cases.weights.any():
        raise GofError("sample_weights is 0 in every row. Give some rows a weight above 0.")
    reading = prediction.reading
    labels = kept.class_numbers(reading.classes)
    # A misread output is the likelier cause of unknown labels, so it is looked for first.
    warnings: list[str | Violation] = [
        *late_labels_violations(cases, prediction),
        *unlabelled_scores_violations(cases, prediction),
        *lacking_classes_warnings(reading.classes, classes),
        *answers_warnings(prediction),
        *reading_warnings(
            reading, prediction.output, prediction.options, kept.origin, labels, kept.weights
        ),
    ]
    if not options.drop_bad_labels:
        cases.require_among(classes)
    check_enough(len(kept.origin), options.n_folds)
    if kept.groups is not None:
        check_enough(len(pd.unique(kept.groups)), options.n_folds, "groups")
    return warnings


def _usable_columns(
    table: Any, holdout: Holdout, prediction: Prediction, options: Options
) -> tuple[Any, Selection, list[Any]]:
    """Leave out the columns that only tell the time, and record which of the rest are trusted.

    Returns the remaining table, the selection, and the dates of which only the weekday and hour are
    used.
    """
    model, periods = prediction.inputs, holdout.units.periods
    in_step, cyclic = columns_in_step(table, periods, holdout.timeline, options.named_features)
    table = table.drop(columns=in_step) if in_step else table
    selection = selection_of(table, options, model, cyclic)
    if model is None and not prediction.columns:  # gof_test is told its features
        selection = replace(selection, suspects=())
    return table, selection.without(dict.fromkeys(in_step, FOLLOWS_TIME)), cyclic


def _outside_the_verdict(
    cases: Cases, holdout: Holdout, prediction: Prediction, options: Options
) -> pd.DataFrame:
    """Return the columns that are not tested only because the model does not take them."""
    inputs, source = prediction.inputs, holdout.features.source
    if inputs is None or options.features is not None or not isinstance(source, pd.DataFrame):
        return pd.DataFrame()
    table = choose_features(cases.table, replace(options, model_inputs_only=False), inputs)
    known = {*source.columns, *holdout.selection.left_out}
    known.update([holdout.timeline.periods.column] if holdout.timeline else [])
    return table.loc[:, [name not in known for name in table.columns]]


def _without_predicted_labels(table: Any, prediction: Prediction, options: Options) -> Any:
    """Drop the column that was read as the predicted labels, unless an option names it.

    That column is part of the predictions. It is dropped only if there is no model.
    """
    name = prediction.output.returned_labels_in
    is_read = prediction.reading.scores_follow_labels and options.prediction_names
    is_named = name in (*options.named_features, *(options.exclude or ()))
    if is_read and not (is_named or prediction.inputs) and name in getattr(table, "columns", ()):
        return table.drop(columns=[name])
    return table


def _describe_input(prediction: Prediction, table: Any, selection: Selection) -> str:
    """Say in words how the predictions were read, and which columns they are tested against."""
    used = [name for name in getattr(table, "columns", ()) if name not in selection.left_out]
    count = len(used) if hasattr(table, "columns") else int(np.prod(table.shape[1:]))
    names = f" ({examples(used, 6)})" if used else ""
    rescaled = ""
    if held := prediction.held:
        rescaled = f"The labels held {percent(held)} of the probability before rescaling. "
    tested = f"Tested against {count:,} column{'' if count == 1 else 's'}{names}."
    if not count:
        tested = "There are no features, so only calibration was tested."
    return (
        f"Read {prediction.output.origin or 'the predictions'} as {prediction.reading.describe()}. "
        f"{rescaled}{tested}"
    )

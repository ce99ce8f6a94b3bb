"""From a table, its labels and a model's output to a checked holdout."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..errors import GofError, examples
from . import doubts, ranked
from .features import encode_features
from .frames import as_frame, as_table, require_columns, take_rows
from .holdout import Holdout
from .labels import MISSING, UNKNOWN, Labels, bad_label_error, locate
from .limits import check_enough
from .outputs import Output
from .probabilities import Reading
from .selection import ModelInputs, Selection, about_leaks, choose_features, without_leaks

_TOP_LABEL = "the model's top label"


@dataclass(frozen=True)
class Common:
    """What models that are compared have in common."""

    classes: list[Any]  # a model that lacks one gives it probability 0
    is_covered: np.ndarray  # rows for which they all have a prediction


def build_holdout(
    X: Any,
    labels: Labels,
    output: Output,
    options: Options,
    model: ModelInputs | None = None,
    common: Common | None = None,
) -> Holdout:
    n_rows = len(labels.codes)
    table = as_table(X, n_rows)
    groups = read_groups(table, options, n_rows)
    reading = Reading.infer(output, labels.present, options)
    table = choose_features(_without_stated(table, output, reading, options), options, model)
    proba = reading.probabilities(output, options.drop_bad_labels or common is not None)
    codes, is_covered = labels.encode(reading.classes), ~np.isnan(proba[:, 0])
    known = slice(None) if codes.min() >= 0 and is_covered.all() else (codes >= 0) & is_covered
    reading_doubts = [
        *output.doubts,
        *doubts.about_class_order(reading, proba[known], codes[known]),
        *doubts.about_lone_column(reading, output, proba[known], codes[known]),
    ]
    classes = common.classes if common else reading.classes
    if common:
        own, proba = proba, np.zeros((n_rows, len(classes)))
        proba[:, locate(reading.classes, classes)] = own
        codes, is_covered = labels.encode(classes), common.is_covered
    if codes.min() < 0 and not options.drop_bad_labels:
        raise bad_labels_in(labels, codes, classes)
    kept = np.flatnonzero((codes >= 0) & is_covered)
    if len(kept) < n_rows:
        table, proba, codes = take_rows(table, kept), proba[kept], codes[kept]
    check_enough(len(codes), options.n_folds)
    if groups is not None:
        groups = pd.factorize(groups[kept])[0]
        check_enough(int(groups.max()) + 1, options.n_folds, "groups")
    table, selection = without_leaks(table, codes, proba, options, model)
    warnings = [
        *doubts.about_dropped_rows(n_rows - len(kept)),
        *doubts.about_lacking_classes(reading.classes, classes),
        *reading_doubts,
        *about_leaks(table, codes, selection),
    ]
    given = table
    if reading.is_partial:
        ranks = reading.ranks(output)[kept]
        table = with_top_label(table, ranks, classes)
        proba, codes, classes = ranked.by_rank(proba, ranks, codes)
    features = encode_features(table)
    if isinstance(options.distinguisher, str):
        selection = selection.without(features.unusable())
    warnings += doubts.about_dates(features)
    warnings += doubts.about_duplicates(features, proba, codes) if groups is None else ()
    is_sampled = reading.kind == "sampled"
    return Holdout(
        features,
        codes,
        None if is_sampled else proba,
        proba.argmax(axis=1) if is_sampled else np.full(len(codes), -1),
        classes,
        groups,
        n_rows - len(kept),
        tuple(warnings),
        selection,
        _sentence(output, reading, given, selection),
    )


def with_top_label(table: Any, ranks: np.ndarray, classes: list[Any]) -> Any:
    """Classes by rank hide which label it was, and a model may overrate just one."""
    if hasattr(table, "tocsr"):
        return table
    names = np.array([str(label) for label in classes], dtype=object)
    return as_frame(table).assign(**{_TOP_LABEL: pd.Categorical(names[ranks[:, 0]])})


def _without_stated(table: Any, output: Output, reading: Reading, options: Options) -> Any:
    """A table's predicted labels are part of its predictions."""
    is_read = reading.form in ("label", "number") and options.prediction_names
    is_named = output.stated_in in (*(options.features or ()), *(options.exclude or ()))
    if is_read and not is_named and output.stated_in in getattr(table, "columns", ()):
        return table.drop(columns=[output.stated_in])
    return table


def _sentence(output: Output, reading: Reading, table: Any, selection: Selection) -> str:
    used = [name for name in getattr(table, "columns", ()) if name not in selection.left_out]
    count = len(used) if hasattr(table, "columns") else int(np.prod(table.shape[1:]))
    names = f" ({examples(used, 6)})" if used else ""
    return (
        f"Read {output.origin or 'the predictions'} as {reading.describe()}. "
        f"Tested against {count:,} column{'s' * (count != 1)}{names}."
    )


def read_groups(table: Any, options: Options, n_rows: int) -> np.ndarray | None:
    values = options.groups
    if values is None:
        return None
    if options.group_column is not None:
        frame = as_frame(table)
        require_columns(list(frame.columns), [values], "groups")
        values = frame[values]
    groups = Labels.read(values, "groups").codes
    if len(groups) != n_rows:
        raise GofError(f"groups has {len(groups):,} values for {n_rows:,} rows. Give one per row.")
    if (groups == MISSING).any():
        raise missing_groups_error(int((groups == MISSING).sum()))
    return groups


def missing_groups_error(count: int) -> GofError:
    return GofError(
        f"groups is missing in {count:,} rows. Give each of them its group, or a value of its own."
    )


def bad_labels_in(labels: Labels, codes: np.ndarray, classes: list[Any]) -> GofError:
    which, counts = np.unique(labels.codes[codes == UNKNOWN], return_counts=True)
    unknown = {labels.distinct[k]: int(count) for k, count in zip(which, counts, strict=True)}
    first_row = f" The first is row {int(np.argmax(codes < 0))}."
    return bad_label_error(int((codes == MISSING).sum()), unknown, first_row, classes)

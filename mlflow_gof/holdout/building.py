"""From a table, its labels and a model's output to a checked holdout."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..errors import GofError, examples
from ..stats.weights import Weights
from . import doubts, ranked
from .features import encode_features
from .frames import as_frame, as_table, require_columns, take_rows
from .holdout import Holdout
from .labels import MISSING, UNKNOWN, Labels, bad_label_error, locate
from .limits import check_enough
from .outputs import Output
from .probabilities import Reading
from .rows import read_groups, read_weights, zero_weights_error
from .segments import Segmenter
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
    kept_at: np.ndarray | None = None,
) -> Holdout:
    """``kept_at`` has each row's chance of being here, if we sampled them at unequal rates."""
    n_rows = len(labels.codes)
    table = as_table(X, n_rows)
    groups, weights = read_groups(table, options, n_rows), read_weights(table, options, n_rows)
    if kept_at is not None:
        weights = (1 if weights is None else weights) / kept_at
    reading = Reading.infer(output, labels.present, options)
    proba = reading.probabilities(output, options.drop_bad_labels or common is not None)
    classes = common.classes if common else reading.classes
    codes = labels.encode(classes)
    is_kept = (codes >= 0) & (common.is_covered if common else ~np.isnan(proba[:, 0]))
    n_dropped = n_rows - int(is_kept.sum())
    if weights is not None:
        if not weights.any():
            raise zero_weights_error()
        is_kept &= weights > 0
    kept = slice(None) if is_kept.all() else np.flatnonzero(is_kept)
    own_codes = labels.encode(reading.classes)[kept]
    proba, weights = proba[kept], None if weights is None else weights[kept]
    reading_doubts = list(doubts.about_reading(reading, output, proba, own_codes, weights))
    if codes.min() < 0 and not options.drop_bad_labels:
        raise bad_labels_in(labels, codes, classes)
    codes, table = codes[kept], table if is_kept.all() else take_rows(table, kept)
    check_enough(len(codes), options.n_folds)
    if groups is not None:
        groups = pd.factorize(groups[kept])[0]
        check_enough(int(groups.max()) + 1, options.n_folds, "groups")
    if common:
        proba = in_classes(proba, reading.classes, classes)
    segmented = segment_columns(table, options)
    table = choose_features(_without_stated(table, output, reading, options), options, model)
    table, selection = without_leaks(table, codes, proba, options, model, weights)
    warnings = [
        *doubts.about_dropped_rows(n_dropped),
        *doubts.about_lacking_classes(reading.classes, classes),
        *reading_doubts,
        *about_leaks(table, codes, selection),
    ]
    given = table
    if reading.is_partial:
        ranks = reading.ranks(output)[kept]
        table = with_top_label(table, ranks, classes)
        proba, codes, classes = ranked.by_rank(proba, ranks, codes, ranks.shape[1])
    features = encode_features(table)
    if isinstance(options.distinguisher, str):
        selection = selection.without(features.unusable())
    is_sampled = reading.kind == "sampled"
    segmenter = None if segmented is None else Segmenter.fit(segmented)
    holdout = Holdout(
        features,
        codes,
        None if is_sampled else proba,
        proba.argmax(axis=1) if is_sampled else np.full(len(codes), -1),
        classes,
        groups,
        n_dropped,
        (*warnings, *doubts.about_dates(features)),
        selection,
        _sentence(output, reading, given, selection),
        None
        if weights is None or not np.ptp(weights)
        else Weights.of(weights, codes, len(classes)),
        segmenter(segmented) if segmenter else None,
        segmenter,
    )
    if groups is not None:
        return holdout
    stated = holdout.as_sampled().distribution()
    return holdout.with_warnings(doubts.about_duplicates(features, stated, codes))


def in_classes(proba: np.ndarray, own: list[Any], classes: list[Any]) -> np.ndarray:
    """A class that the model lacks has probability 0."""
    arranged = np.zeros((len(proba), len(classes)))
    arranged[:, locate(own, classes)] = proba
    return arranged


def segment_columns(table: Any, options: Options) -> pd.DataFrame | None:
    if not options.segments:
        return None
    frame = as_frame(table)
    require_columns(list(frame.columns), options.segments, "segments")
    return frame[list(dict.fromkeys(options.segments))]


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


def bad_labels_in(labels: Labels, codes: np.ndarray, classes: list[Any]) -> GofError:
    which, counts = np.unique(labels.codes[codes == UNKNOWN], return_counts=True)
    unknown = {labels.distinct[k]: int(count) for k, count in zip(which, counts, strict=True)}
    first_row = f" The first is row {int(np.argmax(codes < 0))}."
    return bad_label_error(int((codes == MISSING).sum()), unknown, first_row, classes)

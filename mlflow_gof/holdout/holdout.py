"""The checked input of every test: features, labels, probabilities and classes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..errors import GofError
from ..stats.totals import Totals
from . import doubts
from .features import Features, encode_features
from .frames import as_frame, as_table, require_columns, take_rows
from .labels import MISSING, UNKNOWN, Labels, bad_label_error, locate
from .limits import check_enough
from .outputs import Output
from .probabilities import Reading
from .selection import ModelInputs, Selection, about_leaks, choose_features, without_leaks


@dataclass(frozen=True)
class Holdout:
    features: Features
    labels: np.ndarray  # positions in `classes`
    proba: np.ndarray | None  # None for a model that only samples
    synthetic: np.ndarray  # the model's sampled labels; all -1 until they are drawn
    classes: list[Any]
    groups: np.ndarray | None = None
    n_dropped: int = 0
    warnings: tuple[str, ...] = ()
    selection: Selection = field(default_factory=Selection)

    @property
    def n_rows(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray) -> Holdout:
        return replace(
            self,
            features=self.features.take(rows),
            labels=self.labels[rows],
            proba=None if self.proba is None else self.proba[rows],
            synthetic=self.synthetic[rows],
            groups=None if self.groups is None else self.groups[rows],
        )

    def with_warnings(self, more: Iterable[str]) -> Holdout:
        return replace(self, warnings=(*self.warnings, *more))

    def totals(self) -> Totals:
        return Totals.of(self.labels, self.distribution(), self.groups, self.proba is None)

    def on_model_inputs(self) -> Holdout:
        """Without the columns that the model does not take."""
        table = self.features.source.drop(columns=list(self.selection.unused))
        selection = replace(self.selection, unused=())
        return replace(self, features=encode_features(table), selection=selection)

    def class_order(self) -> np.ndarray:
        """Classes by first appearance: an order that renaming or reordering them cannot change."""
        seen = pd.unique(self.labels)
        return np.r_[seen, np.setdiff1d(np.arange(len(self.classes)), seen)].astype(np.intp)

    def with_classes_in(self, order: np.ndarray) -> Holdout:
        position = np.argsort(order)
        return replace(
            self,
            labels=position[self.labels],
            proba=None if self.proba is None else self.proba.take(order, axis=1),
            synthetic=np.r_[position, -1][self.synthetic],
            classes=[self.classes[k] for k in order],
        )

    def distribution(self) -> np.ndarray:
        """The probabilities; for a model that only samples, a 1 at the sampled label."""
        if self.proba is not None:
            return self.proba
        return (self.synthetic[:, None] == np.arange(len(self.classes))).astype(float)


def build_holdout(
    X: Any,
    labels: Labels,
    output: Output,
    options: Options,
    model: ModelInputs | None = None,
    all_classes: list[Any] | None = None,
) -> Holdout:
    """With ``all_classes``, columns follow that order, and a class that the model lacks gets 0."""
    n_rows = len(labels.codes)
    table = as_table(X, n_rows)
    groups = read_groups(table, options, n_rows)
    table = choose_features(table, options, model)
    reading = Reading.infer(output, labels.present, options)
    proba, codes = reading.probabilities(output), labels.encode(reading.classes)
    is_known = slice(None) if codes.min() >= 0 else codes >= 0
    order_doubts = list(doubts.about_class_order(reading, proba[is_known], codes[is_known]))
    classes = all_classes or reading.classes
    if all_classes is not None:
        own, proba = proba, np.zeros((n_rows, len(classes)))
        proba[:, locate(reading.classes, classes)] = own
        codes = labels.encode(classes)
    kept = np.flatnonzero(codes >= 0)
    if len(kept) < n_rows:
        if not options.drop_bad_labels:
            raise bad_labels_in(labels, codes, classes)
        table, proba, codes = take_rows(table, kept), proba[kept], codes[kept]
        groups = None if groups is None else groups[kept]
    check_enough(len(codes), options.n_folds)
    if groups is not None:
        groups = pd.factorize(groups)[0]
        check_enough(int(groups.max()) + 1, options.n_folds, "groups")
    sampled = proba.argmax(axis=1) if reading.kind == "sampled" else None
    table, selection = without_leaks(table, codes, proba, options, model)
    features = encode_features(table)
    warnings = [
        *doubts.about_dropped_rows(n_rows - len(kept)),
        *doubts.about_lacking_classes(reading.classes, classes),
        *order_doubts,
        *about_leaks(table, codes, selection),
        *(doubts.about_duplicates(features, proba, codes) if groups is None else ()),
    ]
    return Holdout(
        features,
        codes,
        proba if sampled is None else None,
        np.full(len(codes), -1) if sampled is None else sampled,
        classes,
        groups,
        n_rows - len(kept),
        tuple(warnings),
        selection,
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

"""The checked input of every test: features, labels, probabilities and classes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..features.columns import FEWEST_TO_LEARN
from ..features.encoding import Features, encode_features
from ..stats.sampling import assign_folds
from ..stats.scoring import PairedScores
from ..stats.units import ROWS, Split, Units
from ..stats.weights import Weights, among_kept_rows
from .dropped import Dropped
from .folds import CrossValidation
from .references import Reference
from .segments import Segmenter, rows_by_segment
from .selection import Selection
from .time.timeline import Timeline
from .totals import Totals
from .violations import Violation


@dataclass(frozen=True)
class Holdout:
    """The rows that are tested, with one model's probabilities and what the checks found."""

    features: Features
    labels: np.ndarray  # positions in `classes`
    proba: np.ndarray | None  # None for a model that only samples
    synthetic: np.ndarray  # the model's sampled labels; all -1 until they are drawn
    classes: list[Any]
    units: Units = ROWS
    dropped: Dropped = field(default_factory=Dropped)
    warnings: tuple[str, ...] = ()
    violations: tuple[Violation, ...] = ()  # each is among the warnings too
    selection: Selection = field(default_factory=Selection)
    reading: str = ""  # how the input was read, in words
    weights: Weights | None = None  # None if they are all equal
    segments: np.ndarray | None = None
    segmenter: Segmenter | None = None
    timeline: Timeline | None = None
    rare_classes: tuple[int, ...] = ()  # each is held to a separate tolerance
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, np.intp))  # in the user's table
    references: tuple[Reference, ...] = ()
    is_of_logged_model: bool = False  # which `repair` could wrap
    cv: CrossValidation | None = None
    folds: np.ndarray | None = None  # with `cv`, the number of each row's model
    may_smooth: bool = True  # whether the smoothed model is a reference
    may_be_out_of_fold: bool = False  # although there is no `cv`
    must_hide_scores: bool = False  # from the distinguisher, since they give the labels away

    @property
    def n_rows(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray) -> Holdout:
        """Return the holdout of these rows, which are given by position or as a mask."""
        return replace(
            self,
            features=self.features.take(rows),
            labels=self.labels[rows],
            proba=None if self.proba is None else self.proba[rows],
            synthetic=self.synthetic[rows],
            units=self.units.take(rows),
            rows=self.rows[rows] if len(self.rows) else self.rows,
            weights=self.weights and self.weights.take(rows),
            segments=None if self.segments is None else self.segments[rows],
            folds=None if self.folds is None else self.folds[rows],
            references=tuple(reference.take(rows) for reference in self.references),
        )

    def splits(self, count: int, rng: np.random.Generator) -> list[Split]:
        """Split the rows into ``count`` folds that respect groups and periods.

        A split with no held-out row, or with under two training rows, is left out.
        """
        deal = partial(assign_folds, self.n_rows, groups=self.units.groups, rng=rng)
        # Groups that each lie within a short time can leave a split with next to no rows.
        splits = self.units.splits(count, deal)
        return [
            split for split in splits if split.is_held_out.any() and split.is_training.sum() > 1
        ]

    def with_warnings(self, more: Iterable[str | Violation]) -> Holdout:
        """Return the holdout with more warnings, and record those that are violations."""
        added = list(more)
        violations = (*self.violations, *(v for v in added if isinstance(v, Violation)))
        return replace(self, warnings=(*self.warnings, *map(str, added)), violations=violations)

    def with_reference(self, reference: Reference) -> Holdout:
        return replace(self, references=(*self.references, reference))

    def by_table_row(self, values: np.ndarray) -> np.ndarray:
        """Place these rows' ``values`` at their positions in the user's table.

        Indexing the result with ``part.rows`` gives the values of any part of this holdout.
        """
        placed = np.zeros(self.rows.max() + 1, values.dtype)
        placed[self.rows] = values
        return placed

    def totals(self) -> Totals:
        """Return the sums over all rows, and over each segment's rows."""

        def of(rows: Any) -> Totals:
            units, weights = self.units.take(rows), self.weights and self.weights.take(rows)
            return Totals.of(self.labels[rows], proba[rows], units, self.proba is None, weights)

        proba = self.distribution()
        by_segment = {k: of(rows) for k, rows in rows_by_segment(self.segments).items()}
        return replace(of(slice(None)), by_segment=by_segment)

    def as_sampled(self) -> Holdout:
        """Return the holdout with its probabilities adjusted for sampling by class.

        If the model is right, these are the probabilities that hold among the rows that were kept.
        """
        if self.weights is None or self.proba is None:
            return self
        return replace(self, proba=among_kept_rows(self.proba, self.weights.by_class))

    def without_columns(
        self,
        names: Sequence[Any],
        learn_from: np.ndarray | None = None,
        fewest: int = FEWEST_TO_LEARN,
    ) -> Holdout:
        """Return these rows without the columns, and without the references that take one."""
        features = self.features
        is_whole = features.n_rows == len(features.source)
        table = (features.source if is_whole else features.original).drop(columns=list(names))
        return replace(
            self,
            features=encode_features(table, learn_from, features.cyclic, fewest),
            references=tuple(r for r in self.references if not r.takes_any_of(names)),
        )

    def reference_logs(self) -> list[np.ndarray]:
        """Return each reference's (rows, classes) log probabilities."""
        return [reference.log_proba for reference in self.references]

    def class_order(self) -> np.ndarray:
        """Return the class numbers in order of first appearance, and then those that never occur.

        Renaming or reordering the classes cannot change the order of those that occur.
        """
        seen = pd.unique(self.labels)
        return np.r_[seen, np.setdiff1d(np.arange(len(self.classes)), seen)].astype(np.intp)

    def with_classes_in(self, order: np.ndarray) -> Holdout:
        """Return the holdout renumbered so that class ``order[k]`` becomes class ``k``."""
        position = np.argsort(order)
        return replace(
            self,
            labels=position[self.labels],
            proba=None if self.proba is None else self.proba.take(order, axis=1),
            synthetic=np.r_[position, -1][self.synthetic],
            classes=[self.classes[k] for k in order],
            weights=self.weights and replace(self.weights, by_class=self.weights.by_class[order]),
            references=tuple(reference.with_classes_in(order) for reference in self.references),
        )

    def distribution(self) -> np.ndarray:
        """Return the (rows, classes) probabilities, or a 1 at each draw if the model samples."""
        if self.proba is not None:
            return self.proba
        return (self.synthetic[:, None] == np.arange(len(self.classes))).astype(float)


def paired_units(holdout: Holdout) -> Units:
    """Return the units of a comparison. With ``cv`` they are the folds, whose fits vary too."""
    return holdout.units if holdout.folds is None else replace(holdout.units, groups=holdout.folds)


def paired_scores_of(holdouts: Sequence[Holdout], margin: float = 0.0) -> PairedScores:
    """Return the paired scores of several models' holdouts, which have the same rows.

    Two models, as in a check, are also compared in each segment.

    A segment is allowed the loss of a negative ``margin``, but need not gain a positive one.
    """
    first, probas = holdouts[0], [holdout.distribution() for holdout in holdouts]

    def on(rows: Any, margin: float) -> PairedScores:
        units, weights = paired_units(first).take(rows), first.weights and first.weights.take(rows)
        return PairedScores.of(
            [proba[rows] for proba in probas], first.labels[rows], units, weights, margin
        )

    segments = rows_by_segment(first.segments if len(holdouts) == 2 else None)
    by_segment = {k: on(rows, min(margin, 0)) for k, rows in segments.items()}
    return replace(on(slice(None), margin), by_segment=by_segment)

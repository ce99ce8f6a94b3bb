"""A table's rows before any model sees them: their labels, groups, times and weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import as_frame, as_table, require_columns, take_rows
from ..data.labels import MISSING, Labels, locate
from ..data.limits import check_enough
from ..errors import GofError, RowError, examples
from ..features.columns import as_numbers
from . import counts
from .folds import Folds, is_count, is_splitter
from .selection import ModelInputs, feature_names
from .time.timeline import Times


@dataclass(frozen=True)
class Cases:
    """The cases to test, with their labels, groups, weights and times.

    A case is a row of the table or, with ``trials``, one of the many that a row counts.
    """

    table: Any  # a frame, an array or a sparse matrix, without the labels
    labels: Labels
    origin: np.ndarray  # each case's row in the user's table
    groups: np.ndarray | None
    weights: np.ndarray | None
    times: Times | None = None
    # If we drew these rows, with extra ones of the rare classes: which are the plain sample.
    is_plain: np.ndarray | None = None
    has_order: bool = True  # a Spark table's rows have none
    are_counted: bool = False
    warnings: tuple[str, ...] = ()
    folds: Folds | None = None  # by row of the user's table

    @classmethod
    def read(cls, X: Any, labels: Labels, options: Options, *, weighable: bool = True) -> Cases:
        """Read and validate the user's table.

        This runs before the model does, so that a mistake in the table is reported at once. Unless
        ``weighable``, counted cases are thinned at one rate, which needs no weights.
        """
        if options.trials is None:
            hint = counts.HINT if options.sample_weights is not None else ""
            check_enough(len(labels.codes), options.n_folds, hint=hint)
        table = as_table(X, len(labels.codes))
        if isinstance(table, pd.DataFrame):
            feature_names(list(table.columns), options, ModelInputs([]))
        cases = cls.of(table, labels, options, read_times(table, options), weighable)
        check_enough(len(cases.origin), options.n_folds, "cases")
        return cases if options.cv is None else replace(cases, folds=_folds(cases, options))

    @classmethod
    def of(
        cls,
        table: Any,
        labels: Labels,
        options: Options,
        times: Times | None = None,
        weighable: bool = True,
    ) -> Cases:
        """Read the groups and weights, and expand any ``trials`` into one case each."""
        groups, weights = _groups(table, options), read_weights(table, options)
        cases = cls(table, labels, np.arange(len(labels.codes)), groups, weights, times)
        if options.trials is None:
            return cases
        trials = as_numbers(_column(table, options.trials, "trials")).to_numpy()
        origin, labels, weights, warnings = counts.expanded(
            labels, trials, table.shape[1:], options, weighable
        )
        cases = cases.take(origin)
        if weights is not None:
            row_weights = 1 if cases.weights is None else cases.weights
            cases = replace(cases, weights=row_weights * weights)
        return replace(cases, labels=labels, warnings=warnings, has_order=False, are_counted=True)

    def class_numbers(self, classes: list[Any]) -> np.ndarray:
        """Return each case's position in ``classes``, or ``MISSING`` or ``UNKNOWN``."""
        if self.are_counted:
            return counts.class_numbers(self.labels, classes)
        return self.labels.encode(classes)

    def require_among(self, classes: list[Any]) -> None:
        """Raise unless every case has a label that is one of ``classes``."""
        if self.are_counted:
            Labels(self.class_numbers(classes), classes).require_among(classes)
        else:
            self.labels.require_among(classes)

    def require_some_among(self, classes: list[Any]) -> None:
        """Raise unless two of the distinct labels, or the only one, are among ``classes``.

        A model may lack a class that another model has, but not use other labels altogether.
        """
        present = self.labels.present
        if not self.are_counted and (locate(present, classes) >= 0).sum() < min(2, len(present)):
            raise GofError(
                f"The model's classes ({examples(classes)}) are not the holdout's labels "
                f"({examples(present)}). Log the model with the same label values."
            )

    def spread(self, per_row: np.ndarray) -> np.ndarray:
        """Return each case's value, from a value for each row of the user's table."""
        return per_row if _is_whole(self.origin, len(per_row)) else per_row[self.origin]

    def take(self, rows: np.ndarray) -> Cases:
        if _is_whole(rows, len(self.origin)):
            return self
        per_row = {k: getattr(self, k) for k in ("origin", "groups", "weights", "is_plain")}
        return replace(
            self,
            table=take_rows(self.table, rows),
            labels=replace(self.labels, codes=self.labels.codes[rows]),
            times=self.times and self.times.take(rows),
            **{name: values[rows] for name, values in per_row.items() if values is not None},
        )


def read_times(table: Any, options: Options) -> Times | None:
    """Return the times that the ``time`` option gives, if any. ``True`` gives the rows' order."""
    if options.time is None or isinstance(options.time, bool):
        return Times(np.arange(table.shape[0], dtype=float)) if options.time else None
    return Times.read(_column(table, options.time, "time").rename(options.time_column))


def read_weights(table: Any, options: Options) -> np.ndarray | None:
    """Return the (rows,) sample weights, if any. Raise unless all are finite and not negative."""
    if options.sample_weights is None:
        return None
    given = _column(table, options.sample_weights, "sample_weights")
    weights = as_numbers(given).to_numpy()
    is_bad = ~np.isfinite(weights) | (weights < 0)
    if is_bad.any():
        raise RowError(
            f"sample_weights is negative, missing or not a finite number in {is_bad.sum():,} rows. "
            f"The first is row {is_bad.argmax()}: {examples(given[is_bad][:1])}. Give each row the "
            "number of rows that it stands for, or 0 to leave it out."
        )
    return weights


def _folds(cases: Cases, options: Options) -> Folds:
    """Return the folds that the option ``cv`` names, or that it asks for."""
    cv, times = options.cv, cases.times.values if cases.times else None
    if cases.are_counted:
        raise GofError("cv needs a row for each case, and trials counts several in one.")
    if is_count(cv):
        return Folds.dealt(cv, len(cases.origin), cases.groups, times, options.seed)
    if is_splitter(cv):
        folds = Folds.split_by(cv, cases.table, cases.labels.codes, cases.groups)
        folds.require_apart(cases.groups, times)
        return folds
    folds = Folds.named(_column(cases.table, cv, "cv"), times)
    folds.require_apart(cases.groups, None)
    return folds


def _groups(table: Any, options: Options) -> np.ndarray | None:
    """Return each row's group number, if there are groups. Raise if a row has none."""
    if options.groups is None:
        return None
    groups = Labels.read(_column(table, options.groups, "groups"), "groups").codes
    if (groups == MISSING).any():
        raise GofError(
            f"groups is missing in {(groups == MISSING).sum():,} rows. Give each of them its "
            "group, or a value of its own."
        )
    return groups


def _column(table: Any, given: Any, role: str) -> pd.Series:
    """Return the values of an option that either names a column or has a value for each row."""
    if np.isscalar(given):
        frame = as_frame(table)
        require_columns(list(frame.columns), [given], role)
        return frame[given]
    is_ready = isinstance(given, pd.Series | pd.Index | pd.Categorical | list)
    column = pd.Series(given if is_ready else np.asarray(given).ravel())
    if len(column) != table.shape[0]:
        raise GofError(
            f"{role} has {len(column):,} values for {table.shape[0]:,} rows. Give one per row."
        )
    return column


def _is_whole(rows: np.ndarray, n_rows: int) -> bool:
    """Return whether the positions ``rows`` select all ``n_rows`` rows in order."""
    return len(rows) == n_rows and bool((np.diff(rows) == 1).all())

"""A table's rows before any model sees them: their labels, groups, times and weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import as_frame, as_table, require_columns, take_rows
from ..data.labels import MISSING, Labels
from ..data.limits import check_enough
from ..errors import GofError, examples
from ..features.columns import as_numbers
from .selection import ModelInputs, feature_names
from .timeline import Times


@dataclass(frozen=True)
class Cases:
    table: Any  # a frame, an array or a sparse matrix, without the labels
    labels: Labels
    groups: np.ndarray | None
    weights: np.ndarray | None
    times: Times | None = None  # as the user gave them
    # If we drew these rows, with extra ones of the rare classes: which are the plain sample.
    is_plain: np.ndarray | None = None
    has_order: bool = True  # a Spark table's rows have none

    @classmethod
    def read(cls, X: Any, labels: Labels, options: Options) -> Cases:
        """Mistakes in the table should not have to wait for a slow model."""
        check_enough(len(labels.codes), options.n_folds)
        table = as_table(X, len(labels.codes))
        if isinstance(table, pd.DataFrame):
            feature_names(list(table.columns), options, ModelInputs([]))
        return replace(cls.of(table, labels, options), times=read_times(table, options))

    @classmethod
    def of(cls, table: Any, labels: Labels, options: Options) -> Cases:
        return cls(table, labels, _groups(table, options), read_weights(table, options))

    def take(self, rows: np.ndarray) -> Cases:
        if len(rows) == len(self.labels.codes):
            return self
        per_row = {name: getattr(self, name) for name in ("groups", "weights", "is_plain")}
        return replace(
            self,
            table=take_rows(self.table, rows),
            labels=replace(self.labels, codes=self.labels.codes[rows]),
            times=self.times and self.times.take(rows),
            **{name: values[rows] for name, values in per_row.items() if values is not None},
        )


def read_times(table: Any, options: Options) -> Times | None:
    if options.time is None or isinstance(options.time, bool):
        return Times(np.arange(table.shape[0], dtype=float)) if options.time else None
    given = _per_row(table, options.time, "time")
    column = pd.Series(given.to_pandas() if hasattr(given, "to_pandas") else given)
    _check_length(column, table.shape[0], "time")
    return Times.read(column.rename(options.time_column))


def _groups(table: Any, options: Options) -> np.ndarray | None:
    if options.groups is None:
        return None
    groups = Labels.read(_per_row(table, options.groups, "groups"), "groups").codes
    _check_length(groups, table.shape[0], "groups")
    if (groups == MISSING).any():
        raise GofError(
            f"groups is missing in {(groups == MISSING).sum():,} rows. Give each of them its "
            "group, or a value of its own."
        )
    return groups


def read_weights(table: Any, options: Options) -> np.ndarray | None:
    if options.sample_weights is None:
        return None
    given = pd.Series(np.asarray(_per_row(table, options.sample_weights, "sample_weights")).ravel())
    weights = as_numbers(given).to_numpy()
    _check_length(weights, table.shape[0], "sample_weights")
    is_bad = ~np.isfinite(weights) | (weights < 0)
    if is_bad.any():
        raise GofError(
            f"sample_weights is negative, missing or not a finite number in {is_bad.sum():,} rows. "
            f"The first is row {is_bad.argmax()}: {examples(given[is_bad][:1])}. Give each row the "
            "number of rows that it stands for, or 0 to leave it out."
        )
    return weights


def _per_row(table: Any, given: Any, role: str) -> Any:
    if not np.isscalar(given):
        return given
    frame = as_frame(table)
    require_columns(list(frame.columns), [given], role)
    return frame[given]


def _check_length(values: Any, n_rows: int, role: str) -> None:
    if len(values) != n_rows:
        raise GofError(f"{role} has {len(values):,} values for {n_rows:,} rows. Give one per row.")

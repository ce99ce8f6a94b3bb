"""The rows that a model was trained on, as the user gave them in ``training_data``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..config import Options
from ..data.frames import as_frame, as_table
from ..data.labels import Labels
from ..data.limits import MIN_ROWS
from ..errors import GofError, examples
from ..features.columns import is_number, levels_of, plan_column
from ..stats.formatting import percent
from .assumptions import only_rows
from .cases import Cases
from .holdout import Holdout
from .overlap import Overlap, find_overlap
from .violations import TRAINING_ROWS, Violation

# A sparse matrix is compared with the holdout by this many random sums of its columns.
_PROJECTIONS = 4
_MOST_ROWS = 10_000  # on which a column's kind and levels are compared; a cap on cost
_MOST_DENSE_CELLS = 100_000_000  # a memory cap: 800 MB of float64


@dataclass(frozen=True)
class TrainingRows:
    """The training cases, in a table of the holdout's kind and with the holdout's column names."""

    cases: Cases

    @classmethod
    def read(cls, X: Any, y: Any, holdout_table: Any, options: Options) -> TrainingRows:
        """Read features and labels. Weights and trials apply if the table has their columns."""
        try:
            labels = Labels.read(y, "training labels")
            table = _like(holdout_table, as_table(X, len(labels.codes)))
            columns = list(getattr(table, "columns", ()))
            if repeated := [name for name, count in Counter(columns).items() if count > 1]:
                raise GofError(f"{examples(repeated)} is there more than once. Keep one of each.")
            per_row = {name: getattr(options, name) for name in ("sample_weights", "trials")}
            kept: dict[str, Any] = {
                k: v if np.isscalar(v) and v in columns else None for k, v in per_row.items()
            }
            return cls(Cases.of(table, labels, replace(options, groups=None, **kept)))
        except GofError as error:
            raise GofError(f"In training_data: {error}") from None

    def class_numbers(self, classes: list[Any]) -> np.ndarray:
        """Return each case's class number, which is negative if its label is not among them."""
        numbers = self.cases.class_numbers(classes)
        known = numbers[numbers >= 0]
        if len(known) < max(MIN_ROWS, len(numbers) / 2):
            raise GofError(
                f"training_data has only {len(known):,} rows with one of the model's classes "
                f"({examples(classes)}), and its labels are {examples(self.cases.labels.present)}. "
                f"Pass at least {MIN_ROWS} rows, with the labels spelled as in the holdout."
            )
        return numbers

    def handicap(self, holdout: Holdout, columns: list[Any]) -> str:
        """Return a clause on what keeps a learner on these rows from doing its best, if anything.

        ``columns`` are those of the holdout that it should learn from.
        """
        n_classes, table = len(holdout.classes), self.cases.table
        numbers = self.class_numbers(holdout.classes)
        is_absent = np.bincount(numbers[numbers >= 0], minlength=n_classes) == 0
        is_absent &= np.bincount(holdout.labels, minlength=n_classes) > 0
        if is_absent.any():
            absent = examples(compress(holdout.classes, is_absent))
            return f"training_data has no label {absent}, or spells it otherwise"
        if missing := [name for name in columns if name not in table.columns]:
            return f"training_data lacks {examples(missing)}"
        source = holdout.features.source
        if unlike := [name for name in columns if not _is_alike(source[name], table[name])]:
            return f"{examples(unlike)} has another type or other levels in training_data"
        return ""

    def overlap_with(self, cases: Cases, classes: list[Any]) -> Overlap | None:
        """Return the rows shared with ``cases``, or ``None`` if there are none beyond chance."""
        return find_overlap(
            _comparable(cases.table),
            cases.class_numbers(classes).clip(-1),
            _comparable(self.cases.table),
            self.class_numbers(classes).clip(-1),
        )


def overlap_violations(
    overlap: Overlap | None, cases: Cases, holdout: Holdout
) -> Iterator[Violation]:
    """Yield the violation if any of the holdout's rows are among the training rows."""
    if overlap is None:
        return
    shared = cases.origin[overlap.in_holdout]
    is_unseen = np.ones(cases.origin.max() + 1, bool)
    is_unseen[shared] = False
    if is_unseen[holdout.rows].all():
        return
    count = f"{overlap.n_rows:,}" if overlap.n_rows == len(shared) else f"About {overlap.n_rows:,}"
    yield Violation(
        TRAINING_ROWS,
        f"{count} of these rows ({percent(overlap.n_rows / len(cases.origin))}) are in "
        f"training_data too, so the model was trained on them. The first match is row {shared[0]}.",
        "Pass rows that it never saw.",
        # Rows that are equal by chance are the common ones, and a holdout without them is biased.
        partial(only_rows, is_unseen) if overlap.n_rows >= 0.9 * len(shared) else None,
    )


def _like(holdout_table: Any, table: Any) -> Any:
    """Return ``table`` in the holdout's form. Unless both name their columns, they go by order."""
    if isinstance(holdout_table, pd.DataFrame) and isinstance(table, pd.DataFrame):
        by_text = {str(name): name for name in holdout_table.columns}
        return table.rename(columns=lambda name: by_text.get(str(name), name))
    widths = [int(np.prod(rows.shape[1:])) for rows in (table, holdout_table)]
    if widths[0] != widths[1]:
        raise GofError(
            f"It has {widths[0]:,} columns and the holdout has {widths[1]:,}. Pass the same "
            "columns in the same order, or two tables with column names."
        )
    if sparse.issparse(holdout_table):
        return sparse.csr_matrix(table)
    if sparse.issparse(table):
        if table.shape[0] * table.shape[1] > _MOST_DENSE_CELLS:
            raise GofError(
                f"It is a sparse matrix of {table.shape[0]:,} by {table.shape[1]:,}, which is too "
                "large to make dense like the holdout. Pass the holdout as a sparse matrix too."
            )
        table = table.toarray()
    if isinstance(holdout_table, pd.DataFrame):
        return as_frame(table).set_axis(holdout_table.columns, axis=1)
    return np.asarray(table).reshape(-1, *holdout_table.shape[1:])


def _is_alike(holdout: pd.Series, training: pd.Series) -> bool:
    """Return whether a column has one kind in both tables, and mostly the same levels."""
    ours, theirs = (cells.iloc[:: 1 + len(cells) // _MOST_ROWS] for cells in (holdout, training))
    if is_number(ours) or is_number(theirs):
        if is_number(ours) == is_number(theirs):
            return True
        return set(levels_of(ours)[1]) <= set(levels_of(theirs)[1])  # such as 1 and "1"
    plan = plan_column(theirs, 0)
    if plan is None or plan.kind != "category":
        return plan is None or plan.kind == getattr(plan_column(ours, 0), "kind", plan.kind)
    codes, names = levels_of(ours.dropna())
    return not len(codes) or pd.Index(names).isin(levels_of(theirs)[1])[codes].mean() > 0.8


def _comparable(table: Any) -> pd.DataFrame:
    """Return the table as a frame. A sparse one is reduced to a few random projections."""
    if sparse.issparse(table):
        table = table @ np.random.default_rng(0).random((table.shape[1], _PROJECTIONS))
    return as_frame(table)

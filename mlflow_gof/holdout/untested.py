"""Parts of a model that a holdout leaves untested, so that it cannot pass."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.labels import MISSING
from ..errors import examples
from ..features.columns import level_codes
from ..features.dates import names_a_date_part
from ..stats.binning import quantile_bins
from ..stats.formatting import percent
from .cases import Cases
from .prediction import Prediction
from .violations import DEAD_INPUT, UNLABELLED_SCORES, Violation

# Cost caps: the rows that show most columns to vary, and the columns that are tried on the model.
_FIRST_ROWS, _MOST_TRIED = 300, 10
_ONE_OFF = 5  # a column that differs on at most this many rows could as well have been constant
# Each range of scores should have this many labels, so that it cannot be without them by chance.
_LABELS_IN_A_RANGE, _MOST_RANGES, _MOST_CLASSES = 15, 100, 10
_NEXT_TO_NONE = 0.05  # of the labels that a range should have; a few declines are overridden
_LEAST_SHARE = 0.02  # of the rows. Fewer cannot hold a misfit of the default tolerance.


def dead_input_violations(
    cases: Cases, prediction: Prediction, options: Options
) -> Iterator[Violation]:
    """Yield a violation if an input that the model relies on has one value, or none."""
    table, inputs = cases.table, prediction.inputs
    if inputs is None or not isinstance(table, pd.DataFrame):
        return
    wanted = set(prediction.columns if inputs.names is None else inputs.names)
    wanted -= set(options.exclude or ())
    head = table.iloc[:_FIRST_ROWS]
    unusual = {
        name: _n_unusual(table.iloc[:, j])
        for j, name in enumerate(table.columns)
        if name in wanted and _n_unusual(head.iloc[:, j]) <= _ONE_OFF
    }
    constant = [name for name, count in unusual.items() if not count]
    constant = [name for name in constant if not _may_be_constant(name, table[name].iloc[0])]
    # Among rare flags, word counts or pixels, some columns are all zeros by chance.
    if 4 * sum(0 < count <= _ONE_OFF for count in unusual.values()) >= len(constant):
        constant = [name for name in constant if table[name].isna().all()]
    if dead := [name for name in constant[:_MOST_TRIED] if inputs.relies_on(name)]:
        yield Violation(
            DEAD_INPUT,
            f"The model takes {examples(dead)}, which is empty or the same on every row, so these "
            "rows cannot show how it does where that varies.",
            "Restore the values. If it is meant to be so, name it in exclude.",
        )


def _may_be_constant(name: Any, cell: Any) -> bool:
    """Return whether it is a part of the date, or a list of settings such as candidate labels."""
    return not pd.api.types.is_scalar(cell) or (names_a_date_part(name) and not pd.isna(cell))


def _n_unusual(column: pd.Series) -> int:
    """Return the number of rows that lack the column's commonest value."""
    codes = level_codes(column)
    return len(codes) - int(np.bincount(codes).max())


def unlabelled_scores_violations(cases: Cases, prediction: Prediction) -> Iterator[Violation]:
    """Yield a violation if a range of scores has rows and next to no labels."""
    is_covered = cases.spread(prediction.is_covered)
    is_labelled = (cases.class_numbers(prediction.reading.classes) != MISSING)[is_covered]
    n_ranges = min(int(is_labelled.sum()) // _LABELS_IN_A_RANGE, _MOST_RANGES)
    if is_labelled.all() or n_ranges < 2 or prediction.reading.is_partial:
        return
    proba = cases.spread(prediction.proba)[is_covered]
    commonest = np.argsort(-proba.sum(axis=0))[:_MOST_CLASSES]
    for k in [1] if proba.shape[1] == 2 else commonest:
        ranges = quantile_bins(proba[:, k], n_ranges)
        expected = np.bincount(ranges) * is_labelled.mean()
        is_blank = np.bincount(ranges, is_labelled) < _NEXT_TO_NONE * expected
        blank = proba[(is_blank & (expected >= _LABELS_IN_A_RANGE / 2))[ranges], k]
        if len(blank) >= _LEAST_SHARE * len(proba):
            low, high = percent(blank.min()), percent(blank.max())
            yield Violation(
                UNLABELLED_SCORES,
                f"{percent(len(blank) / len(proba))} of the rows lie in a range of scores with "
                f"next to no labels, as declined applicants do: the chance of "
                f"{examples([prediction.reading.classes[k]])} is "
                f"{low if low == high else f'{low} to {high}'} there. That range was not tested.",
                "Label a random sample of those rows. To judge the model on the other scores "
                "alone, pass only their rows.",
            )
            return

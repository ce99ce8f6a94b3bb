"""What describes a row and is no feature: its group and its weight."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..errors import GofError, examples
from .columns import as_numbers
from .frames import as_frame, require_columns
from .labels import MISSING, Labels


def read_groups(table: Any, options: Options, n_rows: int) -> np.ndarray | None:
    if options.groups is None:
        return None
    groups = Labels.read(_per_row(table, options.groups, "groups"), "groups").codes
    _check_length(groups, n_rows, "groups")
    if (groups == MISSING).any():
        raise missing_groups_error(int((groups == MISSING).sum()))
    return groups


def read_weights(table: Any, options: Options, n_rows: int) -> np.ndarray | None:
    if options.sample_weights is None:
        return None
    given = pd.Series(np.asarray(_per_row(table, options.sample_weights, "sample_weights")).ravel())
    weights = as_numbers(given).to_numpy()
    _check_length(weights, n_rows, "sample_weights")
    is_bad = ~np.isfinite(weights) | (weights < 0)
    if is_bad.any():
        raise GofError(
            f"sample_weights is negative, missing or not a finite number in {is_bad.sum():,} rows. "
            f"The first is row {is_bad.argmax()}: {examples(given[is_bad][:1])}. Give each row the "
            "number of rows that it stands for, or 0 to leave it out."
        )
    return weights


def zero_weights_error() -> GofError:
    return GofError("sample_weights is 0 in every row. Give some rows a weight above 0.")


def missing_groups_error(count: int) -> GofError:
    return GofError(
        f"groups is missing in {count:,} rows. Give each of them its group, or a value of its own."
    )


def _per_row(table: Any, given: Any, role: str) -> Any:
    if not np.isscalar(given):
        return given
    frame = as_frame(table)
    require_columns(list(frame.columns), [given], role)
    return frame[given]


def _check_length(values: np.ndarray, n_rows: int, role: str) -> None:
    if len(values) != n_rows:
        raise GofError(f"{role} has {len(values):,} values for {n_rows:,} rows. Give one per row.")

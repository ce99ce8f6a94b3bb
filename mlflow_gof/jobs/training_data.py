"""The option ``training_data``, in any form that a job takes."""

from __future__ import annotations

from typing import Any

import pandas as pd
from mlflow.data import Dataset

from ..config import Options
from ..data.frames import as_pandas, require_columns
from ..errors import GofError
from ..holdout.training_rows import TrainingRows
from ..tracking.datasets import content_of


def training_rows_of(
    training_data: Any, targets: Any, holdout: pd.DataFrame, options: Options
) -> TrainingRows:
    """Read a table or an ``mlflow.data`` dataset with these targets, or else a pair (X, y)."""
    if isinstance(training_data, tuple | list) and len(training_data) == 2:
        return TrainingRows.read(training_data[0], training_data[1], holdout, options)
    if isinstance(training_data, Dataset):
        training_data, named = content_of(training_data, None)
        targets = targets if named is None else named
    if hasattr(training_data, "mapInArrow"):
        from ..distributed.training_data import read_training_rows

        require_columns(training_data.columns, [targets], "the targets in training_data")
        return read_training_rows(training_data, targets, holdout, options)
    table = as_pandas(training_data)
    if not isinstance(table, pd.DataFrame):
        raise GofError(
            f"training_data must be a table with the targets, or a pair (X, y); got a "
            f"{type(table).__name__}."
        )
    require_columns(list(table.columns), [targets], "the targets in training_data")
    return TrainingRows.read(table.drop(columns=[targets]), table[targets], holdout, options)

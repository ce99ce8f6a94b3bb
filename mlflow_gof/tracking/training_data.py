"""The option ``training_data``, in any form that a job takes."""

from __future__ import annotations

from typing import Any

import pandas as pd
from mlflow.data import Dataset

from ..data.frames import as_pandas, require_columns
from ..errors import GofError
from .datasets import content_of


def features_and_labels(training_data: Any, targets: Any) -> tuple[Any, Any]:
    """Split a table or an ``mlflow.data`` dataset with these targets. A pair is taken as it is."""
    if isinstance(training_data, tuple | list) and len(training_data) == 2:
        return training_data[0], training_data[1]
    if isinstance(training_data, Dataset):
        training_data, named = content_of(training_data, None)
        targets = targets if named is None else named
    table = as_pandas(training_data)
    if not isinstance(table, pd.DataFrame):
        raise GofError(
            f"training_data must be a table with the targets, or a pair (X, y); got a "
            f"{type(table).__name__}."
        )
    require_columns(list(table.columns), [targets], "the targets in training_data")
    return table.drop(columns=[targets]), table[targets]

"""MLflow's evaluation dataset, as the table that every job works on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data.frames import as_frame, as_pandas
from ..data.labels import Labels
from ..table import Table


def table_of(dataset: Any, user_data: Any) -> Table:
    """Join the features, predictions and labels of MLflow's dataset into one ``Table``.

    ``user_data`` is the data as it was passed to ``evaluate``.
    """
    rows, array = dataset.features_data, None
    if not isinstance(rows, pd.DataFrame):
        array, rows = rows, pd.DataFrame(rows, columns=dataset.feature_names, copy=False)
    original = as_pandas(getattr(user_data, "df", user_data))

    def column(name: Any, values: Any) -> Any:
        """Return the user's column of this name if there is one, or else MLflow's ``values``.

        MLflow hands over NumPy arrays, which have lost a categorical's order.
        """
        is_there = isinstance(original, pd.DataFrame) and name in original.columns
        return original[name].array if is_there else values

    predictions = dataset.predictions_name if dataset.has_predictions else None
    if predictions is not None:
        rows = rows.copy(deep=False)
        rows[predictions] = column(predictions, dataset.predictions_data)

    targets, values = dataset.targets_name, dataset.labels_data
    values = column(targets, values)
    labels = Labels.read(values)
    whole = rows.copy(deep=False)
    if array is not None:  # named as a job names a dataset of arrays, so that its rows are known
        whole, targets = as_frame(array), "target"
        values = values.argmax(axis=1) if np.size(values[0]) > 1 else values.ravel()
    whole[targets] = values
    return Table(
        rows, labels, user_data, whole, len(rows), targets, predictions=predictions, array=array
    )

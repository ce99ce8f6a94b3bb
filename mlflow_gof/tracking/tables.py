"""A user's table with its labels, and MLflow's record of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import mlflow
import pandas as pd
from mlflow.data import Dataset

from ..config import Options
from ..holdout.holdout import Holdout
from ..holdout.labels import Labels
from ..models.tables import holdout_of, split_targets
from .lineage import about_training_data
from .sources import Source


@dataclass(frozen=True)
class LabelledTable:
    table: pd.DataFrame  # without the labels
    labels: Labels
    dataset: Dataset

    @classmethod
    def of(cls, data: Any, targets: Any) -> LabelledTable:
        table, labels = split_targets(data, targets)
        # MLflow's digest and schema need names that are text, each used once.
        named = data.rename(columns=str)
        named = named.loc[:, ~named.columns.duplicated()] if named.columns.has_duplicates else named
        datasets: Any = mlflow.data
        return cls(table, labels, datasets.from_pandas(named, targets=str(targets)))

    def holdout(self, source: Source, options: Options) -> Holdout:
        holdout = holdout_of(source.model, self.table, self.labels, options)
        return holdout.with_warnings(self.doubts(source))

    def doubts(self, source: Source) -> list[str]:
        return list(about_training_data(source.model, self.dataset.digest, self.table, None))

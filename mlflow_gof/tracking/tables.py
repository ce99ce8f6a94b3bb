"""A user's table with its labels, as the jobs see it, and MLflow's record of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from mlflow.data import Dataset
from mlflow.data.meta_dataset import MetaDataset

from ..config import Options
from ..data.frames import CELL_SHAPE, as_frame, as_pandas, require_columns
from ..data.labels import Labels
from ..data.limits import check_column_count
from ..engine.preparing import prepare
from ..engine.trial import LocalTrial, Trial
from ..errors import GofError
from ..holdout.cases import Cases
from ..holdout.digests import RowSum, content_digest
from ..holdout.holdout import Holdout, contest_of
from ..holdout.prediction import Common, Prediction
from ..models.predicting import predict
from ..stats.scoring import Contest
from .lineage import about_training_data
from .sources import Source

_LONGEST_SCHEMA = 60_000  # characters; some stores allow 65,535
_SCHEMA_PER_COLUMN = 55


@dataclass(frozen=True)
class Entry:
    """A model on the rows in memory, and all that it takes to run it on others."""

    source: Source
    prediction: Prediction
    holdout: Holdout
    cases: Cases
    common: Common | None


@dataclass
class Table:
    """Every row is in memory. Spark's table holds a sample here, and reaches the rest itself."""

    rows: pd.DataFrame  # without the labels
    labels: Labels
    dataset: Dataset
    whole: pd.DataFrame
    n_rows: int
    targets: Any

    @classmethod
    def of(cls, data: Any, targets: Any, given: Dataset | None = None) -> Table:
        data = as_pandas(data)
        if not isinstance(data, pd.DataFrame):
            raise GofError(
                f"The data must be a table; got a {type(data).__name__}. Pass a pandas, polars, "
                "Arrow or Spark table, or an mlflow.data dataset. For arrays, use gof_test."
            )
        check_targets(list(data.columns), targets)
        rows, labels = data.drop(columns=[targets]), Labels.read(data[targets])
        return cls(rows, labels, _record(data, targets, given), data, len(data), targets)

    def digests(self) -> tuple[str, str]:
        """Of all rows, in any order: this kind of table's own, and one that every kind gives."""
        return content_digest(self.whole), RowSum.of(self.whole).digest

    def predict(
        self, source: Source, options: Options, rows: pd.DataFrame, cases: Cases, is_alone: bool
    ) -> Prediction:
        """``rows`` is ``self.rows``, or some of its columns."""
        return predict(source.model, rows, cases, options, is_alone=is_alone)

    def cases(self, rows: pd.DataFrame, options: Options, weighable: bool = True) -> Cases:
        return Cases.read(rows, self.labels, options, weighable=weighable)

    def trials(self, entries: Sequence[Entry], options: Options, for_bets: bool) -> list[Trial]:
        """The same rows under each model."""
        return [LocalTrial(entry.holdout) for entry in entries]

    def contest(self, trials: Sequence[Trial]) -> Contest:
        return contest_of([trial.sample for trial in trials])

    def entry(
        self,
        source: Source,
        prediction: Prediction,
        cases: Cases,
        options: Options,
        common: Common | None = None,
    ) -> Entry:
        holdout = prepare(cases, prediction, options, common)
        doubts = about_training_data(source, self.dataset.digest, self.rows, None)
        return Entry(source, prediction, holdout.with_warnings(doubts), cases, common)

    def enter(self, source: Source, options: Options, weighable: bool = True) -> Entry:
        cases = self.cases(self.rows, options, weighable)
        prediction = self.predict(source, options, self.rows, cases, is_alone=True)
        return self.entry(source, prediction, cases, options)

    def trial(self, source: Source, options: Options) -> Trial:
        return self.trials([self.enter(source, options)], options, for_bets=False)[0]


def check_targets(columns: list[Any], targets: Any) -> None:
    if targets is None or not pd.api.types.is_scalar(targets):
        raise GofError("targets must be the name of the column that holds the labels.")
    check_column_count(len(columns))
    require_columns(columns, [targets], "targets")


def content_of(dataset: Any, targets: Any) -> tuple[Any, Any]:
    """The table in an ``mlflow.data`` dataset, and the name of its labels."""
    own = getattr(dataset, "targets", None)
    if hasattr(dataset, "features") and own is not None and not isinstance(own, str):  # arrays
        features, name = dataset.features, "target" if targets is None else targets
        table = _frame_of(features)
        table.attrs[CELL_SHAPE] = () if isinstance(features, dict) else features.shape[1:]
        return table.assign(**{str(name): list(own)}), name
    table = next((getattr(dataset, a) for a in ("df", "ds") if hasattr(dataset, a)), dataset)
    return table, own if targets is None else targets


def _frame_of(features: Any) -> pd.DataFrame:
    if not isinstance(features, dict):
        return as_frame(features)
    return pd.DataFrame({name: v if np.ndim(v) == 1 else list(v) for name, v in features.items()})


def _record(data: pd.DataFrame, targets: Any, given: Dataset | None) -> Dataset:
    """A wide table is recorded without its schema, which MLflow would refuse."""
    # MLflow's digest and schema need names that are text, each used once.
    named = data.rename(columns=str)
    named = named.loc[:, ~named.columns.duplicated()] if named.columns.has_duplicates else named
    datasets: Any = mlflow.data
    if sum(len(name) + _SCHEMA_PER_COLUMN for name in named.columns) <= _LONGEST_SCHEMA:
        return given or datasets.from_pandas(named, targets=str(targets))
    stub = given or datasets.from_pandas(named.iloc[:, :1], digest=content_digest(data)[:8])
    return MetaDataset(stub.source, stub.name, stub.digest)  # type: ignore[abstract]

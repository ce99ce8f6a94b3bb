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
from ..engine.trial import LocalTrial, Trial
from ..errors import GofError
from ..holdout.building import Common, build_holdout
from ..holdout.digests import content_digest
from ..holdout.frames import as_frame, as_pandas, require_columns
from ..holdout.holdout import Holdout
from ..holdout.labels import Labels
from ..holdout.limits import check_column_count
from ..holdout.outputs import Output
from ..holdout.probabilities import Reading
from ..holdout.selection import ModelInputs, options_for_table
from ..models.predictor import Predictor
from ..models.tables import check_before_predicting, predictions_in
from ..stats.scoring import Contest
from .lineage import about_training_data
from .sources import Source

_LONGEST_SCHEMA = 60_000  # characters; some stores allow 65,535
_SCHEMA_PER_COLUMN = 55


@dataclass(frozen=True)
class Prediction:
    """A model's output on the rows in memory, and all that it takes to get it on others."""

    source: Source
    options: Options
    columns: list[Any]  # that it was given, or read from
    output: Output
    reading: Reading
    inputs: ModelInputs | None = None


Entry = tuple[Prediction, Holdout]


@dataclass
class Table:
    """Every row is in memory. Spark's table holds a sample here, and reaches the rest itself."""

    rows: pd.DataFrame  # without the labels
    labels: Labels
    dataset: Dataset
    whole: pd.DataFrame
    n_rows: int
    kept_at: np.ndarray | None  # each row's chance, in a sample that favours rare classes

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
        return cls(rows, labels, _record(data, targets, given), data, len(data), None)

    def digest(self) -> str:
        """Of all rows, in any order."""
        return content_digest(self.whole)

    def predict(self, source: Source, options: Options, rows: pd.DataFrame) -> Prediction:
        """``rows`` is ``self.rows``, or some of its columns."""
        if source.given is None:
            output = predictions_in(rows, options)
            reading = Reading.infer(output, self.labels.present, options)
            return Prediction(source, options, list(rows.columns), output, reading)
        predictor = Predictor.of(source.model, options)
        output = predictor(rows)
        reading = Reading.infer(output, self.labels.present, options)
        columns = predictor.columns(list(rows.columns))
        return Prediction(source, options, columns, output, reading, predictor.inputs_in(rows))

    def trials(self, entries: Sequence[Entry], options: Options, for_bets: bool) -> list[Trial]:
        """The same rows under each model."""
        return [LocalTrial(holdout) for _, holdout in entries]

    def contest(self, trials: Sequence[Trial]) -> Contest:
        first, probas = trials[0].sample, [trial.sample.distribution() for trial in trials]
        return Contest.of(probas, first.labels, first.groups, first.weights)

    def holdout(
        self, prediction: Prediction, options: Options, rows: pd.DataFrame, common: Common | None
    ) -> Holdout:
        built = build_holdout(
            rows, self.labels, prediction.output, options, prediction.inputs, common, self.kept_at
        )
        doubts = about_training_data(prediction.source, self.dataset.digest, self.rows, None)
        return built.with_warnings(doubts)

    def enter(self, source: Source, options: Options) -> Entry:
        table_options = options_for_table(options, has_model=source.given is not None)
        check_before_predicting(self.rows, self.labels, table_options)
        prediction = self.predict(source, options, self.rows)
        return prediction, self.holdout(prediction, table_options, self.rows, None)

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
        table = pd.DataFrame(features) if isinstance(features, dict) else as_frame(features)
        return table.assign(**{str(name): list(own)}), name
    table = next((getattr(dataset, a) for a in ("df", "ds") if hasattr(dataset, a)), dataset)
    return table, own if targets is None else targets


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

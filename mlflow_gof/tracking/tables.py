"""A user's table with its labels, as the jobs see it, and MLflow's record of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from mlflow.data import Dataset
from mlflow.data.meta_dataset import MetaDataset

from ..config import Options
from ..core.model_rows import ModelRows
from ..core.preparing import prepare
from ..data.frames import CELL_SHAPE, as_frame, as_pandas, require_columns
from ..data.labels import Labels
from ..data.limits import check_column_count
from ..errors import GofError
from ..holdout.building import with_times
from ..holdout.cases import Cases
from ..holdout.digests import RowSum, content_digest
from ..holdout.holdout import Holdout, paired_scores_of
from ..holdout.prediction import Common, Prediction
from ..models.predicting import predict
from ..outputs.reading import Reading
from ..stats.scoring import PairedScores
from .lineage import about_training_data
from .runs import without_logging_hints
from .sources import Source

_LONGEST_SCHEMA = 60_000  # characters; some stores allow 65,535
_SCHEMA_PER_COLUMN = 55  # characters of JSON besides its name

Predicted = tuple[Source, Prediction, Holdout]  # one model, on the rows in memory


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

    def digest(self) -> str:
        """Of all rows, in any order. Each kind of table has its own."""
        return content_digest(self.whole)

    def row_sum(self) -> RowSum:
        """A digest of all rows that every kind of table gives alike."""
        return RowSum.of(self.whole)

    def label_counts(self) -> dict[str, int]:
        counts = np.bincount(self.labels.codes + 1, minlength=len(self.labels.distinct) + 1)
        return dict(zip(map(str, self.labels.distinct), counts[1:].tolist(), strict=True))

    def predict(
        self, source: Source, options: Options, rows: pd.DataFrame, cases: Cases, is_alone: bool
    ) -> Prediction:
        """``rows`` is ``self.rows``, or some of its columns."""
        return predict(source.model, rows, cases, options, is_alone=is_alone)

    def cases(self, rows: pd.DataFrame, options: Options, weighable: bool = True) -> Cases:
        return Cases.read(rows, self.labels, options, weighable=weighable)

    def holdout(
        self,
        source: Source,
        prediction: Prediction,
        cases: Cases,
        options: Options,
        common: Common | None = None,
    ) -> Holdout:
        """The rows in memory, checked and encoded."""
        seen = about_training_data(
            source.metadata, [self.dataset.digest], self.rows, self.whole[self.targets]
        )
        return prepare(cases, prediction, options, common).with_warnings(seen)

    def with_model(self, source: Source, options: Options, for_monitor: bool = False) -> ModelRows:
        """Run one model on every row."""
        cases = self.cases(self.rows, options, weighable=not for_monitor)
        prediction = self.predict(source, options, self.rows, cases, is_alone=True)
        holdout = self.holdout(source, prediction, cases, options)
        return self.all_rows([(source, prediction, holdout)], cases, options, for_monitor)[0]

    def with_models(
        self, sources: Sequence[Source], options: Options
    ) -> list[ModelRows | GofError]:
        """Run several models on the same rows, with their classes aligned by name.

        A model that cannot be tested has its error in its place. A fault in the data is raised.
        """
        if options.output == "sampled":
            raise GofError("Models are compared by their probabilities; output='sampled' has none.")
        columns = [source.column for source in sources if source.column is not None]
        require_columns(list(self.rows.columns), columns, "prediction_columns")
        rows = self.rows.drop(columns=columns)
        cases = self.cases(rows, options)
        outcomes: dict[int, ModelRows | GofError] = {}
        predictions, models = {}, {}
        for k, source in enumerate(sources):
            try:
                predictions[k] = self._compared(source, options, rows, cases)
            except GofError as error:
                outcomes[k] = error
        common = Common.of(list(predictions.values()))
        cases = with_times(cases, list(predictions.values()), common, options)
        if predictions and not options.drop_bad_labels:
            cases.require_among(common.classes)
        for k, own in predictions.items():
            try:
                models[k] = sources[k], own, self.holdout(sources[k], own, cases, options, common)
            except GofError as error:
                outcomes[k] = error
        if models:
            tested = self.all_rows(list(models.values()), cases, options, for_monitor=False)
            outcomes.update(zip(models, tested, strict=True))
        return [outcomes[k] for k in range(len(sources))]

    def all_rows(
        self, models: Sequence[Predicted], cases: Cases, options: Options, for_monitor: bool
    ) -> list[ModelRows]:
        """From each model on the rows in memory to that model on every row."""
        return [ModelRows.of(holdout) for *_, holdout in models]

    def paired_scores(self, models: Sequence[ModelRows]) -> PairedScores:
        """Of models that came from one call of ``with_models``."""
        return paired_scores_of([model.sample for model in models])

    def _compared(
        self, source: Source, options: Options, rows: pd.DataFrame, cases: Cases
    ) -> Prediction:
        if source.column is not None:
            # The rows that a column does not cover are dropped, whatever the user said of labels.
            options = replace(
                options, predictions=source.column, probability_columns=None, drop_bad_labels=True
            )
            rows = self.rows[[source.column]]
        elif source.given is None and not options.prediction_names:
            raise GofError(
                "None is no model. Name a table's own predictions in prediction_columns."
            )
        prediction = self.predict(source, options, rows, cases, is_alone=False)
        require_every_class(prediction.reading, "compared")
        cases.require_some_among(prediction.reading.classes)
        if not prediction.is_covered.any():
            raise GofError("It has a prediction for none of the rows.")
        return prediction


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
        if given is not None:
            return given
        dataset = datasets.from_pandas(named, targets=str(targets))
        # MLflow infers a schema cell by cell, which took a fifth of a check's time.
        with without_logging_hints():
            dataset.schema = datasets.from_pandas(_rows_for_schema(named)).schema
        return dataset
    stub = given or datasets.from_pandas(named.iloc[:, :1], digest=content_digest(data)[:8])
    return MetaDataset(stub.source, stub.name, stub.digest)  # type: ignore[abstract]


def _rows_for_schema(table: pd.DataFrame) -> pd.DataFrame:
    """The first rows, and for each column a row where it is missing and one where it is not."""
    is_missing = table.isna().to_numpy()
    telling = np.r_[is_missing.argmax(axis=0), is_missing.argmin(axis=0)] if len(table) else []
    return table.iloc[np.union1d(np.arange(min(len(table), 100)), telling).astype(int)]


def require_every_class(reading: Reading, job: str) -> None:
    if reading.is_partial:
        raise GofError(
            f"A model is {job} by its probabilities of every class, and only the top labels "
            "of this one are tested (output='top_label', or a vocabulary). Use check or "
            "monitor, or make the model return them all."
        )

"""A user's table with its labels, as the jobs see it, and MLflow's record of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Literal

import mlflow
import numpy as np
import pandas as pd
from mlflow.data import Dataset
from mlflow.data.meta_dataset import MetaDataset

from ..config import Options
from ..core.model_rows import ModelRows
from ..core.preparing import Predictor, Prepared, prepare_models
from ..data.frames import CELL_SHAPE, as_frame, as_pandas, require_columns
from ..data.labels import Labels
from ..data.limits import check_column_count
from ..errors import GofError
from ..holdout.cases import Cases
from ..holdout.digests import RowSum
from ..holdout.holdout import paired_scores_of
from ..holdout.old_digests import content_digest
from ..holdout.prediction import Prediction
from ..holdout.violations import Violation
from ..models.predicting import predict
from ..outputs.reading import Reading
from ..stats.scoring import PairedScores
from .lineage import find_training_rows
from .runs import without_logging_hints
from .sources import Source
from .training_sets import LabelledTable

_LONGEST_SCHEMA = 60_000  # characters; some stores allow 65,535
_SCHEMA_PER_COLUMN = 55  # characters of JSON besides its name

Purpose = Literal["tested", "compared", "corrected"]  # what is to be done with a model


@dataclass(frozen=True)
class Sampled:
    """Some models on a table's rows in memory, with the cases and options that they share."""

    sources: list[Source]
    outcomes: list[Prepared | GofError]
    cases: Cases
    options: Options

    @property
    def models(self) -> list[tuple[Source, Prepared]]:
        """The models that can be tested."""
        pairs = zip(self.sources, self.outcomes, strict=True)
        return [(source, outcome) for source, outcome in pairs if isinstance(outcome, Prepared)]


@dataclass
class Table:
    """Every row is in memory. Spark's table holds a sample here, and reaches the rest itself."""

    rows: pd.DataFrame  # without the labels
    labels: Labels
    dataset: Dataset
    whole: pd.DataFrame
    n_rows: int
    targets: Any
    _: KW_ONLY
    predictions: Any = None  # the column that the user's dataset names as its predictions
    array: Any = None  # the rows, if a model is to get them as the array that the user gave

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
        record, predictions = _record(data, targets, given), getattr(given, "predictions", None)
        return cls(rows, labels, record, data, len(data), targets, predictions=predictions)

    def digest(self) -> str:
        """Return the digest that a monitor's oldest batches have. It differs on Spark."""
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
        return predict(source.model, rows, cases, options, array=self.array, is_alone=is_alone)

    def cases(self, rows: pd.DataFrame, options: Options, weighable: bool = True) -> Cases:
        return Cases.read(rows, self.labels, options, weighable=weighable)

    def with_named_predictions(self, source: Source, options: Options) -> Options:
        """Fill in the dataset's own column of predictions, if nothing else gives any."""
        if source.given is None and source.column is None and not options.prediction_names:
            return replace(options, predictions=self.predictions)
        return options

    def with_model(self, source: Source, options: Options, for_monitor: bool = False) -> ModelRows:
        """Run one model on every row."""
        sampled = self._sampled([source], options, weighable=not for_monitor)
        return self.all_rows(sampled, for_monitor)[0]

    def with_models(
        self, sources: Sequence[Source], options: Options
    ) -> list[ModelRows | GofError]:
        """Run several models on the same rows, with their classes aligned by name.

        A model that cannot be tested has its error in its place. A fault in the data is raised.
        """
        if options.output == "sampled":
            raise GofError("Models are compared by their probabilities; output='sampled' has none.")
        sampled = self._sampled(sources, options, "compared")
        tested = iter(self.all_rows(sampled, for_monitor=False) if sampled.models else ())
        return [o if isinstance(o, GofError) else next(tested) for o in sampled.outcomes]

    def in_memory(self, source: Source, options: Options, purpose: Purpose) -> Prepared:
        """Run one model on the rows in memory only."""
        return self._sampled([source], options, purpose).models[0][1]

    def all_rows(self, sampled: Sampled, for_monitor: bool) -> list[ModelRows]:
        """Extend each model that can be tested from the rows in memory to every row."""
        return [ModelRows.of(prepared.holdout) for _, prepared in sampled.models]

    def paired_scores(self, models: Sequence[ModelRows]) -> PairedScores:
        """Of models that came from one call of ``with_models``."""
        return paired_scores_of([model.sample for model in models])

    def _sampled(
        self,
        sources: Sequence[Source],
        options: Options,
        purpose: Purpose = "tested",
        weighable: bool = True,
    ) -> Sampled:
        """Take models through ``prepare_models``. Every use of a model on a table begins here."""
        are_compared = purpose == "compared"
        if not are_compared:
            options = self.with_named_predictions(sources[0], options)
        elif not options.prediction_names:
            named = Source(None, column=self.predictions)
            sources = [named if s.given is None and s.column is None else s for s in sources]
        rows = self._without_predictions(sources, options)
        cases = self.cases(rows, options, weighable)
        predictors = [
            Predictor(
                partial(self._prediction, source, options, rows, purpose),
                partial(self._training_rows, source),
            )
            for source in sources
        ]
        outcomes = prepare_models(cases, predictors, options, are_compared=are_compared)
        return Sampled(list(sources), outcomes, cases, options)

    def _without_predictions(self, sources: Sequence[Source], options: Options) -> pd.DataFrame:
        """Return the rows without the columns of predictions that the options know nothing of."""
        columns = [source.column for source in sources if source.column is not None]
        require_columns(list(self.rows.columns), columns, "prediction_columns")
        # A model may take the dataset's predictions as an input, and an option may ask for them.
        lists = (options.prediction_names, options.features, options.exclude, options.segments)
        is_wanted = any(self.predictions in (names or ()) for names in lists)
        if self.predictions is not None and not is_wanted and all(s.given is None for s in sources):
            columns.append(self.predictions)
        return self.rows.drop(columns=columns) if columns else self.rows

    def _prediction(
        self, source: Source, options: Options, rows: pd.DataFrame, purpose: Purpose, cases: Cases
    ) -> Prediction:
        """Predict, and refuse a prediction that does not serve the purpose."""
        is_compared = purpose == "compared"
        if source.column is not None:
            # The rows that a column does not cover are dropped, whatever the user said of labels.
            options = replace(
                options, predictions=source.column, probability_columns=None, drop_bad_labels=True
            )
            rows = self.rows[[source.column]]
        elif is_compared and source.given is None and not options.prediction_names:
            raise GofError(
                "None is no model. Name a table's own predictions in prediction_columns."
            )
        prediction = self.predict(source, options, rows, cases, is_alone=not is_compared)
        if purpose != "tested":
            require_every_class(prediction.reading, purpose)
        if is_compared:
            cases.require_some_among(prediction.reading.classes)
            if not prediction.is_covered.any():
                raise GofError("It has a prediction for none of the rows.")
        return prediction

    def _training_rows(self, source: Source, prediction: Prediction) -> Iterator[Violation]:
        inputs = prediction.columns or [name for name in self.whole if name != self.targets]
        digest = getattr(self.dataset, "digest", None)
        table = LabelledTable(self.whole, self.targets, inputs, digest)
        return find_training_rows(source.metadata, table)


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

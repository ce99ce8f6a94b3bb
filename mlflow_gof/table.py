"""A user's table with its labels, as the jobs see it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from mlflow.data import Dataset

from .config import Options
from .core.model_rows import ModelRows
from .core.preparing import GivenReferences, Predictor, Prepared, prepare_models
from .core.referencing import OtherModel
from .data.frames import as_pandas, require_columns
from .data.labels import Labels
from .data.limits import check_column_count
from .errors import GofError
from .holdout.cases import Cases
from .holdout.digests import RowSum
from .holdout.holdout import paired_scores_of
from .holdout.old_digests import content_digest
from .holdout.prediction import Prediction, as_reference
from .holdout.training_rows import TrainingRows
from .holdout.violations import Violation
from .models.predicting import predict
from .outputs.forms import read_output
from .outputs.reading import Reading
from .stats.scoring import PairedScores
from .tracking.datasets import record_of
from .tracking.lineage import find_training_rows
from .tracking.sources import ModelSource, is_location
from .tracking.training_sets import LabelledTable

Purpose = Literal["tested", "compared", "corrected"]  # what is to be done with a model


@dataclass(frozen=True)
class Sampled:
    """Some models on a table's rows in memory, with the cases and options that they share."""

    sources: list[ModelSource]
    outcomes: list[Prepared | GofError]
    cases: Cases
    options: Options
    given: GivenReferences
    reference_sources: dict[str, ModelSource]  # of the references that the user named

    @property
    def models(self) -> list[tuple[ModelSource, Prepared]]:
        """The models that can be tested."""
        pairs = zip(self.sources, self.outcomes, strict=True)
        return [(source, outcome) for source, outcome in pairs if isinstance(outcome, Prepared)]


@dataclass
class Table:
    """A user's table and its labels, on which the jobs run models.

    Here every row is in memory. Spark's subclass holds a sample in these fields, and reaches the
    other rows itself.
    """

    rows: pd.DataFrame  # without the labels
    labels: Labels
    dataset: Dataset  # MLflow's record of the table
    whole: pd.DataFrame  # with the labels
    n_rows: int  # of the user's table, which on Spark may be more than are in memory
    targets: Any  # the name of the labels' column
    _: KW_ONLY
    predictions: Any = None  # the column that the user's dataset names as its predictions
    array: Any = None  # the rows, if a model is to get them as the array that the user gave
    # Reads the option training_data, which may be on Spark even if this table is not.
    read_training: Callable[[Any, Any, pd.DataFrame, Options], TrainingRows] | None = None

    @classmethod
    def of(cls, data: Any, targets: Any, given: Dataset | None = None) -> Table:
        """Check a table and read its labels. ``given`` is the dataset that held it, if any."""
        data = as_pandas(data)
        if not isinstance(data, pd.DataFrame):
            raise GofError(
                f"The data must be a table; got a {type(data).__name__}. Pass a pandas, polars, "
                "Arrow or Spark table, or an mlflow.data dataset. For arrays, use gof_test."
            )
        check_targets(list(data.columns), targets)
        rows, labels = data.drop(columns=[targets]), Labels.read(data[targets])
        record, predictions = record_of(data, targets, given), getattr(given, "predictions", None)
        return cls(rows, labels, record, data, len(data), targets, predictions=predictions)

    def old_digest(self) -> str:
        """Return the digest that a monitor's oldest batches have. It differs on Spark."""
        return content_digest(self.whole)

    def row_sum(self) -> RowSum:
        """Return a digest of all rows that is the same for every kind of table."""
        return RowSum.of(self.whole)

    def label_counts(self) -> dict[str, int]:
        """Return the number of rows with each label, leaving out missing labels."""
        counts = np.bincount(self.labels.codes + 1, minlength=len(self.labels.distinct) + 1)
        return dict(zip(map(str, self.labels.distinct), counts[1:].tolist(), strict=True))

    def predict(
        self,
        source: ModelSource,
        options: Options,
        rows: pd.DataFrame,
        cases: Cases,
        is_alone: bool,
    ) -> Prediction:
        """Run a model on ``rows``, or read its predictions from their columns.

        ``rows`` is ``self.rows``, or some of its columns. ``is_alone`` is false for a model that is
        compared with others, which need not know every label.
        """
        return predict(source.model, rows, cases, options, array=self.array, is_alone=is_alone)

    def cases(self, rows: pd.DataFrame, options: Options, weighable: bool = True) -> Cases:
        """Read the groups, weights and times of ``rows``, and expand any counts into cases."""
        return Cases.read(rows, self.labels, options, weighable=weighable)

    def with_named_predictions(self, source: ModelSource, options: Options) -> Options:
        """Fill in the column of predictions that the dataset names, if nothing else gives any."""
        if source.given is None and source.column is None and not options.prediction_names:
            return replace(options, predictions=self.predictions)
        return options

    def with_model(
        self, source: ModelSource, options: Options, for_monitor: bool = False
    ) -> ModelRows:
        """Run one model on every row."""
        sampled = self._sampled([source], options, for_monitor=for_monitor)
        return self.all_rows(sampled, for_monitor)[0]

    def with_models(
        self, sources: Sequence[ModelSource], options: Options
    ) -> list[ModelRows | GofError]:
        """Run several models on the same rows, with their classes aligned by name.

        A model that cannot be tested has its error in its place. A fault in the data is raised.
        """
        if options.output == "sampled":
            raise GofError("Models are compared by their probabilities; output='sampled' has none.")
        sampled = self._sampled(sources, options, "compared")
        tested = iter(self.all_rows(sampled, for_monitor=False) if sampled.models else ())
        return [o if isinstance(o, GofError) else next(tested) for o in sampled.outcomes]

    def in_memory(self, source: ModelSource, options: Options, purpose: Purpose) -> Prepared:
        """Run one model on the rows in memory only."""
        return self._sampled([source], options, purpose).models[0][1]

    def all_rows(self, sampled: Sampled, for_monitor: bool) -> list[ModelRows]:
        """Extend each model that can be tested from the rows in memory to every row."""
        return [ModelRows.of(prepared.holdout) for _, prepared in sampled.models]

    def paired_scores(self, models: Sequence[ModelRows]) -> PairedScores:
        """Return the paired scores of models that came from one call of ``with_models``."""
        return paired_scores_of([model.sample for model in models])

    def _sampled(
        self,
        sources: Sequence[ModelSource],
        options: Options,
        purpose: Purpose = "tested",
        for_monitor: bool = False,
    ) -> Sampled:
        """Take models through ``prepare_models``. Every use of a model on a table begins here."""
        are_compared = purpose == "compared"
        if not are_compared:
            options = self.with_named_predictions(sources[0], options)
        elif not options.prediction_names:
            named = ModelSource(None, column=self.predictions)
            sources = [named if s.given is None and s.column is None else s for s in sources]
        references = {
            name: self._source_of(value) for name, value in (options.references or {}).items()
        }
        rows = self._without_predictions(sources, options)
        cases = self.cases(rows, options, weighable=not for_monitor)
        other_models: list[OtherModel] | None = None
        if options.references is not None:
            other_models = [
                Predictor(
                    partial(self._reference_prediction, source, options, rows),
                    partial(self.lineage, source),
                    name,
                ).as_reference(cases)
                for name, source in references.items()
            ]
        given = GivenReferences(other_models, self.training_rows(rows, options))
        predictors = [
            Predictor(
                partial(self._prediction, source, options, rows, purpose),
                partial(self.lineage, source),
                source.label if source.is_logged else None,
            )
            for source in sources
        ]
        outcomes = prepare_models(
            cases, predictors, options, given, are_compared=are_compared, are_new=for_monitor
        )
        return Sampled(list(sources), outcomes, cases, options, given, references)

    def _source_of(self, reference: Any) -> ModelSource:
        """Return a reference as a model, as one or several columns, or as an array."""
        if ModelSource(reference).is_among(self.rows.columns):
            return ModelSource(None, column=reference)
        if isinstance(reference, list | tuple) and all(isinstance(c, str) for c in reference):
            require_columns(list(self.rows.columns), reference, "a reference's probabilities")
            return ModelSource(None, column=list(reference))
        if isinstance(reference, str) and not is_location(reference):
            require_columns(list(self.rows.columns), [reference], "a reference that is no URI")
        try:
            return ModelSource.resolve(reference)
        except GofError:  # it is reported when the reference is run
            return ModelSource(reference)

    def _reference_prediction(
        self, source: ModelSource, options: Options, rows: pd.DataFrame, cases: Cases
    ) -> Prediction:
        """Predict as for the tested model, except that a row may go without a prediction."""
        if options.prediction_names and set(options.prediction_names) <= set(rows.columns):
            options = replace(options, predictions=None, probability_columns=None, output="auto")
        return as_reference(partial(self._read_reference, source, rows, cases), options)

    def _read_reference(
        self, source: ModelSource, rows: pd.DataFrame, cases: Cases, options: Options
    ) -> Prediction:
        if isinstance(source.column, list):
            options = replace(options, predictions=None, probability_columns=source.column)
            return self.predict(source, options, self.rows[source.column], cases, is_alone=False)
        if hasattr(source.given, "__array__") or isinstance(source.given, list):
            output = read_output(source.given, self.n_rows, options)
            return Prediction.of(output, cases.labels, options)
        return self._prediction(source, options, rows, "compared", cases)

    def training_rows(self, rows: pd.DataFrame, options: Options) -> TrainingRows | None:
        """Read ``training_data`` beside this table's ``rows``."""
        if options.training_data is None:
            return None
        assert self.read_training is not None
        return self.read_training(options.training_data, self.targets, rows, options)

    def _without_predictions(
        self, sources: Sequence[ModelSource], options: Options
    ) -> pd.DataFrame:
        """Return the rows without the columns of predictions that the options know nothing of."""
        columns = [source.column for source in sources if source.column is not None]
        require_columns(list(self.rows.columns), columns, "prediction_columns")
        # A model may take the dataset's predictions as an input, and an option may ask for them.
        lists = (
            options.prediction_names,
            options.named_features,
            options.exclude,
            options.segments,
        )
        is_wanted = any(self.predictions in (names or ()) for names in lists)
        if self.predictions is not None and not is_wanted and all(s.given is None for s in sources):
            columns.append(self.predictions)
        return self.rows.drop(columns=columns) if columns else self.rows

    def _prediction(
        self,
        source: ModelSource,
        options: Options,
        rows: pd.DataFrame,
        purpose: Purpose,
        cases: Cases,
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

    def lineage(self, source: ModelSource, prediction: Prediction) -> Iterator[Violation]:
        """Return the violations that arise if the model has learned from this table's rows."""
        inputs = prediction.columns or [name for name in self.whole if name != self.targets]
        digest = getattr(self.dataset, "digest", None)
        table = LabelledTable(self.whole, self.targets, inputs, digest)
        return find_training_rows(source.metadata, table)


def check_targets(columns: list[Any], targets: Any) -> None:
    """Raise an error unless ``targets`` names a column and the columns are not too many."""
    if targets is None or not pd.api.types.is_scalar(targets):
        raise GofError("targets must be the name of the column that holds the labels.")
    check_column_count(len(columns))
    require_columns(columns, [targets], "targets")


def require_every_class(reading: Reading, job: str) -> None:
    """Raise an error if only the model's top labels have probabilities."""
    if reading.is_partial:
        raise GofError(
            f"A model is {job} by its probabilities of every class, and only the top labels "
            "of this one are tested (output='top_label', or a vocabulary). Use check or "
            "monitor, or make the model return them all."
        )

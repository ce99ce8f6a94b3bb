"""A Spark DataFrame as the jobs' table.

The driver reads a bounded sample as it would any table. What it settles there, from the classes to
the columns that are left out, the executors then apply to every row. A table that fits in the
sample needs no more than that.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import mlflow
import numpy as np
import pandas as pd
from mlflow.data import Dataset
from mlflow.data.meta_dataset import MetaDataset
from pyspark import cloudpickle
from pyspark.sql import functions as F

from ..config import Options
from ..core.model_rows import ModelRows
from ..core.preparing import Prepared, prepare_models
from ..data.frames import require_columns
from ..data.labels import Labels, plain
from ..data.limits import check_enough
from ..errors import GofError, RowError, describe
from ..holdout.assumptions import dropped_rows_warnings
from ..holdout.building import possible_times
from ..holdout.cases import Cases, read_weights
from ..holdout.digests import RowSum
from ..holdout.holdout import Holdout
from ..holdout.prediction import Prediction
from ..holdout.time.timeline import Times, heavy_weight, most_overdispersed
from ..holdout.training_rows import TrainingRows
from ..holdout.violations import TRAINING_ROWS
from ..models.loading import holding_models
from ..stats.scoring import PairedScores
from ..stats.weights import Weights
from ..table import Sampled, Table, check_targets
from ..tracking.sources import ModelSource
from .blocks import Blocks
from .caching import cached, is_plain_scan
from .counts import as_cases
from .frames import CONTENT, IS_PLAIN, KEPT_AT, ROW, UNIT, check_same, checksum, frame_of, regrouped
from .model_rows import SparkModelRows
from .models import Pipeline, is_spark_error, shippable, spark_failure
from .predicting import Model, Predict, Sums, TestedModel, drawn_labels, vector_output
from .references import with_gaps_counted, without_unusable
from .rows import Census, Rows

_logger = logging.getLogger(__name__)
# The driver's sample. With five folds, it gives a fit the 100,000 rows that it uses at most.
SAMPLE_ROWS = 125_000
# A memory cap on the sample's cells, and the rows that it keeps however wide they are.
_SAMPLE_CELLS = 20_000_000
_FEWEST_ROWS = 1000
# Larger blocks and partitions have less overhead, and need more of an executor's memory.
_BLOCK_ROWS = 50_000
_PARTITION_BLOCKS = 10


@contextmanager
def open_spark_table(
    data: Any, targets: Any, options: Options, key: str | None = None, given: Dataset | None = None
) -> Iterator[Table]:
    """Check the options and yield the table. What was cached is released on the way out."""
    if options.env_manager != "local":
        raise GofError(
            "env_manager cannot be used on Spark, whose executors keep their own environment. "
            "Install the model's packages there, or pass a pandas table."
        )
    check_targets(data.columns, targets)
    if key is not None:
        require_columns(data.columns, [key], "key")
    for role in ("groups", "time", "sample_weights", "trials"):
        if (name := getattr(options, role)) is not None and name is not False:
            if name is True or not np.isscalar(name):
                raise GofError(f"On Spark, {role} must be the name of a column.")
            require_columns(data.columns, [name], role)
    table = None
    try:
        with holding_models(), ExitStack() as caches:
            table = SparkTable.read(data, targets, options, key, given, caches)
            yield table
    except RowError as error:
        if table is None or table.census is None:
            raise
        raise GofError(f"{error} (Rows are counted within one part of the Spark table.)") from error
    except Exception as error:
        if is_spark_error(error):
            raise spark_failure("Spark failed", error) from error
        raise


@dataclass
class SparkTable(Table):
    """A Spark DataFrame, whose inherited fields hold the sample that the driver collected."""

    everything: Rows
    sample: Rows  # the rows that the driver has collected
    keys: pd.DataFrame  # of the sample's rows
    census: Census | None  # None if the sample is the whole table
    key: str | None
    caches: ExitStack
    warnings: tuple[str, ...]
    pipelines: dict[int, Pipeline] = field(default_factory=dict)  # by the source's identity
    scores: PairedScores | None = None  # over every row, once all_rows has run

    @classmethod
    def read(
        cls,
        data: Any,
        targets: str,
        options: Options,
        key: str | None,
        given: Dataset | None,
        caches: ExitStack,
    ) -> SparkTable:
        """Count the table's rows, give each a key, and collect a bounded sample on the driver."""
        record = _record(data, targets, given)
        data, table_warnings = as_cases(data, targets, options)
        # Several passes read it, and a query may be slow, or give other rows each time.
        rows = Rows.of(data).hashed()
        if not is_plain_scan(data):
            rows = replace(rows, table=cached(rows.table, caches))
        counted = rows.census(targets)
        n_rows, limit = counted.n_rows, _sample_rows(counted.width + len(counted.labels))
        census = counted if n_rows > limit else None
        rows = rows.keyed(options.seed, key, options.group_column, census)
        sample = rows.sample(limit, targets, census)
        collected = sample.for_arrow().toArrow().sort_by(ROW)
        if census is None:
            check_same(checksum(collected.column(CONTENT).to_numpy()), counted.content)
        whole = frame_of(collected, rows.names)
        labels = Labels.read(whole[targets])
        if census is not None:  # a rare class may be in none of the sample's rows
            rare = [v for v in Labels.read(census.labels).distinct if v not in labels.distinct]
            labels = replace(labels, distinct=[*labels.distinct, *rare])
        features = whole.drop(columns=[targets, *([] if key is None else [key])])
        keys = collected.select([ROW, UNIT, KEPT_AT, IS_PLAIN]).to_pandas()
        on_spark = (rows, sample, keys, census, key, caches, table_warnings)
        named = getattr(given, "predictions", None)
        return cls(features, labels, record, whole, n_rows, targets, *on_spark, predictions=named)

    def old_digest(self) -> str:
        return super().old_digest() if self.census is None else self.census.digest

    def row_sum(self) -> RowSum:
        if self.census is None:
            return super().row_sum()
        names = self.everything.names
        blocks = Blocks(self.everything.for_arrow(), iter, self.caches)
        return blocks.sum(lambda rows: RowSum.of(frame_of(rows, names)))

    def label_counts(self) -> dict[str, int]:
        if self.census is None:
            return super().label_counts()
        counts = zip(self.census.labels, self.census.counts.tolist(), strict=True)
        return {str(plain(label)): count for label, count in counts if label is not None}

    def predict(
        self,
        source: ModelSource,
        options: Options,
        rows: pd.DataFrame,
        cases: Cases,
        is_alone: bool,
    ) -> Prediction:
        """Run a model on the sample: a Spark ML model in Spark, and any other on the driver."""
        pipeline = Pipeline.of(source)
        if pipeline is None:
            inputs = self._with_key(source, options, rows)
            return super().predict(source, options, inputs, cases, is_alone)
        self.pipelines[id(source)] = pipeline
        scored = pipeline.add_to(self.sample, self.targets, "vector").for_arrow()
        vectors = scored.select(ROW, "vector").toArrow().sort_by(ROW)
        _check_none_skipped(len(rows) - len(vectors))
        check_same(*(checksum(np.asarray(keys)) for keys in (vectors[ROW], self.keys[ROW])))
        output = vector_output(vectors, "vector")
        classes = pipeline.classes(self.targets, output.values.shape[1])
        output = replace(output, classes=classes, trained_on_indices=True, origin=pipeline.origin)
        return Prediction.of(output, cases.labels, options, inputs=pipeline.inputs(list(rows)))

    def training_rows(self, rows: pd.DataFrame, options: Options) -> TrainingRows | None:
        """Read ``training_data``, with its times as the session's wall time, like this table's."""
        given = options.training_data
        if isinstance(given, pd.DataFrame):
            zone = self.everything.table.sparkSession.conf.get("spark.sql.session.timeZone")
            given = given.copy(deep=False)
            for name in given.select_dtypes("datetimetz"):
                given[name] = given[name].dt.tz_convert(zone).dt.tz_localize(None)
        return super().training_rows(rows, replace(options, training_data=given))

    def cases(self, rows: pd.DataFrame, options: Options, weighable: bool = True) -> Cases:
        """Return the sample's cases, weighted to undo any oversampling of rare classes.

        Levels and segments come from the plain rows, or they would tell of held-out labels.
        """
        cases = super().cases(rows, options, weighable)
        cases = replace(cases, has_order=False, warnings=(*self.warnings, *cases.warnings))
        if self.keys[IS_PLAIN].all():
            return cases
        weights = (1 if cases.weights is None else cases.weights) / self.keys[KEPT_AT].to_numpy()
        return replace(cases, weights=weights, is_plain=self.keys[IS_PLAIN].to_numpy())

    def all_rows(self, sampled: Sampled, for_monitor: bool) -> list[ModelRows]:
        """Run the models on the executors, and return each with its totals over every row.

        If those rows show period effects by a column of dates, the models are prepared and run
        again with that column as the time.
        """
        if self.census is None:
            return super().all_rows(sampled, for_monitor)
        models, cases, options = sampled.models, sampled.cases, sampled.options
        references, unusable = self._references_to_ship(sampled)
        holdouts = [without_unusable(prepared.holdout, unusable) for _, prepared in models]
        samples = [self._as_on_executors(self._plain(h, options), options) for h in holdouts]
        # A monitor's series has settled its time already.
        dates = [] if for_monitor or samples[0].timeline else possible_times(cases, options)
        blocks, sums = self._predict_all(models, references, samples, dates, options, for_monitor)
        if (which := most_overdispersed(sums.by_date or [])) is not None:
            cases = replace(cases, times=dates[which])
            again = [prepared.without_rerun() for _, prepared in models]
            in_time = prepare_models(cases, again, options, sampled.given)
            sources = [source for source, _ in models]
            return self.all_rows(
                replace(sampled, sources=sources, outcomes=in_time, cases=cases), for_monitor
            )
        if self.pipelines:
            _check_none_skipped(self.n_rows - sums.n_seen)
        check_same(sums.content, self.census.content)
        self.scores = sums.paired
        tested: list[ModelRows] = []
        units = self.keys[UNIT].to_numpy()
        for k, sample in enumerate(samples):
            stale = list(dropped_rows_warnings(sample.dropped))
            others = [warning for warning in sample.warnings if warning not in stale]
            warnings = (*dropped_rows_warnings(sums.dropped[k]), *others)
            sample = replace(sample, dropped=sums.dropped[k], warnings=warnings)
            sample = _with_search_noted(with_gaps_counted(sample, sums.gaps))
            more = None if self.keys[IS_PLAIN].all() else holdouts[k]
            tested.append(SparkModelRows(sample, sums.totals[k], more, units, blocks, k, sums.keys))
        return tested

    def paired_scores(self, models: Sequence[ModelRows]) -> PairedScores:
        return super().paired_scores(models) if self.scores is None else self.scores

    def _source_of(self, reference: Any) -> ModelSource:
        source = super()._source_of(reference)
        if hasattr(source.given, "__array__") or isinstance(source.given, list | tuple):
            raise GofError(
                "On Spark, a reference cannot be an array, since the table's rows have no order. "
                "Add its predictions to the table and name the column, or pass the model."
            )
        return source

    def _reference_prediction(
        self, source: ModelSource, options: Options, rows: pd.DataFrame, cases: Cases
    ) -> Prediction:
        try:
            return super()._reference_prediction(source, options, rows, cases)
        except Exception as error:
            if is_spark_error(error):
                raise spark_failure("Spark failed", error) from error
            raise

    def _references_to_ship(
        self, sampled: Sampled
    ) -> tuple[dict[str, tuple[ModelSource, Model]], dict[str, str]]:
        """Return the named references that are in use, and why any other cannot reach every row."""
        used = {r.name for _, p in sampled.models for r in p.holdout.references if r.model is None}
        if sampled.given.named is None:
            untested = used - {source.label for source, _ in sampled.models}
            return {}, dict.fromkeys(untested, "it could not be tested itself.")
        shipped: dict[str, tuple[ModelSource, Model]] = {}
        unusable = {}
        for other in sampled.given.named:
            if other.name in used and isinstance(other.prediction, Prediction):
                source = sampled.reference_sources[other.name]
                try:
                    model = self._for_executors(source, other.prediction, f"ref{len(shipped)}")
                    self._try_out(source, model)
                    shipped[other.name] = source, model
                except Exception as error:
                    _logger.warning(
                        "%s cannot run on the executors: %s", other.name, describe(error)
                    )
                    unusable[other.name] = "it cannot run on the executors."
        return shipped, unusable

    def _try_out(self, source: ModelSource, model: Model) -> None:
        """Raise any error of a reference now, before it stops the pass that the models share."""
        cloudpickle.dumps(model)
        if (pipeline := self.pipelines.get(id(source))) is not None:
            scored = pipeline.add_to(self.everything, self.targets, "vector").for_arrow()
            try:
                n_scored = scored.agg(F.count_if(F.size("vector") > 0)).first()[0]
            except Exception as error:
                raise spark_failure("Spark failed", error) from error
            _check_none_skipped(self.n_rows - n_scored)

    def _for_executors(self, source: ModelSource, prediction: Prediction, vector: str) -> Model:
        """Return the model as it is shipped. A Spark ML model will add the column ``vector``."""
        if id(source) in self.pipelines:
            return Model(None, vector, _without_rows(prediction))
        return Model(shippable(source), None, _without_rows(prediction))

    def _with_vector(self, rows: Rows, source: ModelSource, model: Model) -> Rows:
        """Add the model's probabilities to the rows, if it is a Spark ML model."""
        if model.vector is None:
            return rows
        return self.pipelines[id(source)].add_to(rows, self.targets, model.vector)

    def _predict_all(
        self,
        predicted: Sequence[tuple[ModelSource, Prepared]],
        references: dict[str, tuple[ModelSource, Model]],
        samples: list[Holdout],
        dates: list[Times],
        options: Options,
        mix: bool,
    ) -> tuple[Blocks, Sums]:
        """Run the models and references on every row in one pass, and return blocks and sums.

        With ``mix``, the rows are shuffled first, so that each block is a random sample, and no
        paired scores are summed. A table with groups is always shuffled, to bring each group
        together.
        """
        rows, models, first = self.everything, [], samples[0]
        size = int(np.clip(len(self.rows) // 2, 100, _BLOCK_ROWS))
        if mix or options.groups is not None:
            rows = rows.mixed(1 + self.n_rows // (size * _PARTITION_BLOCKS))
        for k, ((source, prepared), sample) in enumerate(zip(predicted, samples, strict=True)):
            model = self._for_executors(source, prepared.prediction, f"vector{k}")
            rows = self._with_vector(rows, source, model)
            examples = tuple(reference.take(slice(0)) for reference in sample.references)
            settled = (sample.class_order(), sample.rare_classes, examples)
            models.append(TestedModel(model, source.label, *settled))
        for source, model in references.values():
            rows = self._with_vector(rows, source, model)
        reading = predicted[0][1].prediction.reading
        step = Predict(
            names=rows.names,
            targets=self.targets,
            models=models,
            named_references={name: model for name, (_, model) in references.items()},
            classes=reading.classes if reading.is_partial else first.classes,
            features=list(dict.fromkeys(n for s in samples for n in s.features.source.columns)),
            narrow=_read_as_float32(first) if isinstance(options.distinguisher, str) else [],
            options=options.without_references(),
            class_weights=first.weights.by_class if first.weights else None,
            segmenter=first.segmenter,
            timeline=first.timeline,
            dates=[(date.clock, np.unique(date.values)) for date in dates if date.clock],
            heavy_weight=heavy_weight(read_weights(self.rows, options)),
            is_paired=not mix and first.proba is not None and not reading.is_partial,
        )
        return Blocks(rows.for_arrow(), partial(regrouped, size), self.caches).map(step)

    def _plain(self, enriched: Holdout, options: Options) -> Holdout:
        """Return the simple random sample in ``enriched``, without rare classes' extra rows."""
        if self.keys[IS_PLAIN].all():
            return enriched
        kept, source = np.flatnonzero(self._keys(enriched, IS_PLAIN)), enriched.features.source
        check_enough(len(kept), options.n_folds)
        plain, weights = enriched.take(kept), None
        given = read_weights(self.rows.iloc[enriched.rows], options)
        if given is not None and np.ptp(given):
            weights = Weights.of(given, enriched.labels, len(enriched.classes)).take(kept)
        features = replace(
            plain.features, source=source.iloc[kept], source_rows=np.arange(len(kept))
        )
        return replace(plain, features=features, weights=weights)

    def _as_on_executors(self, sample: Holdout, options: Options) -> Holdout:
        """Return the sample with the label draws and the use of weights that blocks will have."""
        drawn = drawn_labels(sample.distribution(), self._keys(sample, ROW), sample.class_order())
        sample = replace(sample, synthetic=drawn)
        if options.sample_weights is not None and sample.weights is None:
            column = F.col(self.everything.column(options.sample_weights)).cast("double")
            positive = self.everything.table.where(column > 0)
            low, high = positive.agg(F.min(column), F.max(column)).first()
            if low != high:  # the weights differ only on rows that the sample missed
                even = Weights.of(np.ones(sample.n_rows), sample.labels, len(sample.classes))
                return replace(sample, weights=even)
        return sample

    def _keys(self, sample: Holdout, name: str) -> np.ndarray:
        """Return one column of ``keys``, for the rows of ``sample``."""
        return self.keys[name].to_numpy()[sample.rows]

    def _with_key(self, source: ModelSource, options: Options, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the table to give a model, with the key column if the model may take it.

        A model that counts its columns but does not name them was not trained on the key.
        """
        if self.key is None or source.model is None:
            return rows
        n_columns = source.model.caller(options).recorded()[1]
        if n_columns and self.key not in source.model.named_columns(options)[0]:
            return rows
        return self.whole.drop(columns=[self.targets])


def _without_rows(prediction: Prediction) -> Prediction:
    """Return the prediction without its rows, so that it is small enough to ship."""
    output = prediction.output
    output = replace(output, values=output.values[:0], returned_labels=None, beside=None)
    proba, options = prediction.proba[:0], prediction.options.without_references()
    return replace(prediction, output=output, proba=proba, options=options, inputs=None)


def _with_search_noted(sample: Holdout) -> Holdout:
    """Add to any violation about training rows that only the sample was searched."""
    overlaps = [violation for violation in sample.violations if violation.kind == TRAINING_ROWS]
    note = f"Of this Spark table, only a sample of {sample.n_rows:,} rows was searched."
    changed = {str(v): replace(v, cause=f"{v.cause} {note}") for v in overlaps}
    return replace(
        sample,
        warnings=tuple(str(changed.get(text, text)) for text in sample.warnings),
        violations=tuple(changed.get(str(v), v) for v in sample.violations),
    )


def _read_as_float32(sample: Holdout) -> list[Any]:
    """Return the float64 columns that the encoder reads only as float32, without a shift."""
    encoder, table = sample.features.encoder, sample.features.source
    assert encoder is not None
    as_they_are = set(encoder.number_positions[encoder.origins == 0].tolist())
    positions = sorted(as_they_are - {vocabulary.position for vocabulary in encoder.vocabularies})
    return [table.columns[j] for j in positions if table.dtypes.iloc[j] == np.float64]


def _sample_rows(width: int) -> int:
    """Return how many rows the driver samples, if each holds about ``width`` numbers."""
    return min(max(_SAMPLE_CELLS // width, _FEWEST_ROWS), SAMPLE_ROWS)


def _check_none_skipped(count: int) -> None:
    if count > 0:
        raise GofError(
            f'The pipeline skipped {count:,} rows, as a stage with handleInvalid="skip" does. '
            "Filter those rows out first, so that it is clear which rows are tested."
        )


def _record(data: Any, targets: str, given: Dataset | None) -> Dataset:
    """Return the dataset to log for the table, without MLflow's profile.

    The profile counts rows through an RDD, and leaves that job running.
    """
    datasets: Any = mlflow.data
    full = given or datasets.from_spark(data, targets=targets)
    return MetaDataset(full.source, full.name, full.digest)  # type: ignore[abstract]

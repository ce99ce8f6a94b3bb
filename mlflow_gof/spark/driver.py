"""The driver's part: plan the passes, fit on a bounded sample, and log the result."""

from __future__ import annotations

import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mlflow
import numpy as np
import pyarrow as pa
from mlflow.models import EvaluationResult
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from ..config import Options
from ..distinguishers.choice import choose_procedure
from ..distinguishers.protocol import Scorer
from ..errors import GofError
from ..fitting import fit_on, run_fits, score_rows
from ..gof import FoldReadouts, assemble_result
from ..inputs import doubts
from ..inputs.features import Encoder, require_columns
from ..inputs.holdout import Holdout, build_holdout, feature_names, options_for_table
from ..inputs.labels import Labels
from ..inputs.limits import check_enough
from ..inputs.models import Predictor
from ..inputs.outputs import Output
from ..inputs.probabilities import Reading
from ..inputs.tables import predictions_for, require_prediction_columns
from ..registry.jobs import job_run
from ..registry.sources import Source
from ..result import GofResult
from ..stats.bins import N_LEVELS, bin_edges
from ..stats.sampling import stream
from ..tracking import keeping, log_result
from . import workers
from .models import PROBABILITY, SparkModel, spark_failure, with_probabilities
from .rank_sums import check_fold_size, rank_sums
from .shipping import shipped
from .tables import LabelCounts, check_columns, keyed, sample_of
from .workers import ERROR, FOLD, HALF, LABEL, PROBA, ROW, UNIT, frame_of, matrix, vector

_PROBE_ROWS = 1000
_SAMPLE_ROWS = 125_000
_SAMPLE_CELLS = 20_000_000
_BOOKKEEPING = [ROW, UNIT, FOLD, HALF]
_PREDICTED = pa.schema([(LABEL, pa.int64()), (PROBA, pa.list_(pa.float64()))])
_SCORED = pa.schema(
    [
        (workers.SYNTHETIC, pa.int64()),
        (workers.CROSS_LEVELS, pa.list_(pa.int32())),
        (workers.SPLIT_LEVELS, pa.list_(pa.int32())),
    ]
)


def evaluate_and_log(
    model: Any, data: Any, targets: str, key: str | None, options: Options
) -> EvaluationResult:
    check_columns(data, targets, key, options)
    source = Source.resolve(model)
    loaded = SparkModel.load(source)
    try:
        with ExitStack() as caches:
            predicted = _predict(loaded, data, targets, key, options, caches)
            result = _test(predicted, options, caches)
    except Exception as error:
        if isinstance(error, PySparkException) or type(error).__module__.startswith("py4j"):
            raise spark_failure("Spark failed", error) from error
        raise
    with keeping(result):
        datasets: Any = mlflow.data
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset = datasets.from_spark(data, targets=targets)
        with job_run("gof evaluate", None, dataset, source.tags, reuse_active=True) as run:
            return log_result(result, replace(run, model_id=loaded.model_id))


@dataclass(frozen=True)
class _Predicted:
    table: Any  # features, bookkeeping, labels and probabilities
    features: dict[str, str]
    reading: Reading
    n_rows: int
    n_dropped: int
    sample_rows: int


def _predict(
    model: SparkModel, data: Any, targets: str, key: str | None, options: Options, caches: ExitStack
) -> _Predicted:
    classes, given = None, data
    if model.pipeline is not None:
        data, classes = with_probabilities(model.pipeline, data, targets)
        options = replace(options, predictions=PROBABILITY, probability_columns=None, output="auto")
    table_options = options_for_table(options, has_model=model.local is not None)
    table, names = keyed(data, targets, key, options, derived=PROBABILITY)
    chosen = feature_names([name for name in names.values() if name != key], table_options)
    features = {
        column: name for wanted in chosen for column, name in names.items() if name == wanted
    }
    inputs = names
    if model.local is not None:
        predictor = Predictor.of(model.local, options)
        if predictor.method.n_columns and key not in predictor.named_columns()[0]:
            inputs = {column: name for column, name in names.items() if name != key}
    else:
        require_prediction_columns(list(names.values()), options)
        wanted = options.probability_columns or [options.predictions]
        require_columns(list(names.values()), wanted, "the predictions")
        inputs = {column: name for column, name in names.items() if name in wanted}

    table = _cached(table, caches)
    counts = LabelCounts.of(table)
    n_rows = sum(counts.counts)
    check_enough(n_rows, options.n_folds)
    if model.pipeline is not None and (n_skipped := given.count() - n_rows):
        raise GofError(
            f'The pipeline skipped {n_skipped:,} rows, as a stage with handleInvalid="skip" does. '
            "Filter those rows out first, so that it is clear which rows are tested."
        )
    probe = sample_of(table, n_rows, _PROBE_ROWS)
    example = predictions_for(model.local, frame_of(probe, inputs), options)
    if model.pipeline is not None:
        example = replace(example, classes=classes, are_probabilities=True, trained_on_indices=True)
    reading = Reading.infer(example, counts.labels.present, table_options)
    n_dropped = counts.n_bad(reading.classes, options)
    check_enough(n_rows - n_dropped, options.n_folds)

    width = (
        len(reading.classes)
        + Encoder.fit(frame_of(probe, features))(frame_of(probe, features)).n_columns
    )
    step = workers.Predict(
        model.shippable, inputs, options, reading, replace(example, values=example.values[:0])
    )
    table = _extended(table, step, [*features, *_BOOKKEEPING], _PREDICTED, caches)
    sample_rows = int(np.clip(_SAMPLE_CELLS // width, _PROBE_ROWS, _SAMPLE_ROWS))
    return _Predicted(
        table.where(F.col(LABEL) >= 0),
        features,
        reading,
        n_rows - n_dropped,
        n_dropped,
        sample_rows,
    )


def _test(predicted: _Predicted, options: Options, caches: ExitStack) -> GofResult:
    sample = sample_of(predicted.table, predicted.n_rows, predicted.sample_rows)
    holdout = _sample_holdout(sample, predicted, options)
    procedure = choose_procedure(options.distinguisher, holdout)
    held_out = [
        *(vector(sample, FOLD) == k for k in range(options.n_folds)),
        vector(sample, HALF) == 1,
    ]
    check_fold_size(min(min(int(mask.sum()), int((~mask).sum())) for mask in held_out))

    def fit(index: int) -> tuple[Scorer, np.ndarray]:
        rng = stream(options.seed, "fits", index)
        scorer = fit_on(procedure, holdout, np.flatnonzero(~held_out[index]), rng)
        rows = holdout.take(np.flatnonzero(held_out[index]))
        return scorer, bin_edges(score_rows(scorer, rows), rows.proba)

    fits = run_fits(
        [partial(fit, k) for k in range(len(held_out))], procedure.thread_safe, options.n_jobs
    )
    encoder = Encoder.fit(holdout.features.source)
    used = {k: name for k, name in predicted.features.items() if name in holdout.features.source}
    step = workers.Score(used, encoder, predicted.reading, holdout.class_order(), fits)
    scored = _extended(predicted.table, step, [*_BOOKKEEPING, LABEL, PROBA], _SCORED, caches)
    folds = rank_sums(scored, workers.Slots(options.n_folds, N_LEVELS), options.groups is not None)
    sampled, split, averaged = (
        folds[: options.n_folds],
        folds[options.n_folds],
        folds[options.n_folds + 1 :],
    )
    n_impossible = 0
    if holdout.proba is None:
        averaged = sampled
    else:
        n_impossible = scored.where(F.get(PROBA, F.col(LABEL).cast("int")) == 0).count()
    cross = [FoldReadouts(*pair) for pair in zip(sampled, averaged, strict=True)]
    return assemble_result(cross, split, holdout, options, n_impossible)


def _sample_holdout(sample: Any, predicted: _Predicted, options: Options) -> Holdout:
    reading, labels, proba = predicted.reading, vector(sample, LABEL), matrix(sample, PROBA)
    holdout = build_holdout(
        frame_of(sample, predicted.features),
        Labels(labels, reading.classes),
        Output(proba, classes=reading.classes, are_probabilities=True),
        Options(
            features=options.features,
            n_folds=options.n_folds,
            groups=None if options.groups is None else vector(sample, UNIT),
        ),
    )
    holdout = replace(
        holdout,
        proba=None if reading.kind == "sampled" else proba,
        synthetic=workers.synthetic_labels(sample, holdout.class_order()),
        n_dropped=predicted.n_dropped,
    )
    return holdout.with_warnings(
        [
            *doubts.about_dropped_rows(predicted.n_dropped),
            *doubts.about_class_order(reading, proba, labels),
        ]
    )


def _extended(table: Any, step: Any, kept: list[str], added: pa.Schema, caches: ExitStack) -> Any:
    """Run a step on the executors, once, and raise any error that it met."""
    schema = StructType([*(table.schema[name] for name in kept), *from_arrow_schema(added)])
    task = shipped(partial(workers.extend, step, kept, added))
    extended = _cached(table.mapInArrow(task, schema.add(ERROR, "string")), caches)
    message = extended.agg(F.min(ERROR)).first()[0]
    if message is not None:
        note = " (Rows are counted within one batch of the Spark table.)" * (" row" in message)
        raise GofError(message + note)
    return extended.drop(ERROR)


def _cached(table: Any, caches: ExitStack) -> Any:
    with suppress(PySparkException):  # serverless Spark cannot cache, and recomputes instead
        table = table.persist(StorageLevel.DISK_ONLY)
        caches.callback(table.unpersist)
    return table

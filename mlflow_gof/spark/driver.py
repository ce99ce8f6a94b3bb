"""The driver's part: plan the passes, fit on a bounded sample, and log the result."""

from __future__ import annotations

from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import mlflow
import numpy as np
import pyarrow as pa
from mlflow.data.meta_dataset import MetaDataset
from mlflow.models import EvaluationResult
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

from ..config import Options
from ..distinguishers.choice import choose_procedure
from ..distinguishers.protocol import Scorer
from ..engine.crossfit import Measured, unranked_sums
from ..engine.fitting import fit_on, run_fits, score_rows
from ..engine.testing import conclude
from ..holdout import doubts
from ..holdout.building import build_holdout
from ..holdout.features import Encoder
from ..holdout.holdout import Holdout
from ..holdout.labels import Labels
from ..holdout.outputs import Output
from ..mlflow_internals import autologging_paused
from ..result import GofResult
from ..stats.bins import N_LEVELS, bin_edges
from ..stats.sampling import stream
from ..tracking.results import keeping, log_result
from ..tracking.runs import job_run, with_inputs
from ..tracking.sources import Source
from . import workers
from .models import SparkModel, spark_failure
from .passes import extended_by
from .predicting import Predicted, predict
from .rank_sums import check_fold_size, rank_sums
from .tables import check_columns, sample_of
from .workers import FOLD, HALF, LABEL, PROBA, UNIT, frame_of, matrix, vector

_SCORED = pa.schema(
    [
        (workers.SYNTHETIC, pa.int64()),
        (workers.CROSS_LEVELS, pa.list_(pa.int32())),
        (workers.SPLIT_LEVELS, pa.list_(pa.int32())),
    ]
)


@autologging_paused()
def evaluate_and_log(
    model: Any, data: Any, targets: str, key: str | None, options: Options
) -> EvaluationResult:
    check_columns(data, targets, key, options)
    source = Source.resolve(model)
    loaded = SparkModel.load(source)
    try:
        with ExitStack() as caches:
            predicted = predict(loaded, data, targets, key, options, caches)
            result = _test(predicted, options, caches)
    except Exception as error:
        if isinstance(error, PySparkException) or type(error).__module__.startswith("py4j"):
            raise spark_failure("Spark failed", error) from error
        raise
    with keeping(result):
        dataset = _dataset_record(data, targets)
        active = mlflow.active_run()
        with (
            nullcontext(with_inputs(active, None, dataset))
            if active
            else job_run("gof evaluate", None, dataset, result.options, source.tags) as run
        ):
            return log_result(result, replace(run, model_id=loaded.model_id))


def _dataset_record(data: Any, targets: str) -> MetaDataset:
    """Without MLflow's profile, which counts rows through an RDD and leaves that job running."""
    datasets: Any = mlflow.data
    full = datasets.from_spark(data, targets=targets)
    return MetaDataset(full.source, full.name, full.digest)  # type: ignore[abstract]


def _test(predicted: Predicted, options: Options, caches: ExitStack) -> GofResult:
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
        return scorer, bin_edges(score_rows(scorer, rows).scores, rows.proba)

    fits = run_fits(
        [partial(fit, k) for k in range(len(held_out))], procedure.thread_safe, options.n_jobs
    )
    encoder = Encoder.fit(holdout.features.source)
    used = {k: name for k, name in predicted.features.items() if name in holdout.features.source}
    step = workers.Score(used, encoder, predicted.reading, holdout.class_order(), fits)
    scored = extended_by(
        predicted.table, step, [*workers.BOOKKEEPING, LABEL, PROBA], _SCORED, caches
    )
    folds = rank_sums(scored, workers.Slots(options.n_folds, N_LEVELS), options.groups is not None)
    sampled, (split, *averaged) = folds[: options.n_folds], folds[options.n_folds :]
    n_impossible = 0
    if holdout.proba is None:
        averaged = sampled
    else:
        n_impossible = scored.where(F.get(PROBA, F.col(LABEL).cast("int")) == 0).count()
    excess = unranked_sums(score_rows(fits[0][0], holdout), holdout)[0]
    measured = [
        Measured(*pair, excess, None)
        for pair in zip([*sampled, split], [*averaged, split], strict=True)
    ]
    totals = replace(holdout.totals(), n_impossible=n_impossible)
    share = predicted.n_rows / totals.n_rows
    totals = replace(
        totals,
        n_rows=predicted.n_rows,
        counts=totals.counts * share,
        independent_rows=totals.independent_rows * share,
    )
    return conclude(holdout, totals, lambda *_: measured, options, None)


def _sample_holdout(sample: Any, predicted: Predicted, options: Options) -> Holdout:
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

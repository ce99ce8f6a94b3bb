"""From the user's table to features, class numbers and checked probabilities."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from ..config import Options
from ..errors import GofError
from ..holdout.features import encode_features
from ..holdout.frames import require_columns
from ..holdout.limits import check_enough
from ..holdout.probabilities import Reading
from ..holdout.selection import feature_names, options_for_table
from ..models.predictor import Predictor
from ..models.tables import predictions_in, require_prediction_columns
from . import workers
from .models import PROBABILITY, SparkModel, with_probabilities
from .passes import cached, extended_by
from .tables import LabelCounts, keyed, sample_of
from .workers import LABEL, PROBA, frame_of

_PROBE_ROWS = 1000
_SAMPLE_ROWS = 125_000
_SAMPLE_CELLS = 20_000_000
_PREDICTED = pa.schema([(LABEL, pa.int64()), (PROBA, pa.list_(pa.float64()))])


@dataclass(frozen=True)
class Predicted:
    table: Any  # features, bookkeeping, labels and probabilities
    features: dict[str, str]
    reading: Reading
    n_rows: int
    n_dropped: int
    sample_rows: int


def predict(
    model: SparkModel, data: Any, targets: str, key: str | None, options: Options, caches: ExitStack
) -> Predicted:
    classes, given = None, data
    if model.pipeline is not None:
        data, classes = with_probabilities(model.pipeline, data, targets)
        options = replace(options, predictions=PROBABILITY, probability_columns=None, output="auto")
    table_options = options_for_table(options, has_model=model.local is not None)
    table, names = keyed(data, targets, key, options, derived=PROBABILITY)
    chosen = feature_names([name for name in names.values() if name != key], table_options, None)
    features = {
        column: name for wanted in chosen for column, name in names.items() if name == wanted
    }
    inputs = _model_inputs(model.local, names, key, options)

    table = cached(table, caches)
    counts = LabelCounts.of(table)
    n_rows = sum(counts.counts)
    check_enough(n_rows, options.n_folds)
    if model.pipeline is not None and (n_skipped := given.count() - n_rows):
        raise GofError(
            f'The pipeline skipped {n_skipped:,} rows, as a stage with handleInvalid="skip" does. '
            "Filter those rows out first, so that it is clear which rows are tested."
        )
    probe = sample_of(table, n_rows, _PROBE_ROWS)
    rows = frame_of(probe, inputs)
    example = (
        Predictor.of(model.local, options)(rows) if model.local else predictions_in(rows, options)
    )
    if model.pipeline is not None:
        example = replace(example, classes=classes, are_probabilities=True, trained_on_indices=True)
    reading = Reading.infer(example, counts.labels.present, table_options)
    n_dropped = counts.n_bad(reading.classes, options)
    check_enough(n_rows - n_dropped, options.n_folds)

    width = len(reading.classes) + encode_features(frame_of(probe, features)).n_columns
    step = workers.Predict(
        model.shippable, inputs, options, reading, replace(example, values=example.values[:0])
    )
    table = extended_by(table, step, [*features, *workers.BOOKKEEPING], _PREDICTED, caches)
    sample_rows = int(np.clip(_SAMPLE_CELLS // width, _PROBE_ROWS, _SAMPLE_ROWS))
    return Predicted(
        table.where(F.col(LABEL) >= 0),
        features,
        reading,
        n_rows - n_dropped,
        n_dropped,
        sample_rows,
    )


def _model_inputs(
    model: Any, names: dict[str, str], key: str | None, options: Options
) -> dict[str, str]:
    if model is None:
        require_prediction_columns(list(names.values()), options)
        wanted: list[Any] = options.probability_columns or [options.predictions]
        require_columns(list(names.values()), wanted, "the predictions")
        return {column: name for column, name in names.items() if name in wanted}
    predictor = Predictor.of(model, options)
    # A model that counts its columns but does not name them was not trained on the key.
    drops_key = predictor.record.n_columns and key not in predictor.named_columns()[0]
    return {column: name for column, name in names.items() if not (drops_key and name == key)}

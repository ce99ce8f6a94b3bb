"""On the executors: from the table's rows to blocks of labels and checked probabilities."""

from __future__ import annotations

import hashlib
import io
import os
import tempfile
import zipfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..core.synthetic_labels import draw_labels
from ..data.labels import Labels
from ..features.encoding import Encoder, encode_features
from ..holdout.aligned import AlignedRows
from ..holdout.cases import Cases
from ..holdout.dropped import Dropped
from ..holdout.holdout import Holdout, paired_scores_of
from ..holdout.prediction import Common, Prediction
from ..holdout.segments import Segmenter
from ..holdout.time.overdispersion import SumsByPeriod
from ..holdout.time.timeline import Timeline
from ..holdout.totals import Totals
from ..models import loading
from ..models.predicting import run_model
from ..outputs.forms import read_columns, read_output
from ..outputs.output import Output
from ..outputs.reading import Reading
from ..stats.scoring import PairedScores
from ..stats.units import Units
from ..stats.weights import Weights
from .dates import Dates
from .frames import CONTENT, ROW, UNIT, checksum, frame_of
from .levels import hashed_uniforms

DRAW, REAL_TIE, SYNTHETIC_TIE, FOLD, HALF, PART = range(6)  # what a row's random numbers are for

_unpacked: dict[str, loading.Model] = {}
# A memory cap on the models that one worker process keeps.
_MOST_LOADED = 8


@dataclass(frozen=True)
class Block:
    """Some rows, with every row of their groups. Its holdouts, one per model, lack features."""

    frame: pd.DataFrame
    keys: np.ndarray  # (rows,) hashes, which label draws follow
    units: np.ndarray  # (rows,) hashes, equal within a group, which folds follow
    holdouts: list[Holdout]

    def holdout(self, model: int, encoder: Encoder, columns: list[Any]) -> Holdout:
        return replace(self.holdouts[model], features=encoder(self.frame[columns]))


@dataclass(frozen=True)
class Sums:
    totals: list[Totals]
    paired: PairedScores | None
    dropped: list[Dropped]
    n_seen: int
    content: int  # the sum of the rows' hashes
    keys: int  # and of the kept rows' keys
    by_date: list[list[SumsByPeriod]] | None = None


@dataclass(frozen=True)
class ModelFiles:
    archive: bytes

    def unpacked(self) -> loading.Model:
        """Once per worker process. A model with no code of its own stays loaded there."""
        import mlflow

        name = hashlib.sha256(self.archive).hexdigest()
        if name not in _unpacked:
            scratch = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or None
            folder = tempfile.mkdtemp(dir=scratch)
            zipfile.ZipFile(io.BytesIO(self.archive)).extractall(folder)
            if len(_unpacked) >= _MOST_LOADED:
                _unpacked.clear()
            model = loading.Model(None, folder, mlflow.models.Model.load(folder))
            is_plain = not model.ships_code
            _unpacked[name] = loading.Model(mlflow.pyfunc.load_model(folder)) if is_plain else model
        return _unpacked[name]


@dataclass(frozen=True)
class Model:
    """How the driver got a model's output on its sample, and what that output meant."""

    model: Any  # its files, a function, or None
    vector: str | None  # the column that a Spark ML model added
    columns: list[Any]
    options: Options
    example: Output
    reading: Reading
    class_order: np.ndarray
    rare_classes: tuple[int, ...]

    def predict(self, rows: Any, frame: pd.DataFrame, labels: Labels) -> Prediction:
        if self.vector is not None:
            output = vector_output(rows, self.vector)
        elif self.model is None:
            output = read_columns(frame[self.columns], self.options)
        else:
            model = self.model.unpacked() if isinstance(self.model, ModelFiles) else self.model
            caller = model.caller(self.options, self.example.origin)
            output = run_model(caller, frame[self.columns], self.options, is_part=True)
        output = output.arranged(self.example.names, self.example.values.shape[1])
        return Prediction.of(output, labels, self.options, reading=self.reading)


@dataclass(frozen=True)
class Predict:
    """Builds a block's holdouts as ``build_holdout`` builds the sample's.

    The classes, columns, segments, periods and class weights are those that the driver settled on
    its sample. They are applied here, never estimated again, so that all blocks agree.
    """

    names: dict[str, str]
    targets: str
    models: list[Model]
    classes: list[Any]
    features: list[Any]
    narrow: list[Any]  # features that lose nothing as float32, which halves what is cached
    options: Options
    class_weights: np.ndarray | None
    segmenter: Segmenter | None
    timeline: Timeline | None
    dates: Dates
    is_paired: bool

    def __call__(self, rows: Any) -> tuple[Block | None, Sums]:
        frame = frame_of(rows, self.names)
        cases = Cases.of(frame, Labels.read(frame[self.targets]), self.options)
        if not self.options.drop_bad_labels:
            cases.require_among(self.classes)
        predictions = [model.predict(rows, frame, cases.labels) for model in self.models]
        common = replace(Common.of(predictions), classes=self.classes)
        alignments = [AlignedRows.of(cases, prediction, common) for prediction in predictions]
        first, dropped = alignments[0], [aligned.dropped for aligned in alignments]
        seen = (rows.num_rows, checksum(rows.column(CONTENT).to_numpy()))
        if not len(first.rows):
            return None, Sums([None] * len(alignments), None, dropped, *seen, 0)  # type: ignore[list-item]
        keys, units = (rows.column(name).to_numpy()[first.cases.origin] for name in (ROW, UNIT))
        dependence = self._units(first.cases.table, None if self.options.groups is None else units)
        segments = self.segmenter(first.cases.table) if self.segmenter else None
        holdouts = [
            replace(self._holdout(aligned, model, keys), units=dependence, segments=segments)
            for aligned, model in zip(alignments, self.models, strict=True)
        ]
        paired = paired_scores_of(holdouts) if self.is_paired else None
        totals, by_date = [h.totals() for h in holdouts], self.dates.sums(first.cases, holdouts)
        sums = Sums(totals, paired, dropped, *seen, checksum(keys), by_date)
        features = first.with_top_label(first.cases.table)[self.features]
        with np.errstate(over="ignore"):
            features = features.astype(dict.fromkeys(self.narrow, np.float32))
        return Block(features, keys, units, holdouts), sums

    def _units(self, table: pd.DataFrame, groups: np.ndarray | None) -> Units:
        if self.timeline is None or (clock := self.timeline.clock) is None:
            return Units(groups)
        return self.timeline.units(clock.read(table[clock.column]), groups)

    def _holdout(self, aligned: AlignedRows, model: Model, keys: np.ndarray) -> Holdout:
        no_features = encode_features(np.zeros((len(keys), 0)))
        bare = aligned.holdout(no_features, depth=len(model.class_order) - 1)
        drawn = drawn_labels(bare.distribution(), keys, model.class_order)
        small = np.int16 if len(self.classes) < 2**15 else np.intp
        bare = replace(
            bare,
            labels=bare.labels.astype(small),
            synthetic=drawn.astype(small),
            rows=bare.rows[:0],
            rare_classes=model.rare_classes,
        )
        own, by_class = aligned.cases.weights, self.class_weights
        if own is not None and by_class is not None:
            return replace(bare, weights=Weights(own, by_class, own / by_class[bare.labels]))
        return bare


def vector_output(rows: Any, column: str) -> Output:
    vectors = rows.column(column).combine_chunks()
    values = vectors.flatten().to_numpy().reshape(len(vectors), -1)
    return replace(read_output(values, len(vectors), Options()), are_probabilities=True)


def drawn_labels(proba: np.ndarray, keys: np.ndarray, class_order: np.ndarray) -> np.ndarray:
    """A (rows,) label from (rows, classes) probabilities, fixed by each row's key."""
    return draw_labels(proba, hashed_uniforms(keys, DRAW), class_order)


def dealt(units: np.ndarray, purpose: int, count: int) -> np.ndarray:
    """The fold, half or part, from 0 to ``count - 1``, of each of the (rows,) unit keys."""
    return (hashed_uniforms(units, purpose) * count).astype(np.intp)

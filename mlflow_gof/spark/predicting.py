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
from ..holdout import ranked
from ..holdout.building import bad_labels_in, in_classes, with_top_label
from ..holdout.features import Encoder, encode_features
from ..holdout.holdout import Holdout
from ..holdout.labels import Labels
from ..holdout.outputs import Output, read_columns, read_output
from ..holdout.probabilities import Reading
from ..holdout.rows import read_groups, read_weights
from ..holdout.segments import Segmenter
from ..models.predictor import Predictor
from ..stats.bins import hashed_uniforms
from ..stats.sampling import draw_labels
from ..stats.scoring import Contest
from ..stats.totals import Totals
from ..stats.weights import Weights
from .frames import ROW, UNIT, frame_of

DRAW, REAL_TIE, SYNTHETIC_TIE, FOLD, HALF, PART = range(6)  # what a row's random numbers are for

_loaded_models: dict[str, Any] = {}
_MOST_LOADED = 8


@dataclass(frozen=True)
class Block:
    """Some rows, with every row of their groups. Its holdouts, one per model, lack features."""

    frame: pd.DataFrame
    keys: np.ndarray
    units: np.ndarray
    holdouts: list[Holdout]

    def holdout(self, model: int, encoder: Encoder, columns: list[Any]) -> Holdout:
        return replace(self.holdouts[model], features=encoder(self.frame[columns]))


@dataclass(frozen=True)
class Sums:
    totals: list[Totals]
    contest: Contest | None
    n_dropped: int
    n_seen: int


@dataclass(frozen=True)
class ModelFiles:
    archive: bytes

    def load(self) -> Any:
        """Once per worker process."""
        import mlflow

        name = hashlib.sha256(self.archive).hexdigest()
        if name not in _loaded_models:
            scratch = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or None
            folder = tempfile.mkdtemp(dir=scratch)
            zipfile.ZipFile(io.BytesIO(self.archive)).extractall(folder)
            if len(_loaded_models) >= _MOST_LOADED:
                _loaded_models.clear()
            _loaded_models[name] = mlflow.pyfunc.load_model(folder)
        return _loaded_models[name]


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

    def output(self, rows: Any, frame: pd.DataFrame) -> Output:
        if self.vector is not None:
            return vector_output(rows, self.vector)
        if self.model is None:
            output = read_columns(frame[self.columns], self.options)
        else:
            model = self.model.load() if isinstance(self.model, ModelFiles) else self.model
            output = Predictor.of(model, self.options, self.example.origin)(frame[self.columns])
        return output.arranged(self.example.names, self.example.values.shape[1])


@dataclass(frozen=True)
class Predict:
    names: dict[str, str]
    targets: str
    models: list[Model]
    classes: list[Any]
    features: list[Any]
    narrow: list[Any]  # features that lose nothing as float32, which halves what is cached
    options: Options
    class_weights: np.ndarray | None
    segmenter: Segmenter | None
    is_contest: bool

    def __call__(self, rows: Any) -> tuple[Block | None, Sums]:
        frame, options = frame_of(rows, self.names), self.options
        labels = Labels.read(frame[self.targets])
        codes = labels.encode(self.classes)
        if codes.min() < 0 and not options.drop_bad_labels:
            raise bad_labels_in(labels, codes, self.classes)
        read_groups(frame, options, len(frame))
        weights = read_weights(frame, options, len(frame))
        outputs = [model.output(rows, frame) for model in self.models]
        probas = [
            model.reading.probabilities(output, model.options.drop_bad_labels)
            for model, output in zip(self.models, outputs, strict=True)
        ]
        is_kept = np.all([codes >= 0, *(~np.isnan(proba[:, 0]) for proba in probas)], axis=0)
        n_dropped = len(frame) - int(is_kept.sum())
        kept = np.flatnonzero(is_kept if weights is None else is_kept & (weights > 0))
        if not len(kept):
            return None, Sums([None] * len(probas), None, n_dropped, rows.num_rows)  # type: ignore[list-item]
        frame, codes = frame.iloc[kept], codes[kept]
        keys = rows.column(ROW).to_numpy()[kept]
        units = keys if options.groups is None else rows.column(UNIT).to_numpy()[kept]
        small = np.int16 if len(self.classes) < 2**15 else np.intp
        segments = self.segmenter(frame) if self.segmenter else None
        holdouts = []
        for model, output, proba in zip(self.models, outputs, probas, strict=True):
            proba, own = in_classes(proba[kept], model.reading.classes, self.classes), codes
            classes = self.classes
            if model.reading.is_partial:
                ranks = model.reading.ranks(output)[kept]
                frame = with_top_label(frame, ranks, classes)
                proba, own, classes = ranked.by_rank(
                    proba, ranks, codes, len(model.class_order) - 1
                )
            holdouts.append(
                Holdout(
                    encode_features(np.zeros((len(kept), 0))),
                    own.astype(small),
                    None if model.reading.kind == "sampled" else proba,
                    drawn_labels(proba, keys, model.class_order).astype(small),
                    classes,
                    None if options.groups is None else units,
                    weights=self._weights(weights, kept, own),
                    segments=segments,
                )
            )
        first, stated = holdouts[0], [holdout.distribution() for holdout in holdouts]
        contest = (
            Contest.of(stated, codes, first.groups, first.weights) if self.is_contest else None
        )
        sums = Sums([holdout.totals() for holdout in holdouts], contest, n_dropped, rows.num_rows)
        with np.errstate(over="ignore"):
            features = frame[self.features].astype(dict.fromkeys(self.narrow, np.float32))
        return Block(features, keys, units, holdouts), sums

    def _weights(self, weights: Any, kept: np.ndarray, labels: np.ndarray) -> Weights | None:
        by_class = self.class_weights
        return (
            None
            if by_class is None
            else Weights(weights[kept], by_class, weights[kept] / by_class[labels])
        )


def vector_output(rows: Any, column: str) -> Output:
    vectors = rows.column(column).combine_chunks()
    values = vectors.flatten().to_numpy().reshape(len(vectors), -1)
    return replace(read_output(values, len(vectors), Options()), are_probabilities=True)


def drawn_labels(proba: np.ndarray, keys: np.ndarray, class_order: np.ndarray) -> np.ndarray:
    return draw_labels(proba, hashed_uniforms(keys, DRAW), class_order)


def dealt(units: np.ndarray, purpose: int, count: int) -> np.ndarray:
    """Each unit's fold, half or part."""
    return (hashed_uniforms(units, purpose) * count).astype(np.intp)

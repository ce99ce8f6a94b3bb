"""On the executors: from the table's rows to blocks of labels and checked probabilities."""

from __future__ import annotations

import hashlib
import io
import os
import tempfile
import zipfile
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..core.synthetic_labels import draw_labels
from ..data.labels import Labels
from ..holdout.aligned import dropped_rows, holdout_of, usable_rows, with_top_label
from ..holdout.cases import Cases
from ..holdout.dropped import Dropped
from ..holdout.holdout import Holdout, paired_scores_of
from ..holdout.prediction import Common, Prediction
from ..holdout.references import Reference
from ..holdout.segments import Segmenter
from ..holdout.time.clocks import Clock
from ..holdout.time.overdispersion import SumsByPeriod
from ..holdout.time.timeline import Timeline, Times, by_time
from ..holdout.totals import Totals, event_residuals
from ..models import loading
from ..models.predicting import run_model
from ..outputs.forms import read_columns, read_output
from ..outputs.output import Output
from ..stats.scoring import PairedScores
from ..stats.weights import Weights
from .frames import CONTENT, ROW, UNIT, checksum, frame_of
from .levels import hashed_uniforms
from .references import TestedInputs, references_on_block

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

    def holdout(self, model: int, inputs: TestedInputs) -> Holdout:
        """Return one model's holdout, with the features and references that are being tested."""
        return inputs.given_to(self.holdouts[model], self.frame)


@dataclass(frozen=True)
class Sums:
    """What the pass of predictions adds up over blocks. Totals and dropped rows are by model."""

    totals: list[Totals]
    paired: PairedScores | None
    dropped: list[Dropped]
    n_seen: int
    content: int  # the sum of the rows' hashes
    keys: int  # and of the kept rows' keys
    by_date: list[list[SumsByPeriod]] | None = None
    gaps: dict[str, int] = field(default_factory=dict)  # the rows that each named reference missed


@dataclass(frozen=True)
class ModelFiles:
    """A logged model's files, zipped for the executors."""

    archive: bytes

    def unpacked(self) -> loading.Model:
        """Return the model, which is unpacked once per worker process.

        A model with no code of its own stays loaded there.
        """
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
    example: Prediction  # with no rows

    def predict(self, rows: Any, frame: pd.DataFrame, labels: Labels) -> Prediction:
        """Predict a block as the driver did its sample. ``frame`` is ``rows`` in pandas."""
        example, columns, options = self.example.output, self.example.columns, self.example.options
        if self.vector is not None:
            output = vector_output(rows, self.vector)
        elif self.model is None:
            output = read_columns(frame[columns], options)
        else:
            model = self.model.unpacked() if isinstance(self.model, ModelFiles) else self.model
            caller = model.caller(options, example.origin)
            output = run_model(caller, frame[columns], options, is_part=True)
        output = output.arranged(example.names, example.values.shape[1])
        return Prediction.of(output, labels, options, reading=self.example.reading)

    def predict_if_able(self, rows: Any, frame: pd.DataFrame, labels: Labels) -> Prediction | None:
        """Return None on any failure, since no test fails for want of a reference."""
        try:
            return self.predict(rows, frame, labels)
        except Exception:
            return None


@dataclass(frozen=True)
class TestedModel:
    """A model, and what its sample settled."""

    model: Model
    name: str  # under which it may be a reference for the job's other models
    class_order: np.ndarray
    rare_classes: tuple[int, ...]
    references: tuple[Reference, ...]  # with no rows


@dataclass(frozen=True)
class Predict:
    """The step that runs the models on a block, and makes a holdout of its rows for each.

    It calls ``holdout_of``, as a table in memory does. The classes, columns, segments, periods and
    class weights are those that the driver settled on its sample. They are applied here, never
    estimated again, so that all blocks agree.
    """

    names: dict[str, str]
    targets: str
    models: list[TestedModel]
    named_references: dict[str, Model]
    classes: list[Any]
    features: list[Any]
    narrow: list[Any]  # features that lose nothing as float32, which halves what is cached
    options: Options
    class_weights: np.ndarray | None
    segmenter: Segmenter | None
    timeline: Timeline | None
    # Each column that may be the time, with the sample's distinct values. The sample is too small
    # to show faint period effects, so the residuals of every row are summed by these.
    dates: list[tuple[Clock, np.ndarray]]
    heavy_weight: float
    is_paired: bool

    def __call__(self, rows: Any) -> tuple[Block | None, Sums]:
        """Return the block of an Arrow table, or ``None`` if no row is usable, and its sums."""
        frame = frame_of(rows, self.names)
        cases = Cases.of(frame, Labels.read(frame[self.targets]), self.options)
        if not self.options.drop_bad_labels:
            cases.require_among(self.classes)
        predictions = [tested.model.predict(rows, frame, cases.labels) for tested in self.models]
        common = replace(Common.of(predictions), classes=self.classes)
        dropped = [dropped_rows(cases, prediction, common) for prediction in predictions]
        seen = (rows.num_rows, checksum(rows.column(CONTENT).to_numpy()))
        cases = cases.take(usable_rows(cases, common))
        if not len(cases.origin):
            return None, Sums([None] * len(dropped), None, dropped, *seen, 0)  # type: ignore[list-item]
        keys, units = (rows.column(name).to_numpy()[cases.origin] for name in (ROW, UNIT))
        if cases.groups is not None:
            cases = replace(cases, groups=units)
        if self.timeline and (clock := self.timeline.clock):
            cases = replace(cases, times=Times(clock.read(cases.table[clock.column])))
        named = {
            name: model.predict_if_able(rows, frame, cases.labels)
            for name, model in self.named_references.items()
        }
        gaps = {
            name: len(keys) if other is None else int((~other.is_covered[cases.origin]).sum())
            for name, other in named.items()
        }
        others = {m.name: p for m, p in zip(self.models, predictions, strict=True)} | named
        holdouts = [
            self._holdout(cases, prediction, model, keys, others)
            for prediction, model in zip(predictions, self.models, strict=True)
        ]
        paired = paired_scores_of(holdouts) if self.is_paired else None
        totals, by_date = [h.totals() for h in holdouts], self._by_date(cases, holdouts)
        sums = Sums(totals, paired, dropped, *seen, checksum(keys), by_date, gaps)
        features = with_top_label(cases.table, cases, predictions[0], self.classes)[self.features]
        with np.errstate(over="ignore"):
            features = features.astype(dict.fromkeys(self.narrow, np.float32))
        return Block(features, keys, units, holdouts), sums

    def _holdout(
        self,
        cases: Cases,
        prediction: Prediction,
        model: TestedModel,
        keys: np.ndarray,
        others: dict[str, Prediction | None],
    ) -> Holdout:
        """Return one model's holdout of a block, with its drawn labels, weights and references."""
        depth = len(model.class_order) - 1
        holdout = holdout_of(cases, prediction, self.classes, self.timeline, self.segmenter, depth)
        weights, by_class = None, self.class_weights
        if cases.weights is not None and by_class is not None:
            weights = Weights(cases.weights, by_class, cases.weights / by_class[holdout.labels])
        dtype = np.int16 if len(self.classes) < 2**15 else np.intp
        return replace(
            holdout,
            labels=holdout.labels.astype(dtype),
            synthetic=drawn_labels(holdout.distribution(), keys, model.class_order).astype(dtype),
            weights=weights,
            rows=holdout.rows[:0],
            rare_classes=model.rare_classes,
            references=references_on_block(model.references, holdout, cases.table, others),
        )

    def _by_date(self, cases: Cases, holdouts: list[Holdout]) -> list[list[SumsByPeriod]]:
        """Return the residuals' sums by period, for each column that may be the time."""
        if not self.dates:
            return []
        residuals = np.hstack([event_residuals(h.labels, h.distribution()) for h in holdouts])
        known = (residuals, cases.groups, cases.weights)
        return [
            by_time(clock.read(cases.table[clock.column]), *known, starts, self.heavy_weight)
            for clock, starts in self.dates
        ]


def vector_output(rows: Any, column: str) -> Output:
    """Return an Arrow column of Spark ML's probability vectors as a model's output."""
    vectors = rows.column(column).combine_chunks()
    values = vectors.flatten().to_numpy().reshape(len(vectors), -1)
    return replace(read_output(values, len(vectors), Options()), are_probabilities=True)


def drawn_labels(proba: np.ndarray, keys: np.ndarray, class_order: np.ndarray) -> np.ndarray:
    """Draw (rows,) labels from (rows, classes) probabilities, each fixed by its row's key."""
    return draw_labels(proba, hashed_uniforms(keys, DRAW), class_order)


def dealt(units: np.ndarray, purpose: int, count: int) -> np.ndarray:
    """Return the fold, half or part, from 0 to ``count - 1``, of each of the (rows,) unit keys."""
    return (hashed_uniforms(units, purpose) * count).astype(np.intp)

"""What executors do with Arrow batches. Their statistics are those of ``stats.ranks``."""

from __future__ import annotations

import hashlib
import io
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..config import Options
from ..distinguishers.protocol import Scorer
from ..engine.fitting import score_rows
from ..errors import GofError
from ..holdout.features import Encoder
from ..holdout.holdout import Holdout
from ..holdout.labels import Labels
from ..holdout.outputs import Output
from ..holdout.probabilities import Reading
from ..models.predictor import Predictor
from ..models.tables import predictions_in
from ..stats.bins import TIE_LEVELS, hashed_uniforms, to_levels, with_ties_broken
from ..stats.ranks import Histogram, Ranked, pick
from ..stats.sampling import draw_labels

# The user's columns are renamed c0, c1, ..., so these names never clash with them.
ROW, UNIT, FOLD, HALF, ERROR = "row", "unit", "fold", "half", "error"
TARGET, LABEL, PROBA, SYNTHETIC = "target", "label", "proba", "synthetic"
CROSS_LEVELS, SPLIT_LEVELS = "cross_levels", "split_levels"
BOOKKEEPING = [ROW, UNIT, FOLD, HALF]
_DRAW, _REAL_TIE, _SYNTHETIC_TIE = range(3)

_loaded_models: dict[str, Any] = {}


@dataclass(frozen=True)
class ModelFiles:
    archive: bytes

    def load(self) -> Any:
        """Once per worker process."""
        import mlflow

        name = hashlib.sha256(self.archive).hexdigest()
        if name not in _loaded_models:
            folder = tempfile.mkdtemp(
                dir=os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or None
            )
            zipfile.ZipFile(io.BytesIO(self.archive)).extractall(folder)
            _loaded_models.clear()
            _loaded_models[name] = mlflow.pyfunc.load_model(folder)
        return _loaded_models[name]


def frame_of(batch: Any, names: dict[str, str]) -> pd.DataFrame:
    """The given columns, under the user's names."""
    frame = (
        batch.select(list(names)).to_pandas()
        if names
        else pd.DataFrame(index=range(batch.num_rows))
    )
    return frame.rename(columns=names)


def vector(batch: Any, name: str) -> np.ndarray:
    return np.asarray(batch.column(name))


def matrix(batch: Any, name: str) -> np.ndarray:
    column = batch.column(name)
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return np.asarray(column.flatten()).reshape(batch.num_rows, -1)


def extend(
    step: Callable[[Any], list[np.ndarray]],
    kept: list[str],
    added: pa.Schema,
    batches: Iterator[Any],
) -> Iterator[Any]:
    """Add a step's columns. Bad input becomes a message in ERROR, not a failed Spark job."""
    message = None
    for batch in batches:
        if batch.num_rows == 0:
            continue
        columns = [pa.nulls(batch.num_rows, field.type) for field in added]
        try:
            if message is None:
                columns = [_to_arrow(v, f.type) for v, f in zip(step(batch), added, strict=True)]
        except GofError as error:
            message = str(error)
        errors = pa.repeat(pa.scalar(message, pa.string()), batch.num_rows)
        arrays = [*(batch.column(name) for name in kept), *columns, errors]
        yield pa.RecordBatch.from_arrays(arrays, [*kept, *added.names, ERROR])


@dataclass(frozen=True)
class Predict:
    model: Any  # its files, a function, or None
    names: dict[str, str]
    options: Options
    reading: Reading
    example: Output

    def __call__(self, batch: Any) -> list[np.ndarray]:
        model = self.model.load() if isinstance(self.model, ModelFiles) else self.model
        rows = frame_of(batch, self.names)
        output = (
            Predictor.of(model, self.options, self.example.origin)(rows)
            if model
            else predictions_in(rows, self.options)
        )
        output = output.arranged(self.example.names, self.example.values.shape[1])
        labels = Labels.read(batch.column(TARGET).to_pandas()).encode(self.reading.classes)
        return [labels, self.reading.probabilities(output)]


@dataclass(frozen=True)
class Score:
    """Each row's levels under the distinguisher of its fold, and under the split's."""

    names: dict[str, str]
    encoder: Encoder
    reading: Reading
    class_order: np.ndarray
    fits: list[tuple[Scorer, np.ndarray]]  # with the edges of their bins; the split's is last

    def __call__(self, batch: Any) -> list[np.ndarray]:
        proba, folds = matrix(batch, PROBA), vector(batch, FOLD)
        rows = Holdout(
            self.encoder(frame_of(batch, self.names)),
            vector(batch, LABEL),
            None if self.reading.kind == "sampled" else proba,
            synthetic_labels(batch, self.class_order),
            self.reading.classes,
        )
        cross, split = np.zeros((2, *proba.shape), np.int32)
        for index, (scorer, edges) in enumerate(self.fits):
            is_split = index == len(self.fits) - 1
            own = np.flatnonzero(vector(batch, HALF) == 1 if is_split else folds == index)
            if len(own):
                levels = to_levels(score_rows(scorer, rows.take(own)).scores, edges)
                (split if is_split else cross)[own] = levels
        return [rows.synthetic, cross, split]


def synthetic_labels(batch: Any, class_order: np.ndarray) -> np.ndarray:
    return draw_labels(
        matrix(batch, PROBA), hashed_uniforms(vector(batch, ROW), _DRAW), class_order
    )


@dataclass(frozen=True)
class Slots:
    """The rank sums to keep: K sampled folds, the split, then K averaged folds."""

    n_folds: int
    n_levels: int

    @property
    def sizes(self) -> list[int]:
        return [self.n_levels * TIE_LEVELS] * (self.n_folds + 1) + [self.n_levels] * self.n_folds

    def rank(self, batch: Any) -> Iterator[tuple[int, np.ndarray, Ranked]]:
        """For each slot with rows in this batch: its number, those rows, and their levels."""
        labels, synthetic, folds = (vector(batch, name) for name in (LABEL, SYNTHETIC, FOLD))
        ties = [hashed_uniforms(vector(batch, ROW), k) for k in (_REAL_TIE, _SYNTHETIC_TIE)]
        proba, cross = matrix(batch, PROBA), matrix(batch, CROSS_LEVELS)
        parts = [(cross, folds == k) for k in range(self.n_folds)]
        for slot, (levels, rows) in enumerate(
            [*parts, (matrix(batch, SPLIT_LEVELS), vector(batch, HALF) == 1)]
        ):
            if not rows.any():
                continue
            real, drawn = (
                with_ties_broken(pick(levels[rows], y[rows]), uniforms[rows])
                for y, uniforms in zip((labels, synthetic), ties, strict=True)
            )
            yield slot, rows, Ranked.sampled(real, drawn)
            if slot < self.n_folds:
                averaged = Ranked.averaged(levels[rows], labels[rows], proba[rows])
                yield slot + self.n_folds + 1, rows, averaged


def histograms(slots: Slots, batches: Iterator[Any]) -> Iterator[Any]:
    """One partition's (slot, level, real, synthetic) masses."""
    sizes = slots.sizes
    masses = [np.zeros((2, size)) for size in sizes]
    for batch in batches:
        for slot, _, ranked in slots.rank(batch):
            histogram = ranked.histogram(sizes[slot])
            masses[slot] += histogram.real, histogram.synthetic
    for slot, mass in enumerate(masses):
        levels = np.flatnonzero(mass.any(axis=0))
        columns = [np.full(len(levels), slot), levels, *mass[:, levels]]
        yield pa.RecordBatch.from_arrays(columns, ["slot", "level", "real", "synthetic"])


def influences(
    slots: Slots, totals: list[Histogram], grouped: bool, batches: Iterator[Any]
) -> Iterator[Any]:
    """Sums for the variances: per group, to be squared once merged; else per batch, squared."""
    for batch in batches:
        for slot, rows, ranked in slots.rank(batch):
            influence, floor = totals[slot].influence(ranked), totals[slot].null_variance(ranked)
            if grouped:
                units, index = np.unique(vector(batch, UNIT)[rows], return_inverse=True)
                sums = [np.bincount(index, influence), np.bincount(index, floor)]
            else:
                units = np.zeros(1, np.int64)
                sums = [influence[None] @ influence, floor.sum(keepdims=True)]
            columns = [np.full(len(units), slot), units, *sums]
            yield pa.RecordBatch.from_arrays(columns, ["slot", UNIT, "total", "floor"])


def _to_arrow(values: np.ndarray, kind: Any) -> Any:
    if values.ndim == 1:
        return pa.array(values, kind)
    offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return pa.ListArray.from_arrays(offsets, pa.array(values.ravel(), kind.value_type))

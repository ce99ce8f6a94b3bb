"""What the learner fits, and a repaired model runs: ``Q = softmax(log P + shift)``.

The shift is the sum of the simple effects and the weighted trees and network; see ``learner``.
``proba``, each reference's log probabilities and the results have shape (rows, classes).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...features.encoding import Encoder, Features, encode_features
from ...stats.arrays import blocks
from ...stats.weights import among_kept_rows
from . import link
from .binning import bin_flags
from .design import Design, Inputs
from .effects import REFERENCES, Effects
from .network import Network
from .surface import Surface
from .trees import Trees


@dataclass(frozen=True)
class Correction:
    """A learned map from features and the model's probabilities to better probabilities."""

    design: Design
    edges: list[np.ndarray]
    effects: Effects
    flexible: list[tuple[float, Trees | Network]]
    class_weights: np.ndarray | None = None  # of the rows that it learned from
    surface: Surface | None = None

    def log_proba(
        self, features: Features, proba: np.ndarray, references: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Return ``log Q``."""
        corrected = np.empty(proba.shape)
        for block, logits, shift in self._shifts(features, proba, references):
            corrected[block] = link.log_proba(logits + shift)
        return corrected

    def log_ratio(
        self, features: Features, proba: np.ndarray, references: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Return ``log P - log Q``."""
        ratio = np.empty(proba.shape)
        for block, logits, shift in self._shifts(features, proba, references):
            ratio[block] = link.log_proba(logits) - link.log_proba(logits + shift)
        return ratio

    def from_features(self, features: Features, n_classes: int) -> np.ndarray:
        """Return ``log Q`` in single precision, for a fit that starts from equal probabilities."""
        logs = np.empty((features.n_rows, n_classes), np.float32)
        for block in blocks(features.n_rows, max(n_classes, 64)):
            logits = np.zeros((len(logs[block]), 1 if n_classes == 2 else n_classes), np.float32)
            logs[block] = link.log_proba(self._shift(self.design(features.take(block), logits)))
        return logs

    def _shifts(
        self, features: Features, proba: np.ndarray, references: Sequence[np.ndarray]
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield each block of rows with the model's logits and their shift, both (rows, width)."""
        used = references if REFERENCES in self.effects.terms else ()
        for block in blocks(len(proba), max(proba.shape[1], 64)):
            logits, as_learned = _logits(proba[block], self.class_weights)
            disagreements = link.disagreements([logs[block] for logs in used], proba[block])
            inputs = self.design(features.take(block), as_learned)
            shift = self._shift(replace(inputs, disagreements=disagreements))
            yield block, logits.astype(float), shift

    def _shift(self, inputs: Inputs) -> np.ndarray:
        """Return the sum of the simple effects and the weighted stages, as (rows, width)."""
        shift = self.effects.shift(inputs, self.edges, partial(self._on_surface, inputs))
        for weight, stage in self.flexible:
            shift += weight * stage.shift(inputs)
        return shift

    def _on_surface(self, inputs: Inputs, values: np.ndarray) -> np.ndarray:
        assert self.surface is not None
        return self.surface.shift(inputs, bin_flags(inputs, self.edges), values)


@dataclass(frozen=True)
class SecondLearner:
    """A fit to the training rows, with its own columns and their encoding.

    A fit to an array takes all of its columns and names none, and a sparse one has no encoder.
    """

    columns: list[Any]
    encoder: Encoder | None
    fit: Correction

    def log_proba(self, table: Any, n_classes: int) -> np.ndarray:
        """Encode the table's columns, and return the learner's log probabilities."""
        table = table[self.columns] if self.columns else table
        features = encode_features(table) if self.encoder is None else self.encoder(table)
        return self.fit.from_features(features, n_classes)


@dataclass(frozen=True)
class Recalibration:
    """A learned map from the model's probabilities alone to better probabilities."""

    effects: Effects
    class_weights: np.ndarray | None
    curve: Callable[[np.ndarray], np.ndarray] | None = None  # a further shift, from the logits

    def log_ratio(self, proba: np.ndarray) -> np.ndarray:
        """Return ``log P - log Q``."""
        if not self.effects.terms and self.curve is None:
            return np.zeros(proba.shape)
        logits, as_learned = _logits(proba, self.class_weights)
        logits, shift = logits.astype(float), self.effects.calibration_shift(as_learned)
        shift = shift if self.curve is None else shift + self.curve(as_learned)
        return link.log_proba(logits) - link.log_proba(logits + shift)


def _logits(proba: np.ndarray, class_weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's logits, and its logits in the sample that the learner saw.

    That sample keeps class c at the rate ``1 / class_weights[c]``.
    """
    logits = link.to_logits(proba)
    if class_weights is None:
        return logits, logits
    return logits, link.to_logits(among_kept_rows(proba, class_weights))

"""What the learner fits, and a repaired model runs: ``Q = softmax(log P + shift)``.

The shift is the sum of the simple effects and the weighted trees and network; see ``learner``.
``proba`` and the results have shape (rows, classes).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...features.encoding import Features
from ...stats.arrays import blocks
from ...stats.weights import among_kept_rows
from . import link
from .binning import bin_flags
from .design import Design, Inputs
from .effects import Effects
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

    def log_proba(self, features: Features, proba: np.ndarray) -> np.ndarray:
        return self._log_probas(features, proba)[1]

    def log_ratio(self, features: Features, proba: np.ndarray) -> np.ndarray:
        model, corrected = self._log_probas(features, proba)
        return model - corrected

    def _log_probas(self, features: Features, proba: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model, corrected = np.empty(proba.shape), np.empty(proba.shape)
        for block in blocks(len(proba), max(proba.shape[1], 64)):
            logits, as_learned = _logits(proba[block], self.class_weights)
            inputs = self.design(features.take(block), as_learned)
            shift = self.effects.shift(inputs, self.edges, partial(self._on_surface, inputs))
            for weight, stage in self.flexible:
                shift += weight * stage.shift(inputs)
            logits = logits.astype(float)
            model[block], corrected[block] = link.log_proba(logits), link.log_proba(logits + shift)
        return model, corrected

    def _on_surface(self, inputs: Inputs, values: np.ndarray) -> np.ndarray:
        assert self.surface is not None
        return self.surface.shift(inputs, bin_flags(inputs, self.edges), values)


@dataclass(frozen=True)
class Recalibration:
    """A learned map from the model's probabilities alone to better probabilities."""

    effects: Effects
    class_weights: np.ndarray | None

    def log_ratio(self, proba: np.ndarray) -> np.ndarray:
        if not self.effects.terms:
            return np.zeros(proba.shape)
        logits, as_learned = _logits(proba, self.class_weights)
        logits, shift = logits.astype(float), self.effects.calibration_shift(as_learned)
        return link.log_proba(logits) - link.log_proba(logits + shift)


def _logits(proba: np.ndarray, class_weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The model's logits, and the same in a sample that keeps class c at 1 / class_weights[c]."""
    logits = link.to_logits(proba)
    if class_weights is None:
        return logits, logits
    return logits, link.to_logits(among_kept_rows(proba, class_weights))

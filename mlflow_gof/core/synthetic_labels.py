"""The second sample of Chen and Lei's test: a label for each row, drawn from the model.

Row ``i`` keeps its features, and gets class ``c`` with the model's probability ``P[i, c]``. If the
model is correct, the synthetic labels and the real ones have the same distribution.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..holdout.holdout import Holdout
from ..stats.arrays import blocks
from ..stats.sampling import stream


def draw_labels(proba: np.ndarray, uniforms: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Draw each row's label by inverting its distribution function, with classes in ``order``.

    ``proba`` is (rows, classes), ``order`` is (classes,), and ``uniforms`` is (rows,).
    """
    labels = np.empty(len(proba), dtype=np.intp)
    for block in blocks(*proba.shape):
        cumulative = np.cumsum(proba[block][:, order], axis=1)
        # Scaling by the total keeps rounding from reaching a last class of probability 0.
        passed = cumulative <= uniforms[block, None] * cumulative[:, -1:]
        labels[block] = order[passed.sum(axis=1)]
    return labels


def with_synthetic_labels(holdout: Holdout, seed: int) -> Holdout:
    """Return the holdout with a synthetic label for each row, drawn from the model.

    A model that gives no probabilities has sampled its own labels, and those are kept.
    """
    if holdout.proba is None:
        return holdout
    uniforms = stream(seed, "draws").random(holdout.n_rows)
    return replace(holdout, synthetic=draw_labels(holdout.proba, uniforms, holdout.class_order()))

"""An output with too many classes to hold, cut to each row's likeliest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..stats.arrays import blocks
from . import values
from .output import Output

# Five classes a row follow the top-5 convention. More would test more ranks and cost memory.
_KEPT = 5
# A cap on the size of temporary arrays.
_CELLS_AT_ONCE = 2_000_000


def likeliest(output: Output, kind: str) -> Output:
    """``kind`` is what the user called the scores. The result holds probabilities."""
    kind = kind if kind in ("logits", "logprobs") else output.scale or "probabilities"
    n_rows, width = output.values.shape
    chances, numbers = np.empty((n_rows, _KEPT)), np.empty((n_rows, _KEPT), np.intp)
    for rows in blocks(n_rows, width, _CELLS_AT_ONCE):
        proba = values.normalised(values.as_chances(values.as_floats(output.values[rows]), kind))
        best = np.sort(np.argpartition(proba, -_KEPT, axis=1)[:, -_KEPT:], axis=1)
        order = np.argsort(-np.take_along_axis(proba, best, axis=1), axis=1, kind="stable")
        numbers[rows] = np.take_along_axis(best, order, axis=1)
        chances[rows] = np.take_along_axis(proba, numbers[rows], axis=1)
    return replace(output, values=chances, stated=numbers, scale=None, cut_from=width)

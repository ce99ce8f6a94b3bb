"""Many small curves and interactions at once: a Gaussian process on the rows' ranks.

Two rows are alike if they lie close in the columns that the model leans on. The process is spanned
by each row's likeness to a few others (Nystrom's approximation). Nothing here looks at a label.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .binning import Binning
from .design import Inputs

SIZES = (0.15, 0.25, 0.4, 0.65)  # of the shift in a typical row's logit
_LANDMARKS = 160
_MOST_ROWS = 6000  # with more, trees learn nearly as much at less cost
_MOST_COLUMNS = 100
_DECAY = 0.55  # of the likeness, over the distance of two typical rows
_EVEN_SHARE = 0.3  # of the columns' weight; the rest follows their bearing on the logits
_APART = 0.5  # two levels, or a number and a gap, in ranks that run from 0 to 1
_JITTER = 1e-3


@dataclass(frozen=True)
class Surface:
    distances: np.ndarray  # (bins, landmarks): a row's is the sum over its bins
    whitening: np.ndarray

    @classmethod
    def fit(cls, inputs: Inputs, bins: Binning, rng: np.random.Generator) -> Surface | None:
        n_rows = len(inputs.logits)
        if n_rows > _MOST_ROWS or len(bins.sizes) > _MOST_COLUMNS:
            return None
        shares = bins.matrix @ np.full(n_rows, 1 / n_rows)
        landmarks = bins.matrix.T[rng.permutation(n_rows)[:_LANDMARKS]]
        own_bins = landmarks.indices.reshape(landmarks.shape[0], -1).T[bins.column]
        distances = _between(bins, shares, own_bins) * _bearing(inputs, bins, shares)[:, None]
        typical = (shares @ distances).mean()
        distances = (distances * _DECAY / max(typical, 1e-9)).astype(np.float32)
        likeness = np.exp(-(landmarks @ distances), dtype=float)
        identity = np.eye(len(likeness))
        root = linalg.cholesky(likeness + _JITTER * identity)
        return cls(distances, linalg.solve_triangular(root, identity).astype(np.float32))

    def basis(self, inputs: Inputs, flags: Any) -> np.ndarray:
        """The process's columns, and then the linear ones. ``flags`` marks each row's bins."""
        return np.hstack([np.exp(-(flags @ self.distances)) @ self.whitening, inputs.linear()])

    def shift(self, inputs: Inputs, flags: Any, values: np.ndarray) -> np.ndarray:
        """``basis @ values`` in float64: in float32, rounding depends on a row's neighbours."""
        on_process, on_linear = np.split(values.astype(float), [len(self.whitening)])
        likeness = np.exp(-(flags @ self.distances))
        return likeness @ (self.whitening @ on_process) + inputs.linear() @ on_linear

    def axes(self, basis: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Uncorrelated directions in ``basis``, each with its information.

        They leave out all that is linear, which a fitted model has about right. Coefficients of
        size 1 shift a typical row's logit by 1.
        """
        weighted, count = basis * np.sqrt(variances)[:, None], len(self.whitening)
        gram = (weighted.T @ weighted).astype(float)
        linear, mixed = gram[count:, count:], gram[count:, :count]
        slopes = np.linalg.solve(linear + 0.1 * np.eye(len(linear)), mixed)
        less_slopes = np.vstack([np.eye(count), -slopes])
        strengths, axes = np.linalg.eigh(less_slopes.T @ gram @ less_slopes)
        strengths = np.maximum(strengths, 0)
        # The floor keeps rounding from being blown up where the linear columns span everything.
        scale = max(strengths.sum() / max(float(variances.sum()), 1e-30), 0.01)
        return strengths / scale, less_slopes @ axes / np.sqrt(scale)


def _between(bins: Binning, shares: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each bin to ``others`` of its column: the difference in rank, or a fixed one."""
    numbers = np.arange(len(shares))
    is_level = (numbers >= bins.levels.start) | np.isin(numbers, bins.starts + bins.sizes - 1)
    ranks = np.where(is_level, 0.5, np.cumsum(shares) - shares / 2 - bins.column)
    own = _APART / 2 * is_level
    apart = (own[:, None] + own[others]) * (numbers[:, None] != others)
    return np.abs(ranks[:, None] - ranks[others]) + apart


def _bearing(inputs: Inputs, bins: Binning, shares: np.ndarray) -> np.ndarray:
    """For each bin, its column's weight: more if the logits vary with that column."""
    logits = np.clip(inputs.logits, -8, 8)
    logits = (logits - logits.mean(axis=0)) / len(logits)
    explained = ((bins.matrix @ logits) ** 2).sum(axis=1) / np.maximum(shares, 1e-12)
    by_chance = (logits**2).sum() * (shares > 0)
    spreads = np.sqrt(np.maximum(np.bincount(bins.column, explained - by_chance), 0))
    is_logit = np.zeros(len(spreads), bool)
    is_logit[len(bins.edges) - inputs.n_logit_columns : len(bins.edges)] = True
    typical = spreads[~is_logit].mean() if not is_logit.all() else 0.0
    relative = np.where(is_logit, 1.0, spreads / max(typical, 1e-12))
    return (_EVEN_SHARE + (1 - _EVEN_SHARE) * relative)[bins.column]

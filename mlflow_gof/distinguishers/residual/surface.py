"""Many small curves and interactions at once: a Gaussian process on the columns' ranks.

The kernel between two rows is

    k(x, z) = exp(-_DECAY * d(x, z) / mean of d)        d(x, z) = sum over j of w[j] d_j(x, z)

where ``d_j`` is the difference in rank in column j, and ``w[j]`` is larger for a column that the
model's logits vary with. With random rows ``Z`` as landmarks and ``k(Z, Z) = R'R``, the process is
approximated by independent normal coefficients on the basis ``k(x, Z) R^-1``. That is the Nystrom
method of Williams and Seeger (2001), "Using the Nystrom method to speed up kernel machines". The
distance is this project's own. Nothing here looks at a label.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ...stats.binning import mid_ranks_of_bins
from .binning import Binning
from .design import Inputs

# Cost caps. With more rows, trees learn nearly as much at less cost.
_LANDMARKS = 160
_MOST_ROWS = 6000
_MOST_COLUMNS = 100
# The next three shape the kernel. A faster decay fits finer detail, and needs more rows.
_DECAY = 0.55
# This share of the weight is spread evenly, so that columns the model ignores still count.
_EVEN_SHARE = 0.3
# The distance between two levels, on the scale of ranks from 0 to 1.
_APART = 0.5
# A numerical guard: landmarks may coincide, which makes their kernel matrix singular.
_JITTER = 1e-3


@dataclass(frozen=True)
class Surface:
    """The Nystrom basis of the Gaussian process, which can be evaluated on any rows."""

    distances: np.ndarray  # (bins, landmarks): a row's is the sum over its bins
    whitening: np.ndarray  # (landmarks, landmarks): R^-1

    @classmethod
    def fit(cls, inputs: Inputs, bins: Binning, rng: np.random.Generator) -> Surface | None:
        """Draw the landmarks and build the basis, or return None if the table is too large."""
        n_rows = len(inputs.logits)
        if n_rows > _MOST_ROWS or len(bins.sizes) > _MOST_COLUMNS:
            return None
        shares = bins.shares
        landmarks = bins.matrix.T[rng.permutation(n_rows)[:_LANDMARKS]]
        landmark_bins = landmarks.indices.reshape(landmarks.shape[0], -1).T[bins.column]
        unweighted = _bin_distances(bins, shares, landmark_bins)
        distances = unweighted * _column_weights(inputs, bins, shares)[:, None]
        typical = (shares @ distances).mean()
        distances = (distances * _DECAY / max(typical, 1e-9)).astype(np.float32)
        kernel = np.exp(-(landmarks @ distances), dtype=float)
        identity = np.eye(len(kernel))
        root = linalg.cholesky(kernel + _JITTER * identity)
        return cls(distances, linalg.solve_triangular(root, identity).astype(np.float32))

    def basis(self, inputs: Inputs, flags: Any) -> np.ndarray:
        """Return the (rows, landmarks + linear columns) basis.

        ``flags`` holds the sparse (rows, bins) indicators.
        """
        return np.hstack([np.exp(-(flags @ self.distances)) @ self.whitening, inputs.linear()])

    def shift(self, inputs: Inputs, flags: Any, values: np.ndarray) -> np.ndarray:
        """Return ``basis @ values``, computed in float64.

        In float32, the rounding would depend on a row's neighbours.
        """
        on_process, on_linear = np.split(values.astype(float), [len(self.whitening)])
        kernel = np.exp(-(flags @ self.distances))
        return kernel @ (self.whitening @ on_process) + inputs.linear() @ on_linear

    def axes(self, basis: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find uncorrelated directions in ``basis`` (rows, columns), given (rows,) ``variances``.

        The process's columns are regressed on the linear ones, which a fitted model has about
        right, and the residuals' information matrix is diagonalised. Returns each direction's
        information (landmarks,) and the directions (columns, landmarks), scaled so that
        coefficients of size 1 shift a typical row's logit by 1.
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


def _bin_distances(bins: Binning, shares: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the distance from each bin to ``others`` (bins, landmarks), bins of its column.

    ``shares`` (bins,) holds each bin's share of the rows. Two bins of a number differ by their
    mid-ranks. A level, or the bin of missing values, has rank 1/2 and adds ``_APART / 2`` to its
    distance from any other bin.
    """
    indices = np.arange(len(shares))
    is_level = (indices >= bins.levels.start) | np.isin(indices, bins.starts + bins.sizes - 1)
    ranks = np.where(is_level, 0.5, mid_ranks_of_bins(shares) - bins.column)
    level_offsets = _APART / 2 * is_level
    apart = (level_offsets[:, None] + level_offsets[others]) * (indices[:, None] != others)
    return np.abs(ranks[:, None] - ranks[others]) + apart


def _column_weights(inputs: Inputs, bins: Binning, shares: np.ndarray) -> np.ndarray:
    """Return the weight of each bin's column in the distance, as (bins,).

        w[j] = _EVEN_SHARE + (1 - _EVEN_SHARE) * s[j] / mean of s

    ``s[j]^2`` is the variance of the logits between column j's bins, less what chance would give.
    The logits' own columns have weight 1, and are left out of the mean.
    """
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

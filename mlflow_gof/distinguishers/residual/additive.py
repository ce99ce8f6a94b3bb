"""An additive model of the logits: a slope and a smooth curve for each number, and level effects.

A number with few values gets an effect for each, and a missing value has its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...features.encoding import Features
from .binning import Binning
from .design import Design, Inputs
from .effects import Effects
from .shapes import Curves

# A cost cap on the levels that get an effect, since the fit is cubic in them. Far more levels than
# this would also follow each row, and smooth nothing.
_MOST_LEVELS = 400


@dataclass(frozen=True)
class AdditiveBasis:
    """The basis on some rows: the scaled numbers, then functions of each column's bin, then 1."""

    design: Design
    inputs: Inputs
    bins: Binning
    by_column: list[np.ndarray]  # the (bins, functions) values for each column

    @classmethod
    def fit(
        cls, features: Features, screened_by: np.ndarray, rng: np.random.Generator
    ) -> AdditiveBasis:
        """Build the basis on these rows.

        Of very many columns, those most correlated with (rows, width) ``screened_by`` are kept.
        """
        design, inputs = Design.fit(features, np.zeros_like(screened_by), screened_by, rng)
        bins = Binning(inputs)
        curves = Curves(bins)
        is_filled = np.split(_bins_with_effects(bins, screened_by), bins.starts[1:])
        by_column = [np.eye(len(filled))[:, filled] for filled in is_filled]
        for j, cosines, is_bin in zip(curves.columns, curves.basis, curves.is_bin, strict=True):
            by_column[j] = linalg.block_diag(cosines[:, is_bin].T, 1.0)
        return cls(design, inputs, bins, by_column)

    def matrix(self) -> np.ndarray:
        """Return the basis as (rows, functions)."""
        flags = self.bins.matrix.T.tocsc()
        curves = [flags[:, self.bins.bins_of(j)] @ v for j, v in enumerate(self.by_column)]
        return np.hstack([self.inputs.scaled, *curves, np.ones((flags.shape[0], 1))])

    def is_curve(self) -> np.ndarray:
        """Return the (functions,) mask of those that are of a number's bins."""
        sizes = [values.shape[1] for values in self.by_column]
        of_bins = np.repeat(np.arange(len(sizes)) < len(self.bins.edges), sizes)
        return np.r_[np.zeros(self.inputs.scaled.shape[1], bool), of_bins, False]

    def effects(self, coefficients: np.ndarray) -> Effects:
        """Return the effects with these (functions, width) coefficients."""
        counts = [self.inputs.scaled.shape[1], *(values.shape[1] for values in self.by_column)]
        slopes, *of_columns, bias = np.split(coefficients, np.cumsum(counts))
        terms: dict[tuple, np.ndarray] = {("slopes",): slopes, ("bias",): bias[0]}
        for j, (values, of_column) in enumerate(zip(self.by_column, of_columns, strict=True)):
            terms["table", j] = values @ of_column
        return Effects({key: values.astype(np.float32) for key, values in terms.items()})


def _bins_with_effects(bins: Binning, screened_by: np.ndarray) -> np.ndarray:
    """Return the (bins,) mask of those that have rows, less the least telling of many levels.

    A level tells more, the more of the variance of (rows, width) ``screened_by`` it explains.
    """
    has_effect = bins.shares > 0
    if has_effect[bins.levels].sum() > _MOST_LEVELS:
        sums = bins.matrix @ (screened_by - screened_by.mean(axis=0))
        explained = ((sums**2).sum(axis=1) / np.maximum(bins.shares, 1e-12))[bins.levels]
        has_effect[bins.levels][np.argsort(-explained, kind="stable")[_MOST_LEVELS:]] = False
    return has_effect


def ridge(
    matrix: np.ndarray, weights: np.ndarray, targets: np.ndarray, penalties: np.ndarray | float
) -> np.ndarray:
    """Return the (functions, width) minimiser of the weighted squared error plus ``penalty b^2``.

    ``matrix`` is (rows, functions), ``weights`` is (rows,), and ``targets`` is (rows, width). The
    last function is the intercept, which is not penalised.
    """
    weighted = matrix * np.sqrt(weights)[:, None]
    diagonal = np.broadcast_to(penalties, matrix.shape[1]).astype(float)
    diagonal[-1] = 0.0
    gram = weighted.T @ weighted + np.diag(diagonal)
    return np.linalg.solve(gram, matrix.T @ (weights[:, None] * targets))

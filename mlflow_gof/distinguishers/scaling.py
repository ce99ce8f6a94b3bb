"""Make a finite, standardised matrix of encoded features, by a map fitted to training rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..stats.binning import quantiles

# A cost cap: quantiles come from about this many rows, and moments from five times as many.
_SAMPLE_ROWS = 4000


def column_quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return (shares, columns) quantiles of an even sample of (rows, columns) values.

    They are finite, and 0 for a column with no value.
    """
    sample = values[:: max(1, len(values) // _SAMPLE_ROWS)]
    return np.nan_to_num(quantiles(sample, shares, nearest=True))


@dataclass(frozen=True)
class Scaler:
    """A map that clips outliers and infinities, standardises, and puts NaN at the mean.

    With ``spread`` the distance between a column's 1% and 99% quantiles, values are clipped to one
    spread beyond each. The scale is the standard deviation, but at least 1/30 of the clipping
    range, which bounds the scaled values. These are this project's own rules.
    Values are (rows, columns), and each field is (columns,).
    """

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray) -> Scaler:
        low, high = column_quantiles(values, np.array([0.01, 0.99]))
        spread = high - low
        # A column that is nearly always one value keeps its rare values.
        low, high, is_flat = low - spread, high + spread, ~(spread > 0)
        low[is_flat] = np.fmin(np.fmin.reduce(values[:, is_flat]), low[is_flat])
        high[is_flat] = np.fmax(np.fmax.reduce(values[:, is_flat]), high[is_flat])
        sample = values[:: max(1, len(values) // (5 * _SAMPLE_ROWS))]
        clipped = np.clip(sample, low, high).astype(float)
        missing = np.isnan(clipped)
        count = np.maximum(len(clipped) - np.einsum("ij->j", missing, dtype=int), 1)
        clipped[missing] = 0.0
        mean = np.einsum("ij->j", clipped) / count
        clipped -= mean
        clipped[missing] = 0.0
        deviation = np.sqrt(np.einsum("ij,ij->j", clipped, clipped) / count)
        scale = np.maximum(deviation, (high - low) / 30.0)
        scale[scale < 1e-30] = 1.0
        return cls(low, high, mean.astype(np.float32), scale.astype(np.float32))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        scaled = np.clip(values, self.low, self.high)
        scaled -= self.mean
        scaled /= self.scale
        scaled[np.isnan(scaled)] = 0.0
        return scaled


def one_hot(codes: np.ndarray, sizes: np.ndarray) -> Any:
    """Return sparse indicators for (rows, columns) codes. Column j has ``sizes[j]`` codes."""
    n_rows, width = codes.shape
    columns = codes.astype(np.int32) + (np.cumsum(sizes) - sizes).astype(np.int32)
    starts = (np.arange(n_rows + 1) * width).astype(np.int32)
    ones = np.ones(codes.size, dtype=np.float32)
    return sparse.csr_matrix((ones, columns.ravel(), starts), shape=(n_rows, int(sizes.sum())))

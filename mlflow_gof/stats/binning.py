"""Quantiles, bins and ranks of a number. None of them looks at a label.

A bin is closed on the right: with sorted cuts ``c``, bin ``k`` holds ``c[k - 1] < x <= c[k]``.
Equal values therefore always share a bin, and a missing value has a bin of its own.

Repaired and adapted models carry a copy of this module, so it imports only NumPy.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

# Up to this many cuts, comparing each value with all of them is faster than a binary search. It
# takes a byte for each value and cut.
_FEW_CUTS = 40
# A sum of weights that falls short of a share by less than this has reached it, but for rounding.
_ROUNDING = 1e-9
_DAY = 86_400
# Cuts that span more days than this stay apart when they are rounded to whole days.
_MANY_DAYS = 20


def even_shares(n_bins: int) -> np.ndarray:
    """Return the (n_bins - 1,) shares whose quantiles cut the rows into bins of equal size."""
    return np.arange(1, n_bins) / n_bins


def quantiles(values: np.ndarray, shares: ArrayLike, *, nearest: bool = False) -> np.ndarray:
    """Return the observed values at ``shares`` of the way through the sorted rows, ignoring NaN.

    ``values`` is (rows,) or (rows, columns), and the result is (shares,) or (shares, columns). Of
    ``n`` values it takes the one at position ``share * (n - 1)``, rounded down or to the
    ``nearest``. These are the methods "lower" and "nearest" of ``numpy.nanquantile``, which is
    slow for many columns. A column with no value gives NaN.
    """
    ordered = np.sort(np.asfortranarray(values), axis=0)
    last = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0)
    positions = np.multiply.outer(shares, last)
    if nearest:
        positions = np.rint(positions)
    return np.take_along_axis(ordered, positions.astype(np.intp), axis=0)


def weighted_quantiles(values: np.ndarray, shares: ArrayLike, weights: np.ndarray) -> np.ndarray:
    """Return the first value, in order, at which the running sum of weights reaches each share.

    ``values`` and ``weights`` are (rows,). This is the method "inverted_cdf" of ``numpy.quantile``,
    which takes weights only from NumPy 2.0 on.
    """
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return values[order[np.searchsorted(running, np.subtract(shares, _ROUNDING) * running[-1])]]


def quantile_cuts(
    values: np.ndarray, shares: ArrayLike, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return the distinct quantiles of the finite ``values``, in order. There may be none.

    ``values`` and ``weights`` are (rows,).
    """
    is_finite = np.isfinite(values)
    finite = values[is_finite]
    if not len(finite):
        return finite
    if weights is None:
        return np.unique(quantiles(finite, shares))
    return np.unique(weighted_quantiles(finite, shares, weights[is_finite]))


def rounded_times(cuts: np.ndarray, span: float) -> np.ndarray:
    """Round cuts in seconds down to whole days, or to whole seconds if their ``span`` is short."""
    unit = _DAY if span > _MANY_DAYS * _DAY else 1
    return np.unique(cuts // unit * unit)


def bin_of(values: np.ndarray, cuts: ArrayLike, dtype: DTypeLike = np.intp) -> np.ndarray:
    """Return each value's bin, from 0 to ``len(cuts)``, or ``len(cuts) + 1`` for NaN.

    The result has the shape of ``values``, and ``cuts`` must be sorted.

    >>> bin_of(np.array([1.0, 2.0, 2.5, np.inf, np.nan]), [2, 3]).tolist()
    [0, 0, 1, 2, 3]
    """
    values, cuts = np.ascontiguousarray(values), np.asarray(cuts)
    if len(cuts) <= _FEW_CUTS:
        bins = np.less.outer(cuts, values).sum(axis=0, dtype=np.uint8)
    else:
        bins = np.searchsorted(cuts, values)
    bins = bins.astype(dtype, copy=False)
    bins[np.isnan(values)] = len(cuts) + 1
    return bins


def quantile_bins(values: np.ndarray, n_bins: int) -> np.ndarray:
    """Return the bin of each of the (rows,) ``values``, among at most ``n_bins`` of equal size.

    NaN gets one more bin.
    """
    return bin_of(values, quantile_cuts(values, even_shares(n_bins)))


def mid_ranks(
    values: np.ndarray, reference: np.ndarray | None = None, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return the share of ``reference`` below each value, plus half of the share equal to it.

    This is the mid-distribution function ``P(X < x) + P(X = x) / 2``. The result has the shape of
    ``values``, which are their own reference by default. ``weights`` has the shape of
    ``reference``. A NaN in the reference is left out, and one in ``values`` stays NaN.

    >>> mid_ranks(np.array([5.0, 7.0, 7.0, 9.0, np.nan])).tolist()
    [0.125, 0.5, 0.5, 0.875, nan]
    """
    reference = values if reference is None else reference
    is_known = ~np.isnan(reference)
    if not is_known.any():
        return np.full(values.shape, np.nan)
    known = reference[is_known]
    if weights is None:
        ordered, below = np.sort(known), np.arange(len(known) + 1)
    else:
        order = np.argsort(known)
        ordered, below = known[order], np.r_[0, np.cumsum(weights[is_known][order])]
    lower, upper = np.searchsorted(ordered, values), np.searchsorted(ordered, values, "right")
    return np.where(np.isnan(values), np.nan, (below[lower] + below[upper]) / (2 * below[-1]))


def mid_ranks_of_bins(shares: np.ndarray) -> np.ndarray:
    """Return ``mid_ranks`` for rows that are binned, from each bin's share on the last axis.

    >>> mid_ranks_of_bins(np.array([0.25, 0.5, 0.25])).tolist()
    [0.125, 0.5, 0.875]
    """
    return shares.cumsum(axis=-1) - shares / 2


def less_mean_by_chance(residuals: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the (rows,) residuals less their mean among rows of a similar chance."""
    bins = quantile_bins(chances, int(np.clip(len(chances) // 100, 1, 20)))
    return residuals - (np.bincount(bins, residuals) / np.maximum(np.bincount(bins), 1))[bins]

"""Pass, fail or inconclusive, and how many rows a verdict takes."""

from __future__ import annotations

from math import ceil, floor, log10, sqrt

import numpy as np

from .readouts import FOLD_INFLATION, Readout, critical_value

# A distinguisher that learned nothing has no variance, which must not pass for precision. So a
# pass allows for at least the variance of a uniform rank, doubled for cross-fitting.
_REFERENCE_VARIANCE = FOLD_INFLATION / 12
_POWER = 0.8


def rows_to_resolve(gap: float, alpha: float, variance: float = _REFERENCE_VARIANCE) -> int:
    """Rows at which a difference of ``gap`` in the misfit is detected 80% of the time."""
    rows = variance * ((critical_value(alpha) + critical_value(1 - _POWER)) / gap) ** 2
    step = 10 ** max(0, floor(log10(rows)) - 1)
    return int(ceil(rows / step) * step)


def decide(
    readout: Readout, n_rows: int, groups: np.ndarray | None, alpha: float, delta: float
) -> tuple[str, int | None]:
    """The verdict and, if it is inconclusive, an estimate of the rows needed."""
    if readout.reject:
        return "fail", None
    # At worst, a group's rows say no more than one of them does.
    sizes = None if groups is None else np.bincount(groups).astype(float)
    independent = n_rows if sizes is None else n_rows**2 / float(sizes @ sizes)
    reference = _REFERENCE_VARIANCE * n_rows / independent
    fewest = rows_to_resolve(delta, alpha, reference)
    error = max(readout.standard_error, sqrt(reference / n_rows))
    found = max(readout.statistic - 0.5, 0.0)
    if n_rows >= fewest and found + critical_value(alpha) * error < delta:
        return "pass", None
    # A misfit within its own noise says little about how far from delta the truth is.
    gap = abs(delta - found) if readout.delta_min > 0 or n_rows >= fewest else delta
    needed = rows_to_resolve(max(gap, delta / 10), alpha, error**2 * n_rows)
    return "inconclusive", max(needed, fewest, n_rows + 1)

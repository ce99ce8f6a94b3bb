"""Pass, fail or inconclusive, and how many rows a verdict takes."""

from __future__ import annotations

from math import ceil, floor, log10, sqrt

from .readouts import FOLD_INFLATION, Readout, critical_value
from .tolerance import LARGEST_DEFAULT, Tolerance
from .totals import Totals

# A distinguisher that learned nothing has no variance, which must not pass for precision. So a
# pass allows for at least the variance of a uniform rank, doubled for cross-fitting.
_REFERENCE_VARIANCE = FOLD_INFLATION / 12
_POWER = 0.8
_FEWEST_EVENTS = 30


def rows_to_resolve(gap: float, alpha: float, variance: float = _REFERENCE_VARIANCE) -> int:
    """Rows at which a difference of ``gap`` in the misfit is detected 80% of the time.

    >>> rows_to_resolve(0.02, 0.05)
    2600
    """
    return _rounded_up(variance * ((critical_value(alpha) + critical_value(1 - _POWER)) / gap) ** 2)


def rows_for_a_pass(totals: Totals, tolerance: Tolerance, alpha: float) -> int:
    fewest = rows_to_resolve(tolerance.delta, alpha, _reference_variance(totals, tolerance))
    if tolerance.is_scaled and totals.n_events < _FEWEST_EVENTS:
        return max(fewest, _rounded_up(totals.n_rows * _FEWEST_EVENTS / max(totals.n_events, 1)))
    return fewest


def decide(
    readout: Readout, totals: Totals, tolerance: Tolerance, alpha: float
) -> tuple[str, int | None]:
    """The verdict and, if it is inconclusive, an estimate of the rows needed."""
    if readout.reject:
        return "fail", None
    n_rows, delta = totals.n_rows, tolerance.delta
    fewest = rows_for_a_pass(totals, tolerance, alpha)
    error = max(readout.standard_error, sqrt(_reference_variance(totals, tolerance) / n_rows))
    found = max(readout.statistic - 0.5, 0.0)
    if n_rows >= fewest and found + critical_value(alpha) * error < delta:
        return "pass", None
    # A misfit within its own noise says little about how far from delta the truth is.
    gap = abs(delta - found) if readout.delta_min > 0 or n_rows >= fewest else delta
    needed = rows_to_resolve(max(gap, delta / 10), alpha, error**2 * n_rows)
    return "inconclusive", max(needed, fewest, n_rows + 1)


def _reference_variance(totals: Totals, tolerance: Tolerance) -> float:
    """It shrinks with the model's uncertainty, as the statistic's own variance does."""
    scale = min(1.0, max(tolerance.delta, tolerance.default) / LARGEST_DEFAULT)
    return _REFERENCE_VARIANCE * scale * totals.n_rows / totals.independent_rows


def _rounded_up(rows: float) -> int:
    step = 10 ** max(0, floor(log10(rows)) - 1)
    return int(ceil(rows / step) * step)

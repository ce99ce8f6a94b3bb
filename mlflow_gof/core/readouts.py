"""From per-fold rank sums to a p-value and a lower bound on the misfit.

Chen and Lei's test on ``n`` held-out rows, with ``phi`` and ``psi`` as in ``rank_sum``, is::

    variance = sum((phi + psi - 2 T)^2) / (rows of the fold - 1)
    standard_error = sqrt(variance / n)
    p_value = P(Z > (T - 1/2 - delta) / standard_error)
    delta_min = max(0, T - 1/2 - z * standard_error)

The paper averages T and the variance over equal folds. Here folds count in proportion to their
rows. This project also sums ``phi + psi - 2 T`` within groups before squaring, takes Z from
Student's t in small samples, and uses::

    standard_error = sqrt(inflation * max(variance, floor, long-run variance / n) / n)

The inflation is 2. If the test of ``delta = 0`` rejects with it, the factor that ``stability``
measures takes its place in ``delta_min``, and the p-value is the larger of that test's and its own.

The floor is the variance of ``phi`` for labels drawn from the model. docs/method.md gives the
reason for each change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from math import inf, sqrt
from typing import Any

import numpy as np

from ..stats.tails import margin, upper_tail
from ..stats.units import ROWS, Units, long_run_variance
from ..stats.weights import of_rows
from .rank_sum import Histogram, Ranked

# Each fold trains on the others, which about doubles the variance for a correct model. The factor
# comes from a second-order argument backed by simulation, and is conservative for a large misfit.
FOLD_INFLATION = 2.0
# This numerical guard keeps rounding errors from counting as a misfit or as a variance.
_ROUNDING = 1e-12
# Under this many degrees of freedom, Student's t replaces the normal, which rejects too often on 50
# rows. A higher cut-off would cost some power on more tables.
_FEW_ROWS = 80


@dataclass(frozen=True)
class Spread:
    """The sums behind a fold's variance. They add up over parts that split no group."""

    n_rows: int
    n_units: int
    squares: float
    floor: float
    by_period: np.ndarray | None

    @classmethod
    def of(cls, histogram: Histogram, rows: Ranked, units: Units) -> Spread:
        influence = histogram.influence(rows)
        sums, floor = units.by_group(influence), float(histogram.null_variance(rows).sum())
        by_period = units.by_period(influence, of_rows(rows.sampling))
        return cls(len(rows.real), len(sums), float(sums @ sums), floor, by_period)


@dataclass(frozen=True)
class Fold:
    """One fold's rank sum.

    Attributes
    ----------
    n_rows, n_units : int
        The fold's held-out rows, and its independent units: groups, or else rows.
    statistic : float
        T, the distinguisher's AUC on those rows.
    variance : float
        The paper's estimate of the variance of ``sqrt(n) * T``.
    null_variance : float
        The floor on that variance: the variance of ``phi`` for labels drawn from the model.
    roc_gap : ndarray
        The ROC curve, as ``tpr - fpr`` at each point of ``ROC_GRID``.
    by_period : ndarray or None
        With a time, the (2, periods) totals and weights from which the long-run variance comes.
    """

    n_rows: int
    n_units: int
    statistic: float
    variance: float
    null_variance: float
    roc_gap: np.ndarray = field(repr=False, compare=False)
    by_period: np.ndarray | None = field(default=None, repr=False, compare=False)

    @classmethod
    def from_sums(cls, histogram: Histogram, spread: Spread) -> Fold:
        """Compute a fold's statistic and variances from sums over its rows."""
        per_row = spread.n_rows / histogram.real.sum() ** 2
        variance = float(spread.squares * per_row * spread.n_units / max(spread.n_units - 1, 1))
        floor, curve = float(spread.floor * per_row), histogram.roc_gap()
        by_period = spread.by_period
        if by_period is not None:  # each period's share of the statistic, times the fold's rows
            totals, weights = by_period * spread.n_rows / histogram.real.sum()
            by_period = np.array([totals + histogram.auc * weights, weights])
        return cls(spread.n_rows, spread.n_units, histogram.auc, variance, floor, curve, by_period)

    @classmethod
    def from_rows(cls, rows: Ranked, units: Units = ROWS) -> Fold:
        """Compute a fold's statistic and variances from ranked rows in memory."""
        histogram = rows.histogram()
        return cls.from_sums(histogram, Spread.of(histogram, rows, units))

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.repr}


@dataclass(frozen=True)
class Readout:
    """One test of ``rho <= delta``.

    Attributes
    ----------
    statistic : float
        T, the distinguisher's AUC on rows that it never saw. 1/2 is chance.
    variance : float
        The paper's estimate of the variance of ``sqrt(n) * T``, with no floor or correction.
    standard_error : float
        The standard error of T that the test uses.
    p_value : float
        One-sided, for the hypothesis that the misfit is at most ``delta``.
    delta_min : float
        A lower confidence bound on the misfit at level ``1 - alpha``. 0 means none was found.
    reject : bool
        Whether ``delta_min`` exceeds ``delta``.
    folds : tuple of Fold
        Each fold's rows, statistic, variance and ROC curve. Sample splitting has one fold.
    degrees_of_freedom : float
        Those of Student's t in the p-value and the bound. Infinity stands for the normal.
    measured_error : float or None
        The smaller standard error behind ``delta_min``, if the fits were measured to be stable.
    """

    statistic: float
    variance: float
    standard_error: float
    p_value: float
    delta_min: float
    reject: bool
    folds: tuple[Fold, ...] = field(repr=False)
    degrees_of_freedom: float = field(repr=False)
    measured_error: float | None = field(default=None, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the readout's figures, and those of each fold, as plain values."""
        shown = {f.name: getattr(self, f.name) for f in fields(Readout) if f.repr}
        return {**shown, "folds": [fold.to_dict() for fold in self.folds]}

    def p_value_at(self, delta: float) -> float:
        """Return the one-sided p-value of the hypothesis that the misfit is at most ``delta``.

        It is never below the p-value for a misfit of 0, which uses ``standard_error``.
        """
        excess, freedom = self.statistic - 0.5, self.degrees_of_freedom
        at_delta = upper_tail(excess - delta, self.measured_error or self.standard_error, freedom)
        return max(at_delta, upper_tail(excess, self.standard_error, freedom))

    def with_jackknife(self, jackknife: float, alpha: float, delta: float) -> Readout:
        """Return this cross-fit readout, whose bound is above 0, with the measured fold factor."""
        n_rows = sum(fold.n_rows for fold in self.folds)
        variance = self.standard_error**2 * n_rows / FOLD_INFLATION
        error = sqrt((variance + min(jackknife, variance)) / n_rows)
        delta_min = self.statistic - 0.5 - margin(error, alpha, self.degrees_of_freedom)
        raised = replace(self, measured_error=error, delta_min=delta_min, reject=delta_min > delta)
        return replace(raised, p_value=raised.p_value_at(delta))


def combine(
    folds: Sequence[Fold],
    *,
    alpha: float,
    delta: float,
    fold_correction: bool,
    grouped: bool,
    effective_share: float | None = None,
) -> Readout:
    """Pool folds by their rows, and test the pooled AUC.

    With sampling weights, ``effective_share`` is the effective number of rows over the actual one.
    """
    sizes = [fold.n_rows for fold in folds]
    values = [(fold.statistic, fold.variance, fold.null_variance) for fold in folds]
    statistic, variance, floor = map(float, np.average(values, axis=0, weights=sizes))
    if abs(statistic - 0.5) < _ROUNDING:
        statistic = 0.5
    variance, floor = (value if value > _ROUNDING**2 else 0.0 for value in (variance, floor))
    inflation = FOLD_INFLATION if fold_correction and len(folds) > 1 else 1.0
    in_time = [fold.by_period for fold in folds if fold.by_period is not None]
    long_run, time_freedom = long_run_variance(np.sum(in_time, axis=0) if in_time else None)
    standard_error = sqrt(inflation * max(variance, floor, long_run / sum(sizes)) / sum(sizes))
    # The normal quantile is too small for a variance that rests on few groups or few rows.
    # Student's t needs half the usual degrees of freedom to hold the level (by simulation).
    spare_units = sum(fold.n_units - 1 for fold in folds)
    is_small = grouped or effective_share or (fold_correction and spare_units < _FEW_ROWS)
    freedom = max(spare_units * (effective_share or 1) / 2, 0.5) if is_small else inf
    freedom = min(freedom, time_freedom)
    delta_min = max(0.0, statistic - 0.5 - margin(standard_error, alpha, freedom))
    p_value = upper_tail(statistic - 0.5 - delta, standard_error, freedom)
    reject = delta_min > delta
    return Readout(
        statistic, variance, standard_error, p_value, delta_min, reject, tuple(folds), freedom
    )

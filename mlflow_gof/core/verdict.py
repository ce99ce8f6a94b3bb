"""Pass, fail or inconclusive, and how many rows a verdict takes.

With ``se`` the standard error of T and ``z`` the quantile of ``alpha``:

* fail if ``T - 1/2 - z se > delta``, which is Chen and Lei's test of a misfit within ``delta``;
* pass if ``max(T - 1/2, 0) + z max(se, sqrt(v / n)) < delta``, and the ``n`` rows are enough to
  have shown a misfit of ``delta``;
* inconclusive otherwise.

For independent rows, ``v = min(1, max(delta, strict tolerance) / 0.02) / 6``. It is larger where
groups, periods or weights make the residuals' mean vary more. ``GofResult.decision`` adds the
verdicts of calibration alone, of segments and of rare classes.

At the default tolerance, a pass uses the measured standard error if there is one. It also adds 3/4
of the amount by which the misfit that the rows can detect exceeds the strict tolerance, since on so
few rows the distinguisher learns only about half of a real model's misfit.

The pass is this project's own rule. It is an equivalence test of the misfit that the
distinguisher learned, and says nothing of a misfit that it could not learn.

A verdict that a broken assumption could have produced is inconclusive: see ``Decision.unless``.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, floor, inf, log10, sqrt

from ..holdout.totals import Totals
from ..holdout.violations import Violation, forbidding
from ..stats.sums import Mean
from ..stats.tails import critical_value, margin
from ..stats.uncertainty import LARGEST_STRICT, strict_tolerance
from ..stats.units import FEWEST_PERIODS
from .readouts import FOLD_INFLATION, Readout
from .tolerance import Tolerance

# A distinguisher that learned nothing has no variance, which must not pass for precision. So a
# pass allows for at least the variance of a uniform rank, doubled for cross-fitting.
_REFERENCE_VARIANCE = FOLD_INFLATION / 12
_UNLEARNED = 0.75  # chosen on real tables that the benchmarks do not publish
_POWER = 0.8  # the usual convention for a sample size
FEWEST_EVENTS = 30  # with fewer, a count is too far from normal to support a pass


def rows_to_resolve(gap: float, alpha: float, variance: float = _REFERENCE_VARIANCE) -> int:
    """Return how many rows detect a difference of ``gap`` in the misfit 80% of the time.

    >>> rows_to_resolve(0.02, 0.05)
    2600
    """
    return _rounded_up(variance * ((critical_value(alpha) + critical_value(1 - _POWER)) / gap) ** 2)


@dataclass(frozen=True)
class SampleSize:
    """What a verdict needs to know of a holdout's ``Totals``, as plain numbers.

    Attributes
    ----------
    n_rows, n_events, independent_rows
        As in ``Totals``.
    n_periods : float
        The number of periods, or infinity without a time.
    residual_error : float or None
        The largest standard error of a mean residual, if the rows depend on each other.
    strict : float
        The strict tolerance of these rows, which says how uncertain the model is.
    """

    n_rows: int
    n_events: int
    independent_rows: float
    n_periods: float
    residual_error: float | None
    strict: float

    @classmethod
    def of(cls, totals: Totals) -> SampleSize:
        by_period = totals.residuals[0].by_period if totals.residuals else None
        return cls(
            totals.n_rows,
            totals.n_events,
            totals.independent_rows,
            inf if by_period is None else by_period.shape[1],
            max((float(mean.standard_error) for mean in totals.residuals), default=None),
            strict_tolerance(totals.uncertainty),
        )

    def rows_for_a_pass(self, tolerance: Tolerance, alpha: float) -> int:
        """Return the fewest rows on which a model may pass.

        They must be able to show a misfit of ``delta``, and span enough periods if there is a time.
        With the default tolerance they must also hold ``FEWEST_EVENTS`` events.
        """
        fewest = rows_to_resolve(tolerance.delta, alpha, self._reference_variance(tolerance))
        if self.n_periods < FEWEST_PERIODS:
            fewest = max(fewest, ceil(self.n_rows * FEWEST_PERIODS / self.n_periods))
        if tolerance.is_scaled and self.n_events < FEWEST_EVENTS:
            return max(fewest, _rounded_up(self.n_rows * FEWEST_EVENTS / max(self.n_events, 1)))
        return fewest

    def standard_error(self, misfit: Misfit, tolerance: Tolerance) -> float:
        """Return the standard error that a pass allows for."""
        return max(misfit.standard_error, sqrt(self._reference_variance(tolerance) / self.n_rows))

    def upper_bound(self, misfit: Misfit, tolerance: Tolerance, alpha: float) -> float:
        """Return the upper confidence bound on the misfit that a pass compares with ``delta``."""
        freedom = inf if self.residual_error is None else misfit.degrees_of_freedom
        error = self.standard_error(misfit, tolerance)
        if self._is_default(tolerance):
            error = misfit.measured_error or error
        unlearned = _UNLEARNED * self.shortfall(tolerance, alpha)
        return max(misfit.estimate, 0.0) + margin(error, alpha, freedom) + unlearned

    def shortfall(self, tolerance: Tolerance, alpha: float) -> float:
        """Return by how much these rows miss detecting half of the default tolerance."""
        error = sqrt(self._reference_variance(tolerance) / self.n_rows)
        excess = self.detectable(error, inf, alpha) - self.strict
        return max(excess, 0.0) if self._is_default(tolerance) else 0.0

    def _is_default(self, tolerance: Tolerance) -> bool:
        """Return whether it is the table's default, and not the user's or a strict one."""
        return tolerance.is_scaled and tolerance.delta >= tolerance.default > self.strict

    @staticmethod
    def detectable(standard_error: float, freedom: float, alpha: float) -> float:
        """Return the misfit that a test with this standard error detects 80% of the time."""
        return margin(standard_error, alpha, freedom) + critical_value(1 - _POWER) * standard_error

    def shows_a_fit(self, misfit: Misfit, tolerance: Tolerance, alpha: float) -> bool:
        """Return whether the rows are enough for a pass, and the upper bound is under ``delta``."""
        has_rows = self.n_rows >= self.rows_for_a_pass(tolerance, alpha)
        return has_rows and self.upper_bound(misfit, tolerance, alpha) < tolerance.delta

    def _reference_variance(self, tolerance: Tolerance) -> float:
        """Return ``v``, which shrinks with the model's uncertainty as the variance of T does."""
        scale = min(1.0, max(tolerance.delta, self.strict) / LARGEST_STRICT)
        of_rows = _REFERENCE_VARIANCE * scale / self.independent_rows
        # For a distinguisher that looks at one event's rate alone, T - 1/2 is half its residual.
        measured = FOLD_INFLATION * ((self.residual_error or 0.0) / 2) ** 2
        return self.n_rows * max(of_rows, measured)


@dataclass(frozen=True)
class Misfit:
    """The estimated misfit of all rows, a segment or a class.

    Attributes
    ----------
    estimate, standard_error : float
        The estimate, such as ``T - 1/2``, and its standard error.
    degrees_of_freedom : float
        Those of Student's t in a bound. Infinity stands for the normal.
    default : float
        The default tolerance of those rows or of that class.
    measured_error : float or None
        The smaller standard error, if the fits were measured to be stable.
    """

    estimate: float
    standard_error: float
    degrees_of_freedom: float
    default: float
    measured_error: float | None = None

    @classmethod
    def of(cls, readout: Readout, default: float) -> Misfit:
        error, freedom = readout.standard_error, readout.degrees_of_freedom
        return cls(readout.statistic - 0.5, error, freedom, default, readout.measured_error)

    @classmethod
    def of_mean(cls, mean: Mean, inflation: float, default: float) -> Misfit:
        """Return the misfit that a mean over the folds' rows estimates."""
        error = float(mean.standard_error) * sqrt(inflation)
        return cls(float(mean.value), error, float(mean.degrees_of_freedom), default)

    def lower_bound(self, alpha: float) -> float:
        error = self.measured_error or self.standard_error
        return max(0.0, self.estimate - margin(error, alpha, self.degrees_of_freedom))


def rows_for_a_pass(totals: Totals, tolerance: Tolerance, alpha: float) -> int:
    """Return the fewest rows like those of ``totals`` on which a model may pass."""
    return SampleSize.of(totals).rows_for_a_pass(tolerance, alpha)


@dataclass(frozen=True)
class Decision:
    """A verdict, and what it would take to change it.

    Attributes
    ----------
    verdict : str
        ``"pass"``, ``"fail"`` or ``"inconclusive"``.
    rows_needed : int or None
        For an inconclusive verdict, an estimate of the holdout size that would settle it.
    delta_to_pass : float or None
        The smallest tolerance at which these rows would pass, if there is one.
    violations : tuple of Violation
        The broken assumptions that made the verdict inconclusive, if any did.
    """

    verdict: str
    rows_needed: int | None = None
    delta_to_pass: float | None = None
    violations: tuple[Violation, ...] = ()

    def unless(self, violations: Iterable[Violation]) -> Decision:
        """Return this decision, or an inconclusive one if any of the violations forbids it."""
        forbidden_by = forbidding(self.verdict, violations)
        return Decision("inconclusive", violations=forbidden_by) if forbidden_by else self


def decide(readout: Readout, totals: Totals, tolerance: Tolerance, alpha: float) -> Decision:
    """Return the verdict of the figures alone, with no regard to violations."""
    size, misfit = SampleSize.of(totals), Misfit.of(readout, tolerance.default)
    n_rows, delta = totals.n_rows, tolerance.delta
    if readout.delta_min > delta:
        return Decision("fail")
    if not delta:  # no holdout can show a misfit under 0
        return Decision("inconclusive")
    if size.shows_a_fit(misfit, tolerance, alpha):
        return Decision("pass")
    fewest = size.rows_for_a_pass(tolerance, alpha)
    # An estimate near delta does not put the truth there: it is about a standard error away.
    error = size.standard_error(misfit, tolerance)
    gap = max(abs(delta - max(misfit.estimate, 0.0)), error)
    if not readout.delta_min:  # the model may well be right
        gap = min(gap, delta)
    needed = rows_to_resolve(gap, alpha, error**2 * n_rows)
    if shortfall := size.shortfall(tolerance, alpha):
        needed = max(needed, _rounded_up(n_rows * (1 + shortfall / size.strict) ** 2))
    return Decision("inconclusive", max(needed, fewest, n_rows + 1))


def _rounded_up(rows: float) -> int:
    step = 10 ** max(0, floor(log10(rows)) - 1)
    return int(ceil(rows / step) * step)

"""Pass, fail or inconclusive, and how many rows a verdict takes.

With ``se`` the standard error of T and ``z`` the quantile of ``alpha``:

* fail if ``T - 1/2 - z se > delta``, which is Chen and Lei's test of a misfit within ``delta``;
* pass if ``max(T - 1/2, 0) + z max(se, sqrt(v / n)) < delta``, and the ``n`` rows are enough to
  have shown a misfit of ``delta``;
* inconclusive otherwise.

For independent rows, ``v = min(1, max(delta, default tolerance) / 0.02) / 6``. It is larger where
groups, periods or weights make the residuals' mean vary more. ``GofResult.decision`` adds the
verdicts of segments and rare classes.

The pass is this project's own rule. It is an equivalence test of the misfit that the
distinguisher learned, and says nothing of a misfit that it could not learn.

A verdict that a broken assumption could have produced is inconclusive: see ``Decision.unless``.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, floor, inf, log10, sqrt

from ..holdout.totals import Totals
from ..holdout.violations import Violation, could_produce
from ..stats.tails import critical_value, margin
from ..stats.uncertainty import LARGEST_DEFAULT
from ..stats.units import FEWEST_PERIODS
from .readouts import FOLD_INFLATION, Readout
from .tolerance import Tolerance

# A distinguisher that learned nothing has no variance, which must not pass for precision. So a
# pass allows for at least the variance of a uniform rank, doubled for cross-fitting.
_REFERENCE_VARIANCE = FOLD_INFLATION / 12
_POWER = 0.8  # the usual convention for a sample size
_FEWEST_EVENTS = 30  # with fewer, a count is too far from normal to vouch for a model


def rows_to_resolve(gap: float, alpha: float, variance: float = _REFERENCE_VARIANCE) -> int:
    """Rows at which a difference of ``gap`` in the misfit is detected 80% of the time.

    >>> rows_to_resolve(0.02, 0.05)
    2600
    """
    return _rounded_up(variance * ((critical_value(alpha) + critical_value(1 - _POWER)) / gap) ** 2)


def rows_for_a_pass(totals: Totals, tolerance: Tolerance, alpha: float) -> int:
    fewest = rows_to_resolve(tolerance.delta, alpha, _reference_variance(totals, tolerance))
    if (n_periods := _n_periods(totals)) < FEWEST_PERIODS:
        fewest = max(fewest, ceil(totals.n_rows * FEWEST_PERIODS / n_periods))
    if tolerance.is_scaled and totals.n_events < _FEWEST_EVENTS:
        return max(fewest, _rounded_up(totals.n_rows * _FEWEST_EVENTS / max(totals.n_events, 1)))
    return fewest


@dataclass(frozen=True)
class Decision:
    """A verdict, with the violations that made it inconclusive, if any did."""

    verdict: str
    rows_needed: int | None = None  # to settle an inconclusive one
    delta_to_pass: float | None = None
    violations: tuple[Violation, ...] = ()

    def unless(self, violations: Iterable[Violation]) -> Decision:
        """A verdict stands only if no open violation could have produced it."""
        found = could_produce(self.verdict, violations)
        return Decision("inconclusive", violations=found) if found else self


def decide(readout: Readout, totals: Totals, tolerance: Tolerance, alpha: float) -> Decision:
    """From the figures alone."""
    n_rows, delta = totals.n_rows, tolerance.delta
    if readout.delta_min > delta:
        return Decision("fail")
    if not delta:  # no holdout can show a misfit under 0
        return Decision("inconclusive")
    if _passes(readout, totals, tolerance, alpha):
        return Decision("pass")
    fewest = rows_for_a_pass(totals, tolerance, alpha)
    # A misfit within its own noise says little about how far from delta the truth is.
    is_measured = readout.delta_min > 0 or n_rows >= fewest
    gap = abs(delta - estimated_misfit(readout)) if is_measured else delta
    variance = _error(readout, totals, tolerance) ** 2 * n_rows
    needed = rows_to_resolve(max(gap, delta / 10), alpha, variance)
    return Decision("inconclusive", max(needed, fewest, n_rows + 1))


def estimated_misfit(readout: Readout) -> float:
    return max(readout.statistic - 0.5, 0.0)


def highest_found(readout: Readout, totals: Totals, tolerance: Tolerance, alpha: float) -> float:
    """An upper bound on the misfit that the distinguisher learned, which a pass must clear."""
    freedom = readout.degrees_of_freedom if totals.residuals else inf
    return estimated_misfit(readout) + margin(_error(readout, totals, tolerance), alpha, freedom)


def smallest_passing_delta(
    readout: Readout, totals: Totals, default: float, alpha: float, at_least: float
) -> float | None:
    def passes(delta: float) -> bool:
        return delta >= at_least and _passes(readout, totals, Tolerance(delta, default), alpha)

    candidates = [step * 10.0**power for power in range(-11, -2) for step in range(100, 1000)]
    candidates = [delta for delta in candidates if delta < 0.5]
    first = bisect_left(candidates, True, key=passes)
    return float(f"{candidates[first]:.3g}") if first < len(candidates) else None


def _passes(readout: Readout, totals: Totals, tolerance: Tolerance, alpha: float) -> bool:
    has_rows = totals.n_rows >= rows_for_a_pass(totals, tolerance, alpha)
    return has_rows and highest_found(readout, totals, tolerance, alpha) < tolerance.delta


def _error(readout: Readout, totals: Totals, tolerance: Tolerance) -> float:
    return max(readout.standard_error, sqrt(_reference_variance(totals, tolerance) / totals.n_rows))


def _reference_variance(totals: Totals, tolerance: Tolerance) -> float:
    """It shrinks with the model's uncertainty, as the statistic's own variance does."""
    scale = min(1.0, max(tolerance.delta, tolerance.default) / LARGEST_DEFAULT)
    of_rows = _REFERENCE_VARIANCE * scale / totals.independent_rows
    # For a distinguisher that looks at one event's rate alone, T - 1/2 is half its residual.
    measured = [FOLD_INFLATION * (mean.standard_error / 2) ** 2 for mean in totals.residuals]
    return totals.n_rows * max([of_rows, *measured])


def _n_periods(totals: Totals) -> float:
    by_period = totals.residuals[0].by_period if totals.residuals else None
    return inf if by_period is None else by_period.shape[1]


def _rounded_up(rows: float) -> int:
    step = 10 ** max(0, floor(log10(rows)) - 1)
    return int(ceil(rows / step) * step)

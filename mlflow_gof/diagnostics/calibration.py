"""The usual calibration figures of one event, with intervals that respect weights and dependence.

For outcomes ``y`` and the model's probabilities ``p``::

    slope                   b in the logistic regression  P(y = 1) = expit(a + b * logit(p))
    intercept               a in that regression, with b held at 1
    observed over expected  sum(y) / sum(p)
    ece                     sum over bins of |sum(y - p) in the bin|, over the number of rows

The first three are fitted on a pilot sample, and then take one Newton step on all rows. That step
is a mean, so it adds up over parts of a table, and its standard error is the figure's.

Source of the regression: Cox (1958), "Two further applications of a model for binary regression".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from math import exp, inf

import numpy as np
from scipy import optimize
from scipy.special import expit, log_expit, logit

from ..config import Options
from ..core.fitting import at_most, one_blas_thread
from ..core.model_rows import ModelRows
from ..holdout.holdout import Holdout
from ..stats.binning import bin_of, even_shares, quantile_cuts
from ..stats.sampling import stream
from ..stats.sums import Mean
from ..stats.tails import margin
from .events import Event, Forecasts

# Ten bins of equal weight are a convention for the expected calibration error.
_BINS = 10
# These are numerical guards: the most Newton steps, a shift beyond any logit that a float can
# state, and the information below which a fit is taken not to exist.
_MOST_STEPS = 40
_WIDEST = 800.0
_SINGULAR = 1e-10
# This caps the cost of the fits. The Newton step on all rows recovers their precision.
_PILOT_ROWS = 100_000


@dataclass(frozen=True)
class Estimate:
    """A value with its confidence interval.

    Attributes
    ----------
    value : float
        The estimate.
    low, high : float or None
        The ends of the two-sided interval at level ``1 - alpha``; ``None`` if the periods are too
        few.
    """

    value: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Calibration:
    """The usual calibration figures of one event.

    A figure is ``None`` where it does not exist, as a slope for constant probabilities.

    Attributes
    ----------
    subject : str
        The event: one of two classes, or with more classes the model's first choice.
    slope : Estimate or None
        The slope of a logistic regression of the event on the model's logit. It is 1 for a
        calibrated model, and under 1 for an overconfident one.
    intercept : Estimate or None
        That regression's intercept, with the slope held at 1. It is 0 for a calibrated model.
    observed_over_expected : Estimate or None
        The event's observed rate over its predicted rate.
    ece : float
        The expected calibration error, in up to ten bins of about equal weight.
    rate : float
        The event's observed rate.
    """

    subject: str
    slope: Estimate | None
    intercept: Estimate | None
    observed_over_expected: Estimate | None
    ece: float
    rate: float


@dataclass(frozen=True)
class Sums:
    """The sums behind the calibration figures, which add up over parts of a table."""

    steps: dict[str, Mean]
    by_bin: np.ndarray  # (bins,) observed less predicted
    observed: float
    weight: float


@dataclass(frozen=True)
class _Line:
    """A logistic regression on the logit.

    ``coefficients`` is (2,): intercept and slope. ``influence`` is the (2,) row of the inverse
    information matrix for the wanted coefficient. The Newton step for that coefficient is the mean
    of ``influences(logits) * (y - chances(logits))``.
    """

    coefficients: np.ndarray
    influence: np.ndarray

    def chances(self, logits: np.ndarray) -> np.ndarray:
        return expit(self.coefficients[0] + self.coefficients[1] * logits)

    def influences(self, logits: np.ndarray) -> np.ndarray:
        return self.influence[0] + self.influence[1] * logits


@dataclass(frozen=True)
class Pilot:
    """The figures on the pilot sample, and the cuts between the bins of the ECE."""

    lines: dict[str, _Line]
    observed: float
    expected: float
    edges: np.ndarray

    @classmethod
    def fit(cls, rows: Forecasts) -> Pilot:
        """Fit the figures to the pilot sample, and leave out a regression that has no fit."""
        (logits, has_logit), shares = rows.logits(), rows.shares
        with_logit = logits[has_logit], rows.events[has_logit], shares[has_logit]
        fits = {"slope": _free_line(*with_logit), "intercept": _shifted_line(*with_logit)}
        expected = float(shares @ rows.chances)
        places = _from_rarer_end(rows.chances, expected)
        return cls(
            {name: line for name, line in fits.items() if line is not None},
            float(shares @ rows.events),
            expected,
            quantile_cuts(places, even_shares(_BINS), shares),
        )

    def sums(self, rows: Forecasts) -> Sums:
        """Return each figure's Newton step on these rows, and the sums for the ECE.

        The ratio's step is ``mean(y - ratio * p) / expected``.
        """

        def step(chances: np.ndarray, scale: np.ndarray | float) -> Mean:
            values = np.c_[-chances * scale, (1 - chances) * scale]
            return Mean.of_event(values, chances.clip(0, 1), rows.events, rows.units, rows.weights)

        logits, has_logit = rows.logits()
        steps = {
            name: step(line.chances(logits), has_logit * line.influences(logits))
            for name, line in self.lines.items()
        }
        if self.observed and self.expected:
            steps["ratio"] = step(rows.chances * self.observed / self.expected, 1 / self.expected)
        weights = np.ones(len(logits)) if rows.weights is None else rows.weights
        bins = bin_of(_from_rarer_end(rows.chances, self.expected), self.edges)
        by_bin = np.bincount(bins, weights * (rows.events - rows.chances), _BINS)
        return Sums(steps, by_bin, float(weights @ rows.events), float(weights.sum()))

    def completed(self, sums: Sums, subject: str, alpha: float) -> Calibration:
        """Add the Newton steps to the pilot's figures, and return them with their intervals."""

        def estimate(name: str, start: float) -> Estimate:
            step = sums.steps[name]
            value = start + step.value
            half = margin(step.standard_error, alpha / 2, step.degrees_of_freedom)
            if half == inf:
                return Estimate(value, None, None)
            if name == "ratio":  # which is nearer normal on the log scale
                factor = exp(min(half / max(value, 1e-300), 30))
                return Estimate(value, value / factor, value * factor)
            return Estimate(value, value - half, value + half)

        starts = {
            name: line.coefficients[1 if name == "slope" else 0]
            for name, line in self.lines.items()
        }
        starts["ratio"] = self.observed / max(self.expected, 1e-300)
        estimates = {name: estimate(name, float(starts[name])) for name in sums.steps}
        ece, rate = float(np.abs(sums.by_bin).sum() / sums.weight), sums.observed / sums.weight
        return Calibration(
            subject,
            estimates.get("slope"),
            estimates.get("intercept"),
            estimates.get("ratio"),
            ece,
            rate,
        )


def _from_rarer_end(chances: np.ndarray, expected: float) -> np.ndarray:
    """Order (rows,) chances so that ties share bins, whichever of two classes is the event."""
    return chances if expected <= 0.5 else -chances


def _shifted_line(logits: np.ndarray, events: np.ndarray, shares: np.ndarray) -> _Line | None:
    """Fit the intercept with the slope held at 1. All arrays are (rows,); ``shares`` sum to 1."""
    if events.all() or not events.any():
        return None
    shift = optimize.brentq(lambda a: shares @ (events - expit(a + logits)), -_WIDEST, _WIDEST)
    fitted = expit(shift + logits)
    information = shares @ (fitted * (1 - fitted))
    if information < _SINGULAR:
        return None
    return _Line(np.array([shift, 1.0]), np.array([1 / information, 0.0]))


def _free_line(logits: np.ndarray, events: np.ndarray, shares: np.ndarray) -> _Line | None:
    """Fit intercept and slope by Newton's method, halving a long step that lowers the likelihood.

    All arrays are (rows,). There is no fit if a cut on the logit separates events from the rest.
    """
    ones, zeros = logits[events], logits[~events]
    if not (len(ones) and len(zeros) and ones.min() < zeros.max() and zeros.min() < ones.max()):
        return None
    design, signs = np.stack([np.ones(len(logits)), logits]), np.where(events, 1.0, -1.0)

    def likelihood(coefficients: np.ndarray) -> float:
        return float(shares @ log_expit(signs * (coefficients @ design)))

    # Start from the model as it is or from a constant rate, whichever fits better.
    starts = np.array([[0.0, 1.0], [logit(len(ones) / len(logits)), 0.0]])
    coefficients = max(starts, key=likelihood)
    for _ in range(_MOST_STEPS):
        fitted = expit(coefficients @ design)
        information = (design * (shares * fitted * (1 - fitted))) @ design.T
        if np.linalg.det(information) <= _SINGULAR * np.prod(np.diag(information)):
            return None
        inverse = np.linalg.inv(information)
        step = inverse @ (design @ (shares * (events - fitted)))
        if np.abs(step).max() < 1e-5:
            return _Line(coefficients, inverse[1])
        current = likelihood(coefficients)
        while np.abs(step).max() > 0.05 and likelihood(coefficients + step) < current:
            step /= 2
        coefficients = coefficients + step
    return None


@one_blas_thread()
def calibration_of(whole: ModelRows, event: Event, options: Options) -> Calibration | None:
    """Return the event's calibration on all rows, or None if the model gives no probabilities."""
    rows = whole.enriched(whole.sample)
    if rows.proba is None:
        return None
    if rows.n_rows > _PILOT_ROWS:
        rows = at_most(_PILOT_ROWS, rows, np.arange(rows.n_rows), stream(options.seed, "pilot"))
    pilot = Pilot.fit(event.forecasts(rows))
    return pilot.completed(whole.summed(partial(_sums, pilot, event)), event.name, options.alpha)


def _sums(pilot: Pilot, event: Event, rows: Holdout) -> Sums:
    return pilot.sums(event.forecasts(rows))

"""The evidence that a model's errors have grown, since when, and in which columns.

Each batch is a period, and each effect of ``errors`` gives a series::

    error[t] = standing level + period effect[t] + step * 1[t >= start] + noise[t]

The period effects are a Gaussian autoregression, whose size and memory are averaged over a grid.
The evidence is a Bayes factor, averaged over the effects and the start: a half-normal step away
from 0, against no step, a slight one, or one odd period. With no accepted past, a standing
level beyond ``_GROSS`` counts too. Under the model, such a factor reaches ``1 / alpha`` with
probability at most ``alpha`` (Ville's inequality). Real period effects need not follow it, so the
rate rests on ``benchmarks.incidents``. The rule is this project's own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from math import log

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from .errors import UNIT, Errors

# All sizes are in root mean square logits. They were chosen on real tables that the benchmarks do
# not publish.
_STANDING, _SLACK, _SLIGHT = 0.5, 0.05, 0.05
_STEPS = {0.4: 0.85, 1.5: 0.15}  # the scales of a step, with their priors
# A gross level, by the periods seen. Odds that are off by a factor of 2 are 0.69, and on real
# flights one day can be off by 2, and a whole week by 1.
_GROSS = {8: 0.5, 3: 1.2, 1: 3.0}
_ODD_PERIOD, _ODD_SIZE = 0.02, 1.0  # the prior of a period that stands alone, as in a storm
_LEAST_NOISE = 0.02  # however many rows a batch has
_SIZES = {0.08: 0.25, 0.2: 0.3, 0.45: 0.25, 1.0: 0.2}  # of period effects, with their priors
_MEMORIES = {0.0: 0.35, 0.5: 0.35, 0.8: 0.25, 0.95: 0.05}
_GRID = np.array([(0.0, 0.0), *product(_SIZES, _MEMORIES)])
_PRIOR = np.r_[0.95, 0.05 * np.outer([*_SIZES.values()], [*_MEMORIES.values()]).ravel()]
# Ville's bound is far from tight where the periods are calm. So the log evidence of a step after
# this many is raised there, for the rate and for the other effects.
_CALM_PERIODS, _RATE_GAIN, _GAIN = 10, 1.0, 3.75
_SEGMENT = 0.25  # the share of the rows for which the effects on one segment are made
_OWN_SHARE = 0.02  # of a column effect's prior that does not come from the other effects
_RATE, _LOGIT = 0.25, 0.15  # their shares of the evidence; the columns have the rest
_NOTICED, _GROSS_SHARE = 0.3, 0.2
WINDOW = 60  # periods in which a step may start. Earlier ones are pooled, which caps the cost.
NO_EVIDENCE = -30.0  # a floor on its logarithm, since JSON cannot hold -inf
_AFRESH = 0.05  # the chance that a predecessor's period effects say nothing of this model's
_NAMED = 4.0  # the log Bayes factor from which a column is named

Luck = list[list[float]]  # a posterior over the grid, shaped as in _priors


@dataclass(frozen=True)
class Period:
    """A batch's errors, or those of the check that accepted the model, whose number is 0."""

    number: int
    errors: Errors
    noticed: Mapping[str, str] = field(default_factory=dict)  # the columns that had changed


@dataclass(frozen=True)
class Growth:
    """The evidence after a batch, and the likeliest account of it."""

    log_evidence: float = NO_EVIDENCE
    cause: str = "drift"  # or "misfit", or "input"
    onset: int | None = None  # a batch's number
    columns: list[str] = field(default_factory=list)  # none if it is the rate or the confidence


def growth_of(
    periods: Sequence[Period], are_independent: bool, tests_level: bool, luck: Luck | None = None
) -> Growth:
    """Return the evidence of the periods, in order. The last one names the effects."""
    events = list(periods[-1].errors)
    priors = _priors(luck)[: 1 if are_independent else None]
    by_event = [_of_event(periods, event, priors, tests_level) for event in events]
    total = logsumexp([growth.log_evidence for growth in by_event]) - log(len(events))
    best = max(by_event, key=lambda growth: growth.log_evidence)
    return Growth(max(float(total), NO_EVIDENCE), best.cause, best.onset, best.columns)


def luck_in(periods: Sequence[Period], inherited: Luck | None) -> Luck | None:
    """Return what these healthy periods have shown of period effects, for a later model."""
    if not (periods := [period for period in periods if period.errors][-WINDOW:]):
        return inherited
    event = next(iter(periods[-1].errors))
    _, errors, information = _as_arrays([p.errors[event] for p in periods if event in p.errors])
    fit = _Fit.of(errors, information, np.ones(len(errors)), _priors(inherited), errors.shape[1])
    posterior = softmax(fit.log_posterior, axis=0)
    return np.c_[posterior[:, 0], posterior[:, 1:].mean(axis=1)].round(4).tolist()


def _priors(luck: Luck | None) -> np.ndarray:
    """Return the (grid, 2) priors of the period effects: in the rate, and in the other effects."""
    usual = np.c_[_PRIOR, _PRIOR]
    return usual if luck is None else (1 - _AFRESH) * np.array(luck) + _AFRESH * usual


def _of_event(
    periods: Sequence[Period], event: str, priors: np.ndarray, tests_level: bool
) -> Growth:
    periods = [period for period in periods if event in period.errors]
    names, errors, information = _as_arrays([period.errors[event] for period in periods])
    counts = np.ones(len(periods))
    if (n_old := len(periods) - WINDOW + 1) > 1:
        old = information[:n_old]
        errors = np.vstack([old @ errors[:n_old] / old.sum(), errors[n_old:]])
        information, periods = np.r_[old.sum(), information[n_old:]], periods[n_old - 1 :]
        counts = np.r_[max(n_old / 5, 1), counts[n_old:]]  # neighbours may share their luck
    # A change in one segment shows partly in the rate, and partly in a centred effect.
    n_centred, of_rate = len(names), errors[:, :1] * _SEGMENT**0.5
    of_columns = errors[:, 2:] * (1 - _SEGMENT) ** 0.5
    errors = np.hstack([errors, of_rate + of_columns, of_rate - of_columns])
    names = np.r_[names, names[2:], names[2:]]
    fit = _Fit.of(errors, information, counts, priors, n_centred)

    numbers = np.array([period.number for period in periods])
    starts = np.log(10 / ((numbers[1:] + 9) * (numbers[1:] + 10)))
    # Each column has the same share, however many effects it has.
    columns, which, sizes = np.unique(names[2:], return_inverse=True, return_counts=True)
    shares = np.r_[_RATE, _LOGIT, (1 - _RATE - _LOGIT) / max(len(columns), 1) / sizes[which]]
    weights = np.outer(np.exp(starts), shares / shares.sum()) * (1 - _NOTICED)
    weights += _NOTICED * _after_notices(periods, names, shares)

    growth = Growth()
    if len(periods) > 1:
        factors = fit.of_steps(starts)
        with np.errstate(divide="ignore"):
            terms = factors + np.log(weights)
        start = int(logsumexp(terms, axis=1).argmax())
        named = _columns_at_fault(factors[start], terms[start], names, periods[-1].noticed)
        growth = Growth(float(logsumexp(terms)), "drift", int(numbers[start + 1]), named)
    if not tests_level:
        return growth
    level = next(v for count, v in _GROSS.items() if len(periods) >= count or len(priors) == 1)
    gross = float(logsumexp(fit.of_levels(level))) + log(_GROSS_SHARE / 2)
    drift = growth.log_evidence + log(1 - _GROSS_SHARE)
    total = float(np.logaddexp(gross, drift))
    if drift > min(gross, 0):
        return Growth(total, "drift", growth.onset, growth.columns)
    return Growth(total, "misfit", int(numbers[0]))


def _as_arrays(series: list[dict]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each effect's column, the (periods, effects) errors and the (periods,) information.

    A column that an earlier period lacks is given its later mean there, which shows no step.
    """
    widths = {name: len(values) for name, values in series[-1]["columns"].items()}
    rows = []
    for entry in series:
        row = list(entry["own"])
        for name, width in widths.items():
            values = entry["columns"].get(name, ())
            row += values if len(values) == width else [np.nan] * width
        rows.append(row)
    errors = np.array(rows, float) / UNIT
    errors = np.where(np.isnan(errors), np.nanmean(errors, axis=0), errors)
    names = np.array(["", "", *(name for name, width in widths.items() for _ in range(width))])
    return names, errors, np.array([entry["information"] for entry in series])


def _after_notices(periods: Sequence[Period], names: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return (starts, effects) weights on the batches at which a column was newly noticed."""
    weights, count = np.zeros((len(periods) - 1, len(names))), 0
    for start, (before, period) in enumerate(pairwise(periods)):
        if new := [name for name in period.noticed if name not in before.noticed]:
            is_near = np.isin(names, new) / max(np.isin(names, new).sum(), 1)
            is_near[:2] = shares[:2]
            count += 1
            weights[start] = is_near / is_near.sum() / (count * (count + 1))
    return weights


def _columns_at_fault(
    factors: np.ndarray, terms: np.ndarray, names: np.ndarray, noticed: Mapping[str, str]
) -> list[str]:
    """Return the columns that account for a step: those noticed, or else the clearest."""
    by_column = {name: factors[2:][names[2:] == name].max() for name in map(str, names[2:])}
    # An input's fault shows in the model's own logit too, so the notices come first.
    if changed := [name for name in noticed if name in by_column]:
        best = max(by_column[name] for name in changed)
        return sorted(changed, key=lambda name: by_column[name] < min(best - _NAMED, _NAMED))
    clearest = max(by_column, key=by_column.__getitem__, default=None)
    if clearest is None or by_column[clearest] < max(factors[1], _NAMED):
        return []
    return [clearest] if terms[2:].max() > terms[0] - 2 * _NAMED else []


@dataclass(frozen=True)
class _Fit:
    """The series under each point of the grid. Arrays are (grid, periods, effects)."""

    errors: np.ndarray  # (periods, effects)
    precision: np.ndarray  # (grid, periods, periods), given the standing level
    log_posterior: np.ndarray  # (grid, effects), with no step

    @classmethod
    def of(
        cls,
        errors: np.ndarray,
        information: np.ndarray,
        counts: np.ndarray,
        priors: np.ndarray,
        n_centred: int,
    ) -> _Fit:
        grid = _GRID[: len(priors)]
        lags = np.abs(np.subtract.outer(*[np.arange(len(errors))] * 2))
        shared = (
            grid[:, :1, None] ** 2 * grid[:, 1:, None] ** lags / np.sqrt(np.outer(counts, counts))
        )
        covariance = shared + np.diag(1 / information + _LEAST_NOISE**2)
        whole = covariance + _STANDING**2
        squares = (errors * np.linalg.solve(whole, errors[None])).sum(axis=1)
        likelihood = -(squares + np.linalg.slogdet(whole)[1][:, None]) / 2
        # The columns' effects tell each other how calm the periods are. The rate speaks for itself.
        base = pooled = priors[:, 1:]
        for _ in range(3):
            posterior = softmax(likelihood[:, 1:n_centred] + np.log(pooled), axis=0)
            pooled = (posterior.sum(axis=1, keepdims=True) + 2 * base) / (n_centred + 1)
        prior = np.tile((1 - _OWN_SHARE) * pooled + _OWN_SHARE * base, errors.shape[1])
        prior[:, 0] = priors[:, 0]
        # Those that hold a part of the rate are calm only if both it and the others are.
        calm = prior[0, 1] * softmax(likelihood[:, 0] + np.log(priors[:, 0]))[0]
        lively = priors[1:, :1] / priors[1:, 0].sum()
        prior[:, n_centred:] = np.vstack([[calm], (1 - calm) * lively]) + 1e-12
        return cls(errors, np.linalg.inv(covariance), likelihood + np.log(prior))

    def of_steps(self, log_starts: np.ndarray) -> np.ndarray:
        """Return the (starts, effects) log Bayes factors of a step away from 0."""
        sums = self.precision.sum(axis=2)
        scale = 1 / _STANDING**2 + sums.sum(axis=1)
        precision = self.precision - sums[:, :, None] * sums[:, None] / scale[:, None, None]
        is_after = np.triu(np.ones(precision.shape[1:]))[1:]
        # The log likelihood of a step of size s is s b - s^2 a / 2.
        b = is_after @ precision @ self.errors
        a = (is_after @ precision * is_after).sum(axis=2, keepdims=True)
        weights = sums[0].clip(1e-12)
        after, before = (
            (side * weights) @ self.errors / (side @ weights)[:, None]
            for side in (is_after, 1 - is_after)
        )
        away = np.sign(after) * b
        beyond = [_half_normal(away - _SLACK * a, a, size) + log(p) for size, p in _STEPS.items()]
        step = _SLACK * away - _SLACK**2 * a / 2 + np.logaddexp(*beyond) - log(2)
        step[0, _CALM_PERIODS - 1 :] += np.r_[_RATE_GAIN, np.full(step.shape[2] - 1, _GAIN)]
        slight = logsumexp(_normal(b, a, _SLIGHT) + log_starts[:, None], axis=1)
        rivals = np.logaddexp(0, slight)[:, None]
        if len(precision) > 1:  # independent rows have no odd periods
            alone = precision.diagonal(axis1=1, axis2=2)[:, 1:, None]
            odd = _normal((precision @ self.errors)[:, 1:], alone, _ODD_SIZE) + log(_ODD_PERIOD)
            rivals = np.logaddexp(rivals, np.logaddexp.accumulate(odd[:, ::-1], axis=1)[:, ::-1])
        null = logsumexp(self.log_posterior[:, None] + rivals, axis=0)
        factors = logsumexp(step + self.log_posterior[:, None], axis=0) - null
        return np.where(np.abs(after) > np.abs(before), factors, NO_EVIDENCE)

    def of_levels(self, level: float) -> np.ndarray:
        """Return the log Bayes factors of a standing rate, and logit, beyond this ``level``."""
        sums = self.precision.sum(axis=2)
        a, b = sums.sum(axis=1, keepdims=True), np.abs(sums @ self.errors[:, :2])
        # The likelihood at a level of 0, without the prior that it was averaged over.
        at_zero = self.log_posterior[:, :2] - _normal(b, a, _STANDING)
        gross = level * b - level**2 * a / 2 + _half_normal(b - level * a, a, 1.0) - log(2)
        levels = np.linspace(-level, level, 201)[:, None, None]
        usual = logsumexp(levels * b - levels**2 * a / 2, axis=0) - log(len(levels))
        return logsumexp(at_zero + gross, axis=0) - logsumexp(at_zero + usual, axis=0)


def _normal(b: np.ndarray, a: np.ndarray, size: float) -> np.ndarray:
    """Return the log of the mean of ``exp(s b - s^2 a / 2)`` over a normal ``s``."""
    return (b**2 / (a + size**-2) - np.log1p(a * size**2)) / 2


def _half_normal(b: np.ndarray, a: np.ndarray, size: float) -> np.ndarray:
    """Return the log of the mean of ``exp(s b - s^2 a / 2)`` over a half-normal ``s``."""
    scale = np.sqrt(a + 1 / size**2)
    return log(2) + (b / scale) ** 2 / 2 + log_ndtr(b / scale) - np.log(size * scale)

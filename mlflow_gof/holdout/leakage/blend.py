"""The best blend of two models' probabilities, which shows if one has seen the holdout's labels.

With the model ``P`` and the reference ``R``, fit ``log Q = a log P + b log R + class intercepts``.
The best blend of two honest models lies about between them. A reference that was fitted to these
labels leaves ``P`` in the direction of each label, so its best blend lies far beyond it.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from ...stats.formatting import percent
from ...stats.sampling import keeping_rates, subsample
from ...stats.units import Units, long_run_variance
from ...stats.weights import Weights
from ..holdout import Holdout
from .rule import may_be_leak

_MODEL, _REFERENCE = 0, 1
# The honest limits of a and b. Wider ones keep more references that have seen the labels.
_LEAST_A, _MOST_B = 0.0, 1.3
# A copy saves more of the log loss than the first, and has a correlation below the second. Looser
# limits find noisier copies, and drop more honest models of tables with a weak signal.
_COPY_SHARE, _COPY_CORRELATION = 0.03, 0.1
_STANDARD_ERRORS = 2.3  # one-sided 1%, for a reference that is just at a limit
_LOG_FLOOR = np.log(1e-6)  # forests and neighbours state exact zeros
_RIDGE = 0.01  # keeps the fit finite when a reference separates the classes
# Caps on cost.
_MOST_ROWS, _MOST_CELLS, _MOST_INTERCEPTS, _MOST_STEPS = 20_000, 200_000, 5, 30


def why_too_good(reference_log_proba: np.ndarray, holdout: Holdout) -> str | None:
    """Return a clause that says why the reference is too good to be trusted, or ``None``.

    ``reference_log_proba`` is (rows, classes). There are three signs:

    * The blend saves a suspicious share of the *recalibrated* model's log loss.
    * Both ``a < 0`` and ``b > 1.3``, significantly. A reference that is merely underconfident has a
      large ``b``, but no negative ``a``.
    * Both models add to the blend, yet they are uncorrelated given the label. The true
      probabilities never show this sign, since no model adds to them.

    A reference that has seen the labels and is still calibrated on them shows no sign. Nearest
    neighbours are the usual case.
    """
    if len(np.unique(holdout.labels)) < 2:
        return None
    rows = _Rows.of(reference_log_proba, holdout)
    blend, recalibrated = rows.fit(), rows.fit((_REFERENCE, 0.0))
    share, least_share = _saved_share(rows, blend, recalibrated)
    if may_be_leak(least_share, inf):
        return (
            f"it saves {percent(share)} of the model's log loss, which few models do without "
            "having seen these labels"
        )
    a, b = blend.coefficients[:2]
    limits = [(_MODEL, _LEAST_A), (_REFERENCE, _MOST_B)]
    if a < _LEAST_A and b > _MOST_B and all(rows.prefer(blend, rows.fit(at)) for at in limits):
        return (
            "the labels follow its departures from the model far more closely than it claims, as "
            "if it had been trained on them"
        )
    if (
        least_share > _COPY_SHARE
        and a > recalibrated.coefficients[_MODEL] / 2
        and rows.correlation_within_classes() < _COPY_CORRELATION
        and rows.prefer(blend, rows.fit((_MODEL, 0.0)))
    ):
        return (
            "it agrees with the labels, but is unrelated to the model among rows of one class, as "
            "a noisy copy of the label would be"
        )
    return None


@dataclass(frozen=True)
class Weight:
    """One of two models' weight in their best blend."""

    value: float
    gain: float  # the share of the log loss that it saves, beside the other recalibrated
    _rows: _Rows
    _blend: _Fit
    _without: _Fit

    @classmethod
    def both(cls, holdout: Holdout, other_log_proba: np.ndarray) -> list[Weight]:
        """Return the weights of the holdout's own probabilities and of the other's."""
        rows = _Rows.of(other_log_proba, holdout)
        blend, weights = rows.fit(), []
        for term in (_MODEL, _REFERENCE):
            without = rows.fit((term, 0.0))
            gain = 1 - blend.losses.sum() / max(without.losses.sum(), 1e-300)
            weights.append(cls(float(blend.coefficients[term]), float(gain), rows, blend, without))
        return weights

    def is_negative(self, standard_errors: float) -> bool:
        return self.value < 0 and self._rows.prefer(self._blend, self._without, standard_errors)


@dataclass(frozen=True)
class _Fit:
    """The regression at one set of coefficients, with each row's log loss and the penalised sum."""

    coefficients: np.ndarray
    log_proba: np.ndarray  # (classes, rows)
    losses: np.ndarray
    objective: float


@dataclass(frozen=True)
class _Rows:
    """The regression's input. It is fitted to the rows as sampled, which needs no weights."""

    terms: np.ndarray  # (terms, classes, rows)
    labels: np.ndarray
    weights: Weights
    units: Units

    @classmethod
    def of(cls, reference_log_proba: np.ndarray, holdout: Holdout) -> _Rows:
        """Sample the rows, and build the terms: both models' log probabilities, and intercepts."""
        proba, labels = holdout.distribution(), holdout.labels
        n_classes = proba.shape[1]
        counts = np.bincount(labels, minlength=n_classes)
        values = np.ones(len(labels)) if holdout.weights is None else holdout.weights.rows
        kept, rng = np.arange(len(labels)), np.random.default_rng(0)
        limit = min(_MOST_ROWS, _MOST_CELLS // n_classes)
        if len(kept) > limit and (rates := keeping_rates(counts, limit)) is not None:
            kept, values = kept[rng.random(len(kept)) < rates[labels]], values / rates[labels]
        else:
            kept = subsample(kept, limit, rng)
        weights = Weights.of(values[kept], labels[kept], n_classes)
        commonest = np.argsort(-counts, kind="stable")[: min(n_classes - 1, _MOST_INTERCEPTS)]
        terms = np.zeros((2 + len(commonest), n_classes, len(kept)))
        terms[_MODEL] = np.log(np.fmax(proba[kept].T, np.exp(_LOG_FLOOR)))
        terms[_REFERENCE] = np.fmax(reference_log_proba[kept].T, _LOG_FLOOR)
        terms[2 + np.arange(len(commonest)), commonest] = 1
        return cls(terms, labels[kept], weights, holdout.units.take(kept))

    def fit(self, fixed: tuple[int, float] | None = None) -> _Fit:
        """Fit by Newton's method. ``fixed`` is a term and the coefficient that it must have."""
        start, is_free = np.zeros(len(self.terms)), np.ones(len(self.terms), bool)
        if fixed is not None:
            start[fixed[0]], is_free[fixed[0]] = fixed[1], False
        fit, terms = self._at(start), self.terms[is_free]
        observed = terms[:, self.labels, np.arange(len(self.labels))].sum(axis=1)
        flat, step = terms.reshape(len(terms), -1), np.zeros(len(start))
        for _ in range(_MOST_STEPS):
            weighted = terms * np.exp(fit.log_proba)
            means = weighted.sum(axis=1)
            slope = observed - means.sum(axis=1) - _RIDGE * fit.coefficients[is_free]
            curvature = weighted.reshape(flat.shape) @ flat.T - means @ means.T
            step[is_free] = np.linalg.solve(curvature + _RIDGE * np.eye(len(terms)), slope)
            if slope @ step[is_free] < 1e-2:
                break
            tried = (self._at(fit.coefficients + step / 2**k) for k in range(_MOST_STEPS))
            if (better := next((t for t in tried if t.objective < fit.objective), None)) is None:
                break
            fit = better
        return fit

    def prefer(self, fit: _Fit, restricted: _Fit, z: float = _STANDARD_ERRORS) -> bool:
        """Return whether the likelihood ratio, divided by the design effect, is significant."""
        gains = restricted.losses - fit.losses
        return bool(2 * gains.sum() > z**2 * self.design_effect(gains))

    def design_effect(self, values: np.ndarray) -> float:
        """Return the factor, at least 1, by which groups and periods raise a sum's variance."""
        errors = values - values.mean()
        in_groups = self.units.by_group(errors)
        in_time = long_run_variance(self.units.by_period(errors, None))[0]
        return max(1.0, max(in_groups @ in_groups, in_time) / max(errors @ errors, 1e-300))

    def correlation_within_classes(self) -> float:
        """Return the correlation of the two models' log odds among rows with the same label."""
        odds = self.terms[:2] - self.terms[:2].mean(axis=1, keepdims=True)
        for label in np.unique(self.labels):
            has_label = self.labels == label
            odds[..., has_label] -= odds[..., has_label].mean(axis=2, keepdims=True)
        products = odds.reshape(2, -1) @ odds.reshape(2, -1).T
        return float(products[0, 1] / max(np.sqrt(products[0, 0] * products[1, 1]), 1e-300))

    def weighted_losses(self, fit: _Fit) -> np.ndarray:
        """Return each row's part in the log loss of the population that was sampled."""
        log_proba = _normalised(fit.log_proba + np.log(self.weights.by_class)[:, None])
        return self.weights.rows * self._losses(log_proba)

    def _at(self, coefficients: np.ndarray) -> _Fit:
        """Evaluate the regression at these coefficients, on the rows as sampled."""
        scores = np.tensordot(coefficients, self.terms, 1) - np.log(self.weights.by_class)[:, None]
        log_proba = _normalised(scores)
        losses = self._losses(log_proba)
        penalty = _RIDGE * (coefficients @ coefficients) / 2
        return _Fit(coefficients, log_proba, losses, losses.sum() + penalty)

    def _losses(self, log_proba: np.ndarray) -> np.ndarray:
        return -log_proba[self.labels, np.arange(len(self.labels))]


def _saved_share(rows: _Rows, blend: _Fit, recalibrated: _Fit) -> tuple[float, float]:
    """Return the share of the log loss that the blend saves, and a lower confidence bound on it."""
    before, after = rows.weighted_losses(recalibrated), rows.weighted_losses(blend)
    total = max(before.sum(), 1e-300)
    share = 1 - after.sum() / total
    errors = after - (1 - share) * before
    error = np.sqrt(errors @ errors * rows.design_effect(errors)) / total
    # With a few events, chance alone can separate the classes, and the error is then near 0.
    unexplained = _STANDARD_ERRORS**2 / 2 / max(recalibrated.losses.sum(), 1e-300)
    return float(share), float(share - max(_STANDARD_ERRORS * error, unexplained))


def _normalised(scores: np.ndarray) -> np.ndarray:
    """Return the log softmax of (classes, rows) ``scores``."""
    shifted = scores - scores.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))

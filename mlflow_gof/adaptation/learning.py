"""Update the correction with one batch, and keep no rows.

This is online Platt scaling (Gupta and Ramdas, arXiv:2305.00070) with the features added, and is
close to Bayesian logistic revision (Feng and others, arXiv:2110.06866).

Each *setting* is a logistic regression that forgets at its own rate. Its coefficients minimise

    sum_i w_i loss_i(b) + d (b' H b / 2 - b' s) + b' diag(prior) b / 2

where ``H`` and ``s`` are the information and the score of earlier batches, ``d = 2^(-1/h)`` for a
half-life of ``h`` batches, and ``w_i = 2^(-age_i / h)``. ``H`` has a block for each class, and one
for the temperature.

The *experts* are each setting at full and at half size, and no correction. Every batch scores them
before they learn from it, and what is served is their mean with the weights ``exp(-regret)``.
A regret is a discounted sum over batches of the terms in ``_regrets``.

The monitor's online learner cannot serve here. It picks a few of many effects from one-step scores
with no covariance, which suits a test, and it leaves out what a period's rows have in common, which
is most of what a correction gains.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..distinguishers.residual import link
from ..stats.arrays import pick
from .correction import OnlineCorrection, Predictors, Term, fit_terms

# Half-lives in batches, and the features' prior precision, which is infinite for no features. These
# and the constants below were chosen on the design streams of `benchmarks.streams`. Short
# half-lives and weak priors follow a drift sooner, and add more noise where there is none.
SETTINGS = [(0.25, inf), (1.0, inf), (4.0, inf), (1.0, 30.0), (4.0, 30.0), (4.0, 200.0)]
INTERCEPT_PRECISION, SLOPE_PRECISION = 3.0, 15.0
_REGRET_DECAY = 0.85  # lower changes experts sooner after a drift, and more often by chance
_BY_RANK = 2.0  # the regret of a batch's worst expert, however small the differences
# More regret for each 3% of excess loss, up to a cap, so that a gross change is followed at once.
_NOTABLE_SHARE, _NOTABLE_LOSS, _MOST_BY_SIZE = 0.03, 3.0, 4.0
# What any correction is charged at first, and on each batch: more on one with little information.
# Without that, batches of 50 rows of a rare event made a correct model 0.8% worse.
_FIRST_CHARGE, _CHARGE, _CHARGE_IN_NATS = 3.0, 0.1, 20.0
_RIGID = 1e12  # stands in for an infinite precision


@dataclass(frozen=True)
class Posterior:
    """One setting's fit. ``mode`` and ``score`` are flat, as in ``Predictors.shift``."""

    mode: np.ndarray
    score: np.ndarray
    of_temperature: float  # the information
    of_classes: np.ndarray  # the same, of shape (classes, terms, terms)

    @classmethod
    def empty(cls, n_classes: int, n_terms: int) -> Posterior:
        """Return the fit before any batch, with no correction and no information."""
        flat = np.zeros(1 + n_classes * n_terms)
        return cls(flat, flat, 0.0, np.zeros((n_classes, n_terms, n_terms)))

    def only(self, is_kept: np.ndarray) -> Posterior:
        """Return the fit with the other terms fixed at 0. ``is_kept`` is a (terms,) mask."""
        flat = _flat_mask(is_kept, len(self.of_classes))
        of_classes = self.of_classes[:, is_kept][:, :, is_kept]
        return Posterior(self.mode[flat], self.score[flat], self.of_temperature, of_classes)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Return ``H b``, the information times the flat ``coefficients``."""
        by_class = coefficients[1:].reshape(*self.of_classes.shape[:2], 1)
        return np.r_[self.of_temperature * coefficients[0], (self.of_classes @ by_class).ravel()]


@dataclass(frozen=True)
class Adapter:
    """The online learner: each setting's fit, the experts' regrets, and the served coefficients."""

    terms: dict[Any, Term]
    posteriors: list[Posterior]
    regrets: np.ndarray  # (experts,)
    served: np.ndarray
    n_batches: int = 0

    @classmethod
    def start(
        cls, table: pd.DataFrame, proba: np.ndarray, regrets: np.ndarray | None = None
    ) -> Adapter:
        """Return an adapter with this batch's terms, which has learned nothing yet.

        ``regrets`` may be those under an earlier model, which still tell how fast this stream
        drifts.
        """
        terms = fit_terms(table, proba)
        rows = Predictors.of(terms, table[:1], proba[:1])
        empty = Posterior.empty(rows.logits.shape[1], rows.basis.shape[1])
        if regrets is None:
            regrets = np.r_[0, np.full(2 * len(SETTINGS), _FIRST_CHARGE)]
        return cls(terms, [empty] * len(SETTINGS), regrets, empty.mode)

    @property
    def correction(self) -> OnlineCorrection:
        return OnlineCorrection(self.terms, self.served, len(self.posteriors[0].of_classes))

    @property
    def proposed(self) -> np.ndarray:
        """Return the experts' weighted mean, which is ``served`` unless the brake holds it back."""
        return special.softmax(-self.regrets) @ _experts(self.posteriors)

    def without(self, columns: Container[Any]) -> Adapter:
        """Return the adapter with no effect of these columns, and all else that it has learned."""
        n_classes, n_terms, _ = self.posteriors[0].of_classes.shape
        kept = [name not in columns for name, term in self.terms.items() for _ in range(term.width)]
        is_kept = np.array([True] * (n_terms - len(kept)) + kept)
        return replace(
            self,
            terms={name: term for name, term in self.terms.items() if name not in columns},
            posteriors=[posterior.only(is_kept) for posterior in self.posteriors],
            served=self.served[_flat_mask(is_kept, n_classes)],
        )

    def after(
        self,
        table: pd.DataFrame,
        proba: np.ndarray,
        labels: np.ndarray,
        weights: np.ndarray,
        ages: np.ndarray,
    ) -> Adapter:
        """Return the adapter after it has scored its experts on a batch, and learned from it.

        ``proba`` has shape (rows, classes), and the other arrays (rows,). Ages are in batches.
        """
        rows = Predictors.of(self.terms, table, proba)
        targets = link.to_targets(labels, rows.logits.shape[1]).astype(float)
        weights = weights * weights.sum() / (weights @ weights)  # they sum to Kish's effective rows
        posteriors, priors = [], [_prior(rows, ridge) for _, ridge in SETTINGS]
        for old, (half_life, _), prior in zip(self.posteriors, SETTINGS, priors, strict=True):
            aged = link.Targets(targets, (weights * 0.5 ** (ages / half_life))[:, None])
            posteriors.append(_updated(old, rows, aged, 0.5 ** (1 / half_life), prior))
        scored = self.posteriors if self.n_batches else posteriors
        losses = np.array([-weights @ pick(rows.log_proba(b), labels) for b in _experts(scored)])
        if not self.n_batches:
            # Scored on its own rows, a fit is charged for its freedom, as by Akaike.
            freedom = list(map(_degrees_of_freedom, scored, priors))
            losses += np.r_[0, freedom, np.divide(freedom, 2)]
        regrets = _REGRET_DECAY * self.regrets + _regrets(losses)
        learned = Adapter(self.terms, posteriors, regrets, self.served, self.n_batches + 1)
        return replace(learned, served=learned.proposed)


def _flat_mask(is_kept: np.ndarray, n_classes: int) -> np.ndarray:
    """Return a (terms,) mask as one of all coefficients, of which the temperature's is first."""
    return np.r_[True, np.tile(is_kept, n_classes)]


def _experts(posteriors: list[Posterior]) -> np.ndarray:
    """Return each expert's coefficients, of shape (experts, coefficients).

    No correction comes first, then each setting at full size, and then each at half size.
    """
    modes = np.array([posterior.mode for posterior in posteriors])
    return np.vstack([np.zeros_like(modes[:1]), modes, modes / 2])


def _regrets(losses: np.ndarray) -> np.ndarray:
    """Return each expert's regret for one batch, from its summed loss on that batch.

    The first expert is no correction.
    """
    excess = losses - losses.min()
    by_size = np.minimum(excess / (_NOTABLE_SHARE * losses.min() + _NOTABLE_LOSS), _MOST_BY_SIZE)
    regrets = _BY_RANK * excess / max(excess.max(), 1e-9) + by_size
    regrets[1:] += _CHARGE + _CHARGE_IN_NATS / max(losses[0], _NOTABLE_LOSS)
    return regrets


def _degrees_of_freedom(posterior: Posterior, prior: np.ndarray) -> float:
    """Return the effective number of coefficients: the trace of ``(H + prior)^-1 H``."""
    shares = np.linalg.solve(posterior.of_classes + np.diag(prior), posterior.of_classes)
    of_temperature = posterior.of_temperature / (posterior.of_temperature + SLOPE_PRECISION)
    return float(np.einsum("kii->", shares) + of_temperature)


def _prior(rows: Predictors, ridge: float) -> np.ndarray:
    """Return the prior precisions, of shape (terms,), with ``ridge`` for each feature's."""
    calibration = [INTERCEPT_PRECISION]
    if rows.logits.shape[1] == 1:
        calibration.append(SLOPE_PRECISION)
    return np.r_[calibration, np.full(rows.basis.shape[1] - len(calibration), min(ridge, _RIGID))]


def _updated(
    old: Posterior, rows: Predictors, targets: link.Targets, decay: float, prior: np.ndarray
) -> Posterior:
    """Return one setting's fit after a batch, by minimising the objective above.

    L-BFGS runs in coordinates in which the information at the start is the identity.
    """
    precisions = np.r_[SLOPE_PRECISION, np.tile(prior, rows.logits.shape[1])]

    def with_these_rows(mode: np.ndarray) -> Posterior:
        expected = link.expected_targets(rows.logits + rows.shift(mode))
        variances = targets.weighted(expected * (1 - expected))
        of_classes = np.array([(rows.basis.T * variance) @ rows.basis for variance in variances.T])
        centred = rows.sharpness - np.einsum("ij,ij->i", expected, rows.sharpness)[:, None]
        of_temperature = float(targets.weighted(expected * centred**2).sum())
        of_temperature += decay * old.of_temperature
        new = Posterior(mode, mode, of_temperature, of_classes + decay * old.of_classes)
        return replace(new, score=new.times(mode) + precisions * mode)  # so that it has this mode

    start = with_these_rows(old.mode)
    roots = np.linalg.inv(np.linalg.cholesky(start.of_classes + np.diag(prior)))
    root = (start.of_temperature + SLOPE_PRECISION) ** -0.5
    whitening = Posterior(old.mode, old.mode, root, roots)
    colouring = replace(whitening, of_classes=roots.transpose(0, 2, 1))

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        b = old.mode + colouring.times(step)
        logits = rows.logits + rows.shift(b)
        residuals, earlier = targets.residuals(logits), old.times(b)
        penalty = decay * b @ (earlier / 2 - old.score) + b @ (precisions * b) / 2
        of_rows = np.r_[np.vdot(residuals, rows.sharpness), (residuals.T @ rows.basis).ravel()]
        gradient = decay * (earlier - old.score) + precisions * b - of_rows
        return link.total_loss(logits, targets) + penalty, whitening.times(gradient)

    origin, limits = np.zeros(len(old.mode)), {"gtol": 0.001, "maxiter": 50}
    solution = optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=limits)
    return with_these_rows(old.mode + colouring.times(solution.x))

"""The rank-sum statistic T and the terms of its variance, from histograms of scores.

``G[i, c]`` is the distinguisher's score of class ``c`` on row ``i``, and is high where that label
looks synthetic. Let ``a[i] = G[i, y[i]]``, and let ``k(a, g)`` be 1 if ``a < g``, 1/2 for a tie and
otherwise 0. Then::

    phi[i] = mean over j of  sum over c of  W[j, c] k(a[i], G[j, c])
    psi[j] = mean over i of  sum over c of  W[j, c] k(a[i], G[j, c])
    T = mean(phi)

In Chen and Lei's test, ``W[j]`` puts all its weight on the synthetic label of row ``j``, and ties
are broken at random. The headline statistic is this project's own: it takes the model's
probabilities for ``W``, and so averages over every possible draw.

The sums are computed over levels, never over pairs. A level is the position of a score among the
ordered distinct scores (or among fixed bins). Histograms of levels add up, so the same formulas
serve one array and a table spread over many machines.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..stats.arrays import pick
from ..stats.binning import mid_ranks
from ..stats.weights import Weights, of_rows

# ROC curves are stored as tpr - fpr on this grid of tpr + fpr. Areas are linear in that form,
# so the area under a mean curve is the mean of the areas. More points would store a finer curve,
# and change no statistic.
ROC_GRID = np.linspace(0.0, 2.0, 401)


@dataclass(frozen=True)
class Ranked:
    """Rows as levels: one per real label, and a weighted set for the synthetic label."""

    real: np.ndarray  # (rows,)
    synthetic: np.ndarray  # (rows, candidates)
    weights: np.ndarray  # (rows, candidates); each row sums to 1
    sampling: Weights | None = None

    def take(self, rows: np.ndarray) -> Ranked:
        sampling = self.sampling and self.sampling.take(rows)
        return Ranked(self.real[rows], self.synthetic[rows], self.weights[rows], sampling)

    def renumbered(self) -> Ranked:
        """Return the same ranking without the levels that no row has."""
        levels = np.unique(np.c_[self.real, self.synthetic], return_inverse=True)[1]
        levels = levels.reshape(len(self.real), -1)
        return replace(self, real=levels[:, 0], synthetic=levels[:, 1:])

    def weighted(self, sampling: Weights | None) -> Ranked:
        """Return the same ranking with these sampling weights."""
        return replace(self, sampling=sampling)

    @classmethod
    def averaged(cls, levels: np.ndarray, labels: np.ndarray, proba: np.ndarray) -> Ranked:
        """Build a ranking in which every class is a synthetic label, weighted by ``proba``."""
        return cls(pick(levels, labels), levels, proba)

    @classmethod
    def sampled(cls, real: np.ndarray, synthetic: np.ndarray) -> Ranked:
        """Build a ranking from the (rows,) levels of the real labels and of one draw."""
        return cls(real, synthetic[:, None], np.ones((len(real), 1)))

    def histogram(self, n_levels: int | None = None) -> Histogram:
        size = n_levels or int(max(self.real.max(), self.synthetic.max())) + 1
        row_weights = of_rows(self.sampling)
        drawn = self.weights if row_weights is None else self.weights * row_weights[:, None]
        return Histogram(
            np.bincount(self.real, row_weights, minlength=size).astype(float),
            np.bincount(self.synthetic.ravel(), drawn.ravel(), minlength=size),
        )


@dataclass(frozen=True)
class Histogram:
    """The total weight of real and of synthetic labels on each level, both of shape (levels,)."""

    real: np.ndarray
    synthetic: np.ndarray

    @cached_property
    def phi(self) -> np.ndarray:
        """For each level, the share of synthetic labels that score higher; ties count half."""
        return 1.0 - _share_below(self.synthetic)

    @cached_property
    def psi(self) -> np.ndarray:
        """For each level, the share of real labels that score lower; ties count half."""
        return _share_below(self.real)

    @cached_property
    def auc(self) -> float:
        """The statistic T."""
        return float(self.real @ self.phi / self.real.sum())

    def influence(self, rows: Ranked) -> np.ndarray:
        """Return the (rows,) values of ``phi + psi - 2 T``, each times its sampling weight."""
        psi = np.einsum("ij,ij->i", rows.weights, self.psi[rows.synthetic])
        influence = self.phi[rows.real] + psi - 2.0 * self.auc
        return influence * rows.sampling.rows if rows.sampling else influence

    def null_variance(self, rows: Ranked) -> np.ndarray:
        """Return the (rows,) variances of ``phi``, for labels drawn from the model."""
        phi = self.phi[rows.synthetic]
        phi -= np.einsum("ij,ij->i", rows.weights, phi)[:, None]
        weights = rows.weights
        if rows.sampling and phi.shape[1] > 1:
            weights = rows.sampling.for_floor(weights)
        return np.einsum("ij,ij,ij->i", weights, phi, phi)

    def roc_gap(self) -> np.ndarray:
        """Return ``tpr - fpr`` on ``ROC_GRID``, with synthetic labels as the positives."""
        fpr, tpr = (np.r_[0.0, np.cumsum(m[::-1]) / m.sum()] for m in (self.real, self.synthetic))
        return np.interp(ROC_GRID, fpr + tpr, tpr - fpr)


def rank_averaged(scores: np.ndarray, labels: np.ndarray, proba: np.ndarray) -> Ranked:
    """Rank every score, for the readout that averages over all draws.

    ``scores`` and ``proba`` are (rows, classes), and ``labels`` is (rows,).
    """
    levels = np.unique(scores.ravel(), return_inverse=True)[1].reshape(scores.shape)
    return Ranked.averaged(levels, labels, proba)


def rank_sampled(
    scores: np.ndarray, labels: np.ndarray, synthetic: np.ndarray, tie_breakers: np.ndarray
) -> Ranked:
    """Rank the scores of real and synthetic labels together, and break ties at random.

    ``scores`` is (rows, classes), ``labels`` and ``synthetic`` are (rows,), and ``tie_breakers`` is
    (rows, 2) of uniforms.
    """
    pooled = np.r_[pick(scores, labels), pick(scores, synthetic)]
    order = np.argsort(np.unique(pooled, return_inverse=True)[1] + tie_breakers.T.ravel() / 2)
    levels = np.empty(len(pooled), dtype=np.intp)
    levels[order] = np.arange(len(pooled))
    return Ranked.sampled(levels[: len(labels)], levels[len(labels) :])


def _share_below(mass: np.ndarray) -> np.ndarray:
    cumulative = np.cumsum(mass)
    return (cumulative - mass / 2.0) / cumulative[-1]


def shares_of_wins(
    scores: np.ndarray,
    labels: np.ndarray,
    proba: np.ndarray,
    others: np.ndarray,
    chances: np.ndarray,
) -> np.ndarray:
    """Return each row's contribution to ``T - 1/2``, when it is ranked against reference rows.

    ``scores`` and ``proba`` are (rows, classes), and ``labels`` and the result are (rows,). The
    reference rows' scores ``others`` and probabilities ``chances`` are (reference rows, classes).
    With ``phi(g)`` the share of their synthetic labels that score above ``g``, row ``i`` gives::

        phi(G[i, y[i]]) - sum over c of P[i, c] phi(G[i, c])

    For a correct model its mean is 0, whatever the scores.
    """
    return pick(wins_by_label(scores, proba, others, chances), labels)


def wins_by_label(
    scores: np.ndarray, proba: np.ndarray, others: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Return ``shares_of_wins`` for each label that a row could have, as (rows, classes)."""
    phi = 1 - mid_ranks(scores, others, chances)
    return phi - np.einsum("ij,ij->i", proba, phi)[:, None]


def class_shares(scores: np.ndarray, proba: np.ndarray, classes: Any) -> np.ndarray:
    """Return each row's contribution to the misfit of each of ``classes`` against all others.

    ``scores`` and ``proba`` are (rows, all classes). The result is (chosen classes, rows, 2), for a
    row without and with that label. With ``s`` the sign of the row's mean score less ``G[i, c]``,
    it holds ``s * (1[y = c] - P[i, c]) / 2``. The expected value is at most half of the mean
    absolute error of ``P[:, c]``, and so at most the class's misfit.
    """
    typical = np.einsum("ij,ij->i", proba, scores)[:, None]
    signs, chances = np.sign(typical - scores[:, classes]).T / 2, proba[:, classes].T
    return np.stack([-signs * chances, signs * (1 - chances)], axis=-1)

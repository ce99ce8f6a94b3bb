"""Rank sums and their projections, computed from histograms of score levels.

A level is the position of a score among the ordered distinct scores (or among fixed bins).
Histograms add up, so the same formulas serve one array and a table spread over many machines.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..stats.arrays import pick
from ..stats.weights import Weights, of_rows

# ROC curves are stored as tpr - fpr on this grid of tpr + fpr. Areas are linear in that form,
# so the area under a mean curve is the mean of the areas.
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
        """Without the levels that no row has."""
        levels = np.unique(np.c_[self.real, self.synthetic], return_inverse=True)[1]
        levels = levels.reshape(len(self.real), -1)
        return replace(self, real=levels[:, 0], synthetic=levels[:, 1:])

    def weighted(self, sampling: Weights | None) -> Ranked:
        return replace(self, sampling=sampling)

    @classmethod
    def averaged(cls, levels: np.ndarray, labels: np.ndarray, proba: np.ndarray) -> Ranked:
        return cls(pick(levels, labels), levels, proba)

    @classmethod
    def sampled(cls, real: np.ndarray, synthetic: np.ndarray) -> Ranked:
        return cls(real, synthetic[:, None], np.ones((len(real), 1)))

    def histogram(self, n_levels: int | None = None) -> Histogram:
        size = n_levels or int(max(self.real.max(), self.synthetic.max())) + 1
        own = of_rows(self.sampling)
        drawn = self.weights if own is None else self.weights * own[:, None]
        return Histogram(
            np.bincount(self.real, own, minlength=size).astype(float),
            np.bincount(self.synthetic.ravel(), drawn.ravel(), minlength=size),
        )


@dataclass(frozen=True)
class Histogram:
    """The mass of real and of synthetic labels on each level."""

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
        return float(self.real @ self.phi / self.real.sum())

    def influence(self, rows: Ranked) -> np.ndarray:
        """Each row's centred ``phi + psi``."""
        psi = np.einsum("ij,ij->i", rows.weights, self.psi[rows.synthetic])
        influence = self.phi[rows.real] + psi - 2.0 * self.auc
        return influence * rows.sampling.rows if rows.sampling else influence

    def null_variance(self, rows: Ranked) -> np.ndarray:
        """Each row's variance of ``phi``, were its label drawn from the model."""
        phi = self.phi[rows.synthetic]
        phi -= np.einsum("ij,ij->i", rows.weights, phi)[:, None]
        weights = rows.weights
        if rows.sampling and phi.shape[1] > 1:
            weights = rows.sampling.for_floor(weights)
        return np.einsum("ij,ij,ij->i", weights, phi, phi)

    def roc_gap(self) -> np.ndarray:
        """``tpr - fpr`` on ``ROC_GRID``, with synthetic labels as the positives."""
        fpr, tpr = (np.r_[0.0, np.cumsum(m[::-1]) / m.sum()] for m in (self.real, self.synthetic))
        return np.interp(ROC_GRID, fpr + tpr, tpr - fpr)


def rank_averaged(scores: np.ndarray, labels: np.ndarray, proba: np.ndarray) -> Ranked:
    """Rank every (row, class) score, for the readout that averages over all draws."""
    levels = np.unique(scores.ravel(), return_inverse=True)[1].reshape(scores.shape)
    return Ranked.averaged(levels, labels, proba)


def rank_sampled(
    scores: np.ndarray, labels: np.ndarray, synthetic: np.ndarray, tie_breakers: np.ndarray
) -> Ranked:
    """Rank real and sampled labels together; ``tie_breakers`` is (rows, 2) of uniforms."""
    pooled = np.r_[pick(scores, labels), pick(scores, synthetic)]
    by_chance = np.argsort(tie_breakers.T.ravel())
    order = by_chance[np.argsort(pooled[by_chance], kind="stable")]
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
    """Each row's share of ``T - 1/2``, against the scores and chances of ``others`` rows' labels.

    For a right model its mean is 0, whatever the scores.
    """
    order = np.argsort(others, axis=None)
    ordered, below = others.ravel()[order], np.r_[0, np.cumsum(chances.ravel()[order])]
    lower, upper = (below[np.searchsorted(ordered, scores, side)] for side in ("left", "right"))
    phi = 1 - (lower + upper) / (2 * below[-1])
    return pick(phi, labels) - np.einsum("ij,ij->i", proba, phi)


def class_shares(scores: np.ndarray, proba: np.ndarray, classes: Any) -> np.ndarray:
    """(classes, rows, 2) shares of the class's misfit, on a row without and with that label.

    Their mean is at most half of the mean error of its probability, and so at most its misfit.
    """
    typical = np.einsum("ij,ij->i", proba, scores)[:, None]
    signs, chances = np.sign(typical - scores[:, classes]).T / 2, proba[:, classes].T
    return np.stack([-signs * chances, signs * (1 - chances)], axis=-1)

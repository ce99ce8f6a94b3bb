"""Approximate Bayes factors and posterior means of effects on the logits.

A candidate effect adds ``beta * b[i]`` to row i's logit. With ``q`` the current fit, ``y`` the 0/1
target and ``w`` the row's weight, its score and information are

    U = sum of w b (y - q)            I = sum of w b^2 q (1 - q)

The log likelihood is approximated by ``U beta - I beta^2 / 2``. Under the prior ``beta ~ N(0,
s^2)`` that gives

    posterior mean = U / (I + 1 / s^2)
    log Bayes factor = (U^2 / (I + 1 / s^2) - log(1 + I s^2)) / 2

This is the approximate Bayes factor of Wakefield (2009), "Bayes factors for genome-wide association
studies: comparison with P-values". Averaging it over a family accounts for the number of candidates
tried, so no rows are set aside for selection.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import log
from typing import Any

import numpy as np

# Candidates with less than this share of the best one's evidence, or past this count, are dropped.
# Rows which they alone touch then stay tied, which lowers the variance of the rank sum.
_NEGLIGIBLE = 0.05
_MAX_CANDIDATES = 12


def posterior_weights(log_evidence: np.ndarray) -> tuple[float, np.ndarray]:
    """Return ``log(sum(exp(log_evidence)))`` and each candidate's share, in the input's shape.

    Negligible shares are set to 0, and the others are not scaled up.
    """
    top = log_evidence.max()
    weights = np.exp(np.maximum(log_evidence - top, -50.0))
    total = weights.sum()
    weights[weights < _NEGLIGIBLE] = 0.0
    if np.count_nonzero(weights) > _MAX_CANDIDATES:
        weights[weights < np.partition(weights.ravel(), -_MAX_CANDIDATES)[-_MAX_CANDIDATES]] = 0.0
    return float(top + log(total)), weights / total


def normal_prior(
    score: np.ndarray, information: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each coefficient's log Bayes factor and posterior mean under N(0, size^2).

    The formulas are in the module's docstring. The inputs and outputs have one shape.
    """
    precision = np.maximum(information, 0) + size**-2
    mean = score / precision
    return 0.5 * (score * mean - np.log(precision * size**2)), mean


def some_of(
    score: np.ndarray, information: np.ndarray, share: float, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each coefficient's log Bayes factor and posterior mean under a sparse prior.

    Each is nonzero with probability ``share``. With ``B`` and ``m`` from ``normal_prior``, this
    spike-and-slab prior gives

        Bayes factor = share B + 1 - share            mean = m share B / (share B + 1 - share)
    """
    log_factors, mean = normal_prior(score, information, size)
    if share == 1:
        return log_factors, mean
    mixed = np.logaddexp(log_factors + log(share), log(1 - share))
    return mixed, mean * np.exp(log_factors + log(share) - mixed)


def one_of(score: np.ndarray, information: np.ndarray, size: float) -> tuple[float, np.ndarray]:
    """Return the log Bayes factor and posterior mean if exactly one coefficient is nonzero.

    The Bayes factor is the mean of the coefficients' Bayes factors.
    """
    log_factors, mean = normal_prior(score, information, size)
    evidence, weights = posterior_weights(log_factors)
    return evidence - log(score.size), weights * mean


def all_of(
    score: np.ndarray, information: np.ndarray, sizes: tuple[float, ...]
) -> tuple[float, np.ndarray]:
    """Return the log Bayes factor and posterior mean if every coefficient is nonzero.

    They must be uncorrelated, and share a prior size that is one of ``sizes``. The Bayes factor is
    the mean over sizes of the product of theirs.
    """
    fits = [normal_prior(score, information, size) for size in sizes]
    evidence, weights = posterior_weights(np.array([factors.sum() for factors, _ in fits]))
    return evidence - log(len(sizes)), np.tensordot(weights, [mean for _, mean in fits], axes=1)


def one_of_by_draw(score: np.ndarray, information: np.ndarray, size: float) -> np.ndarray:
    """Return the log Bayes factor of ``one_of`` for each column of (candidates, draws) scores."""
    return log_mean_exp(normal_prior(score, information, size)[0])


def all_of_by_draw(
    score: np.ndarray, information: np.ndarray, sizes: Iterable[float]
) -> np.ndarray:
    """Return the log Bayes factor of ``all_of`` for each column of (candidates, draws) scores."""
    return log_mean_exp([normal_prior(score, information, size)[0].sum(axis=0) for size in sizes])


def log_mean_exp(log_factors: Any) -> np.ndarray:
    """Return ``log(mean(exp(log_factors)))`` over the first axis, without overflow or underflow."""
    top = np.max(log_factors, axis=0)
    return top + np.log(np.exp(np.maximum(log_factors - top, -60)).mean(axis=0))

"""Other tests of fit. They are binary; with more classes each class is tested, with Bonferroni."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize, stats

BinaryTest = Callable[[np.ndarray, np.ndarray, np.random.Generator], float]


def kuiper(y: np.ndarray, p: np.ndarray, rng: np.random.Generator) -> float:
    from mapie.metrics.calibration import kuiper_p_value

    return float(kuiper_p_value(y, p))


def spiegelhalter(y: np.ndarray, p: np.ndarray, rng: np.random.Generator) -> float:
    from mapie.metrics.calibration import spiegelhalter_p_value

    return float(spiegelhalter_p_value(y, p))


def grasp(y: np.ndarray, p: np.ndarray, rng: np.random.Generator) -> float:
    return grasp_p_value(grasp_counts(y, p, rng), 0.0)


def grasp_counts(y: np.ndarray, p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Javanmard and Mehrabi's draws, which are uniform if the model is right, in 50 bins."""
    draws = np.where(y == 1, rng.uniform(0, p), rng.uniform(p, 1))
    return np.histogram(draws, 50, (0, 1))[0]


def grasp_p_value(counts: np.ndarray, tolerance: float) -> float:
    """The least Pearson statistic over distributions within ``tolerance`` (TV) of uniform.

    The statistic is n * (sum(v^2 / q) - 1) for shares v. By the Lagrange conditions, the best q
    is proportional to v wherever it is above uniform, and again wherever it is below.
    """
    n, shares, uniform = counts.sum(), counts / counts.sum(), 1 / len(counts)
    if np.abs(shares - uniform).sum() / 2 <= tolerance:
        return 1.0
    q = np.full(len(counts), uniform)
    if tolerance > 0:
        up = optimize.brentq(lambda a: np.maximum(a * shares - uniform, 0).sum() - tolerance, 0, 1)
        q += np.maximum(up * shares - uniform, 0)
        if uniform * np.sum(shares == 0) < tolerance:  # else empty bins give up all the mass
            down = optimize.brentq(
                lambda b: np.maximum(uniform - b * shares, 0).sum() - tolerance, 1, n
            )
            q -= np.maximum(uniform - down * shares, 0)
    statistic = n * (np.sum(shares[shares > 0] ** 2 / q[shares > 0]) - 1)
    return float(stats.chi2.sf(statistic, len(counts) - 1))


def rejects(test: BinaryTest, y: np.ndarray, proba: np.ndarray, rng: np.random.Generator) -> bool:
    classes = [1] if proba.shape[1] == 2 else range(proba.shape[1])
    return min(test((y == c).astype(int), proba[:, c], rng) for c in classes) < 0.05 / len(classes)

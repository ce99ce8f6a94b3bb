"""Other tests of fit. They are binary; with more classes each class is tested, with Bonferroni."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, logit
from sklearn.model_selection import PredefinedSplit, cross_val_predict

_FOREST: dict[str, Any] = {
    "boosting_type": "rf",
    "n_estimators": 50,
    "subsample": 0.63,
    "subsample_freq": 1,
    "feature_fraction_bynode": 0.5,
    "min_child_samples": 5,
    "n_jobs": 1,
    "verbose": -1,
}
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


def score_test(X: Any, y: np.ndarray, proba: np.ndarray, rng: np.random.Generator) -> float:
    """The p-value of a cross-validated score test, after Feng et al. (arXiv 2307.15247).

    Forests predict each fold's residuals from the other folds. Rows are taken in order of that
    prediction, and the statistic is the peak of the running score. Redraws keep the forests fixed,
    so the p-value is not exact.
    """
    from lightgbm import LGBMRegressor

    matrix, folds = _with_probabilities(X, proba), rng.permutation(len(y)) % 4
    redraws = (rng.random((len(y), 999, 1)) > proba.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
    peaks = []
    for c in [1] if proba.shape[1] == 2 else range(proba.shape[1]):
        residuals = (np.c_[y, redraws] == c) - proba[:, [c]]
        for depth in (4, 8):
            forest = LGBMRegressor(num_leaves=2**depth, max_depth=depth, **_FOREST)
            guess = _held_out(forest, matrix, residuals[:, 0], folds)
            order = np.argsort(-np.abs(guess))
            peaks.append(np.cumsum((guess[:, None] * residuals)[order], axis=0).max(axis=0))
    statistics = np.max(peaks, axis=0)
    return float(np.mean(statistics >= statistics[0]))


def _with_probabilities(X: Any, proba: np.ndarray) -> np.ndarray:
    return np.c_[pd.get_dummies(pd.DataFrame(X)).astype(float).fillna(-1), proba[:, 1:]]


def _held_out(model: Any, matrix: np.ndarray, values: np.ndarray, folds: np.ndarray) -> np.ndarray:
    return cross_val_predict(model, matrix, values, cv=PredefinedSplit(folds))


def rejects(test: BinaryTest, y: np.ndarray, proba: np.ndarray, rng: np.random.Generator) -> bool:
    classes = [1] if proba.shape[1] == 2 else range(proba.shape[1])
    return min(test((y == c).astype(int), proba[:, c], rng) for c in classes) < 0.05 / len(classes)


def online_platt(proba: np.ndarray, y: np.ndarray, state: Any = None) -> Any:
    """Gupta and Ramdas's online Platt scaling, by the online Newton step, a row at a time.

    Each class is scaled against the rest. The state is each one's slope and intercept, and the
    inverse of its summed squared gradients.
    """
    n_classes = proba.shape[1]
    start = np.tile([1.0, 0.0], (n_classes, 1)), np.tile(np.eye(2) / 100, (n_classes, 1, 1))
    theta, inverse = (values.copy() for values in state or start)
    for logits, label in zip(logit(proba.clip(1e-6, 1 - 1e-6)), y, strict=True):
        x = np.c_[logits, np.ones(n_classes)]
        gradient = (expit((theta * x).sum(axis=1)) - (np.arange(n_classes) == label))[:, None] * x
        moved = np.einsum("kij,kj->ki", inverse, gradient)
        scale = 1 + (gradient * moved).sum(axis=1)
        inverse -= moved[:, :, None] * moved[:, None] / scale[:, None, None]
        theta -= 10 * moved / scale[:, None]
    return theta, inverse


def platt_scaled(proba: np.ndarray, state: Any) -> np.ndarray:
    slopes, intercepts = state[0].T
    scaled = expit(slopes * logit(proba.clip(1e-6, 1 - 1e-6)) + intercepts)
    return scaled / scaled.sum(axis=1, keepdims=True)

"""Other tests of fit. They are binary; with more classes each class is tested, with Bonferroni."""

from __future__ import annotations

import logging
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, logit
from sklearn.model_selection import PredefinedSplit, cross_val_predict

HAS_MCGRAD = find_spec("mcgrad") is not None  # optional, since it brings PyTorch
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


def extra_trees_auc(X: Any, y: np.ndarray, proba: np.ndarray, rng: np.random.Generator) -> float:
    """The paper's statistic, with extra trees on the residuals as the distinguisher."""
    from sklearn.ensemble import ExtraTreesRegressor

    from mlflow_gof.core.rank_sum import rank_averaged

    trees = ExtraTreesRegressor(60, min_samples_leaf=10, max_features=0.5, random_state=0)
    residuals, folds = np.eye(proba.shape[1])[y] - proba, rng.permutation(len(y)) % 5
    truth = proba + _held_out(trees, _with_probabilities(X, proba), residuals, folds)
    scores = np.log(np.maximum(proba, 1e-9) / np.clip(truth, 1e-4, 1))
    by_fold = [
        rank_averaged(scores[folds == k], y[folds == k], proba[folds == k]) for k in range(5)
    ]
    return float(np.mean([fold.histogram().auc for fold in by_fold]))


def _with_probabilities(X: Any, proba: np.ndarray) -> np.ndarray:
    return np.c_[pd.get_dummies(pd.DataFrame(X)).astype(float).fillna(-1), proba[:, 1:]]


def _held_out(model: Any, matrix: np.ndarray, values: np.ndarray, folds: np.ndarray) -> np.ndarray:
    return cross_val_predict(model, matrix, values, cv=PredefinedSplit(folds))


def rejects(test: BinaryTest, y: np.ndarray, proba: np.ndarray, rng: np.random.Generator) -> bool:
    classes = [1] if proba.shape[1] == 2 else range(proba.shape[1])
    return min(test((y == c).astype(int), proba[:, c], rng) for c in classes) < 0.05 / len(classes)


def mcgrad_rejects(X: Any, y: np.ndarray, proba: np.ndarray) -> list[float]:
    """By MCGrad's rule of five sigmas, and by its p-value. NaN without it, or past two classes."""
    if not HAS_MCGRAD or proba.shape[1] > 2:
        return [np.nan, np.nan]
    from mcgrad.metrics import MulticalibrationError

    frame, categories, numbers = _for_mcgrad(X, proba)
    error = MulticalibrationError(frame.assign(y=y), "y", "p", None, categories, numbers)
    return [error.mce_sigma > 5, error.mce_pvalue < 0.05]


def mcgrad_repair(X: Any, y: np.ndarray, proba: np.ndarray, n_fit: int) -> np.ndarray | None:
    """Fitted on the first rows; returns the probabilities of the rest."""
    if not HAS_MCGRAD or proba.shape[1] > 2:
        return None
    from mcgrad.methods import MCGrad

    frame, categories, numbers = _for_mcgrad(X, proba)
    fitted = MCGrad().fit(frame.assign(y=y)[:n_fit], "p", "y", None, categories, numbers)
    chances = fitted.predict(frame[n_fit:], "p", categories, numbers)
    return np.column_stack([1 - chances, chances])


def _for_mcgrad(X: Any, proba: np.ndarray) -> tuple[pd.DataFrame, list[str], list[str]]:
    logging.getLogger("mcgrad").setLevel(logging.ERROR)
    frame = pd.DataFrame(X).add_prefix("f_").reset_index(drop=True)
    numbers = list(frame.select_dtypes("number"))
    categories = [name for name in frame if name not in numbers]
    frame = frame.astype(dict.fromkeys(categories, object))
    return frame.assign(p=proba[:, 1]), categories, numbers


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

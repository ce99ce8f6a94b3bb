"""Other tests of fit. They are binary; with more classes each class is tested, with Bonferroni."""

from __future__ import annotations

import logging
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

HAS_MCGRAD = find_spec("mcgrad") is not None  # optional, since it brings PyTorch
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

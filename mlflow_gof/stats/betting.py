"""Evidence that stays valid however often it is looked at: bets on the distinguisher's wins."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from .ranks import pick

# Shares of the largest stake that could not go bankrupt. Stored monitor state depends on them.
STAKES = np.array([0.02, 0.05, 0.1, 0.2, 0.45, 0.85])


def pair_wins(scores: np.ndarray, labels: np.ndarray, proba: np.ndarray) -> np.ndarray:
    """The symmetrised kernel on rows (0, 1), (2, 3), ...: independent, in [0, 1], mean the AUC."""
    rows = np.arange(len(labels) // 2 * 2)
    real, partner = pick(scores, labels)[rows, None], rows ^ 1
    kernel = (real < scores[partner]) + 0.5 * (real == scores[partner])
    return np.einsum("ij,ij->i", kernel, proba[partner]).reshape(-1, 2).mean(axis=1)


def log_e_values(wins: np.ndarray, delta: float) -> np.ndarray:
    """One per stake. Each e-value has mean at most 1 if the misfit is at most ``delta``."""
    return np.log1p(np.outer(STAKES, wins / (0.5 + delta) - 1)).sum(axis=1)


def log_evidence_path(batches: list[np.ndarray]) -> np.ndarray:
    """The log of the evidence after each batch, given each batch's ``log_e_values``.

    Batch t adds the fresh capital 1 / (t (t + 1)), which sums to 1 over all time, so that a long
    healthy past does not bury a new drift. By Ville's inequality the evidence of a model within
    tolerance ever reaches 1 / alpha with probability at most alpha.
    """
    wealth, path = np.full(len(STAKES), -np.inf), []
    for t, log_e in enumerate(batches, start=1):
        wealth = np.logaddexp(wealth, -np.log(t * (t + 1))) + log_e
        path.append(logsumexp(wealth) - np.log(len(STAKES)))
    return np.array(path)

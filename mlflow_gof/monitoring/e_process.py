"""Evidence that stays valid however often it is looked at: bets on the distinguisher's wins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..stats.arrays import pick

# Shares of the largest stake that could not go bankrupt. Stored monitor state depends on them.
FRACTIONS = np.array([0.02, 0.05, 0.1, 0.2, 0.45, 0.85])
_OUTSIZED = 5  # times the mean group


def pair_wins(scores: np.ndarray, labels: np.ndarray, proba: np.ndarray) -> np.ndarray:
    """The symmetrised kernel on rows (0, 1), (2, 3), ...: independent, in [0, 1], mean the AUC."""
    rows = np.arange(len(labels) // 2 * 2)
    real, partner = pick(scores, labels)[rows, None], rows ^ 1
    kernel = (real < scores[partner]) + 0.5 * (real == scores[partner])
    return np.einsum("ij,ij->i", kernel, proba[partner]).reshape(-1, 2).mean(axis=1)


def log_e_values(wins: np.ndarray, delta: float) -> np.ndarray:
    """One per stake. Each e-value has mean at most 1 if the misfit is at most ``delta``."""
    return np.log1p(np.outer(FRACTIONS, wins / (0.5 + delta) - 1)).sum(axis=1)


@dataclass(frozen=True)
class EProcess:
    """The bets' worth after some batches, at each stake.

    Batch t adds the fresh capital 1 / (t (t + 1)), which sums to 1 over all time, so that a long
    healthy past does not bury a new drift. By Ville's inequality the evidence of a model within
    tolerance ever reaches 1 / alpha with probability at most alpha.
    """

    n_batches: int = 0
    logs: Sequence[float] = ()

    def after(self, log_e: Sequence[float] | np.ndarray) -> EProcess:
        t = self.n_batches + 1
        capital = np.logaddexp(self.logs or -np.inf, -np.log(t * (t + 1)))
        return EProcess(t, (capital + np.asarray(log_e)).tolist())

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self.logs) - np.log(len(FRACTIONS)))


def group_log_e_values(gains: np.ndarray, sizes: np.ndarray, delta: float) -> np.ndarray:
    """One per stake. ``gains`` has each group's sum of its rows' shares of ``T - 1/2``.

    A bet is on a whole group, since its size may depend on its outcome, as when a customer's rows
    end with leaving. It is staked so that the largest group could not lose it all, unless that
    one is far beyond the rest; a loss past the stake is then charged to the other bets.
    """
    largest = min(sizes.max(initial=1), _OUTSIZED * sizes.mean() if len(sizes) else 1)
    returns = np.outer(FRACTIONS, (gains - delta * sizes) / (largest * (1 + delta)))
    covered = np.maximum(returns, -FRACTIONS[-1])
    return (np.log1p(covered) + (returns - covered) / (1 - FRACTIONS[-1])).sum(axis=1)

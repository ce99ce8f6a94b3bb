"""E-values for the hypothesis that the misfit is at most ``delta``, and their e-process.

An e-value is a nonnegative statistic with mean at most 1 under the null. It can be read as the
payoff of a unit bet against the null, so the method is called testing by betting. Let ``W`` in
[0, 1] have mean at most ``1/2 + delta``. Betting a fraction ``f`` of one's capital on it multiplies
that capital by

    e = 1 + f * (W / (1/2 + delta) - 1)

If each ``W`` has that bound given the past, the running product is a nonnegative supermartingale.
By Ville's inequality it ever reaches ``1 / alpha`` with probability at most ``alpha``, however
often it is looked at. A process with such a bound is an e-process. The best ``f`` depends on the
unknown misfit, so the products for several fractions are averaged.

See Shafer (2021), "Testing by betting", JRSS A 184(2), and Waudby-Smith and Ramdas (2024),
"Estimating means of bounded random variables by betting", JRSS B 86(1). The use of the rank-sum
kernel as ``W``, and the form for groups, are this project's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..stats.arrays import pick

# The values of f. Small ones suit a faint misfit and large ones a gross one, and averaging over six
# costs at most log(6). Each is about twice the last. Stored state has one entry for each, so they
# cannot change.
FRACTIONS = np.array([0.02, 0.05, 0.1, 0.2, 0.45, 0.85])
# The scale of a group's e-value is at most this many mean groups, so that one huge group does not
# take the power from all others.
_MAX_GROUP_RATIO = 5


def pair_wins(scores: np.ndarray, labels: np.ndarray, proba: np.ndarray) -> np.ndarray:
    """Return ``W`` for the disjoint pairs of rows (0, 1), (2, 3), ..., of shape (rows // 2,).

    ``scores`` and ``proba`` have shape (rows, classes), and ``labels`` (rows,). With ties counted
    as a half,

        h(i, j) = sum_k proba[j, k] * 1{scores[i, labels[i]] < scores[j, k]}
        W = (h(i, j) + h(j, i)) / 2

    The values are independent, lie in [0, 1], and have the distinguisher's AUC as their mean.
    """
    rows = np.arange(len(labels) // 2 * 2)
    real, partner = pick(scores, labels)[rows, None], rows ^ 1
    kernel = (real < scores[partner]) + 0.5 * (real == scores[partner])
    return np.einsum("ij,ij->i", kernel, proba[partner]).reshape(-1, 2).mean(axis=1)


def log_e_values(wins: np.ndarray, delta: float) -> np.ndarray:
    """Return the log of the product of ``e`` over ``wins`` (pairs,), of shape (fractions,)."""
    return np.log1p(np.outer(FRACTIONS, wins / (0.5 + delta) - 1)).sum(axis=1)


@dataclass(frozen=True)
class EProcess:
    """The e-process after some batches. ``logs`` has ``log E_t`` for each fraction.

    With ``e_t`` the e-value of batch t, and ``E_0 = 0``,

        E_t = (E_{t-1} + 1 / (t (t + 1))) * e_t

    This is a mixture of the products that start at each batch, so a long past without misfit barely
    delays an alarm. The weights sum to 1 over all time, so Ville's inequality still applies.
    """

    n_batches: int = 0
    logs: Sequence[float] = ()

    def after(self, log_e: Sequence[float] | np.ndarray) -> EProcess:
        """Return the e-process after a batch with these log e-values, one for each fraction."""
        t = self.n_batches + 1
        start = np.logaddexp(self.logs or -np.inf, -np.log(t * (t + 1)))
        return EProcess(t, (start + np.asarray(log_e)).tolist())

    @property
    def log_evidence(self) -> float:
        """Return the log of the mean of ``E_t`` over the fractions."""
        return float(np.logaddexp.reduce(self.logs) - np.log(len(FRACTIONS)))


def group_log_e_values(gains: np.ndarray, sizes: np.ndarray, delta: float) -> np.ndarray:
    """Return log e-values of shape (fractions,), with one factor for each group.

    ``gains`` (groups,) has each group's sum of its rows' shares of ``T - 1/2``, and ``sizes``
    (groups,) its number of rows. Sums are used, and not means, since a group's size may depend on
    its outcome, as when a customer's rows end with leaving. With ``m`` the largest size, capped at
    ``_MAX_GROUP_RATIO`` times the mean size, a group's factor is ``1 + x``, where

        x = f * (gain - delta * size) / (m * (1 + delta))

    Only a group above the cap can have ``x < -max(FRACTIONS)``. There ``log(1 + x)`` is continued
    along its tangent, to stay finite. The tangent lies above the logarithm, and ``m`` comes from
    the same groups, so for groups of unequal size the bound of 1 on the mean is approximate.
    """
    largest = min(sizes.max(initial=1), _MAX_GROUP_RATIO * sizes.mean() if len(sizes) else 1)
    increments = np.outer(FRACTIONS, (gains - delta * sizes) / (largest * (1 + delta)))
    floored = np.maximum(increments, -FRACTIONS[-1])
    return (np.log1p(floored) + (increments - floored) / (1 - FRACTIONS[-1])).sum(axis=1)

"""The exact test: a Monte Carlo test and an e-value, each with a fixed share of alpha.

The p-value is::

    min(1, p_scan / 0.96, 1 / (0.04 * e))

``p_scan`` ranks the statistic of ``scan`` among its values for labels redrawn from the model P.
Each fit gives the product of ``Q / P`` at the true labels of its held-out rows, where Q is its
estimate of the truth. ``e`` is a weighted mean of these products: the folds share half of the
weight, and Algorithm 1's split has the other half. For a correct model ``e`` has mean at most 1, so
``1 / e`` is a p-value by Markov's inequality.

The combination is this project's own, and docs/method.md proves its level. The stopping rule is
from Besag and Clifford (1991), "Sequential Monte Carlo p-values".
"""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil, exp, inf, log

import numpy as np
from scipy import special

from ...config import Options
from ...holdout.holdout import Holdout
from ...stats.arrays import pick
from ...stats.sampling import stream
from .scan import Scan

# Any fixed share holds the level. The scan gets most, since an e-value grows exponentially with the
# rows and loses little from a small share.
_SCAN_SHARE = 0.96
# The scan stops once this many redraws reach the observed statistic. More would make large p-values
# more precise, and take longer. The level holds for any value.
_STOP_AFTER = 30
# These cap the cost: the number of redraws, and the multiplications for all of them. A small alpha
# overrides both, so that the smallest possible p_scan is about a tenth of it.
_MOST_DRAWS = 999
_WORK = 1.2e9
# The scan works in single precision, so statistics this close count as ties, against rejection.
_ROUNDING = 1e-4
# This caps the memory for one batch of redraws.
_BATCH_CELLS = 700_000


def why_not_exact(holdout: Holdout) -> str | None:
    """Return why the exact test cannot run on this holdout, or ``None`` if it can.

    The test redraws the labels, so it must know their joint distribution.
    """
    if holdout.proba is None:
        return "the model gives sampled labels and no probabilities"
    if holdout.cv is not None:
        return "each fold's scores depend on the other folds' labels"
    if holdout.may_be_out_of_fold:
        return "the scores may come from cross-validation, which cv would say"
    if holdout.units.periods is not None:
        return "rows of one period are not independent"
    if holdout.units.groups is not None:
        return "rows of one group are not independent"
    if holdout.weights is not None:
        return "weighted rows are not a plain sample"
    return None


def log_likelihood_ratio(log_ratio: np.ndarray, proba: np.ndarray, labels: np.ndarray) -> float:
    """Return the sum of ``log(Q / P)`` at the (rows,) ``labels``.

    ``log_ratio`` is ``log P - log Q`` and ``proba`` is P, both (rows, classes). Each factor is
    scaled to a mean of 1 under P, so that clipping and rounding cannot break the level.
    """
    ratios = np.exp(-np.clip(log_ratio, -60, 60))
    return float(np.log(pick(ratios, labels) / np.einsum("ij,ij->i", proba, ratios)).sum())


def exact_p_value(
    sample: Holdout, log_e: Sequence[float | None], n_impossible: int, options: Options
) -> float:
    """Return the exact test's p-value, which is 0 if a label that occurred had probability 0.

    ``log_e`` has each fold's log likelihood ratio, and last the split's. If any is ``None``, only
    the scan counts.
    """
    if n_impossible:
        return 0.0
    of_fits = inf
    if None not in log_e:
        shares = [0.5 / (len(log_e) - 1)] * (len(log_e) - 1) + [0.5]
        of_fits = exp(min(-special.logsumexp(log_e, b=shares) - log(1 - _SCAN_SHARE), 1))
    fewest = ceil(10 / max(options.alpha, 5e-4)) - 1
    if of_fits <= 1 / max(_MOST_DRAWS + 1, fewest + 1):  # no scan could go lower
        return of_fits
    rng = stream(options.seed, "exact")
    scan = Scan(sample, rng)
    n_draws = max(fewest, min(_MOST_DRAWS, int(_WORK / scan.work)))
    return min(1.0, of_fits, _scan_p_value(scan, n_draws, rng) / _SCAN_SHARE)


def _scan_p_value(scan: Scan, n_draws: int, rng: np.random.Generator) -> float:
    """Return Besag and Clifford's sequential p-value for the scan's statistic.

    It is ``h / l`` if redraw number ``l`` is the ``h``-th to reach the observed statistic, where
    ``h`` is ``_STOP_AFTER``. If only ``g < h`` redraws reach it, it is ``(g + 1) / (n_draws + 1)``.
    """
    observed = float(scan.statistics(scan.labels[:, None])[0])
    bar = observed - _ROUNDING * (1 + abs(observed))
    reached = np.zeros(0, bool)
    while len(reached) < n_draws:
        size = min(max(64, len(reached)), n_draws - len(reached), 16 + _BATCH_CELLS // scan.size)
        reached = np.r_[reached, ~(scan.statistics(scan.draw(size, rng)) < bar)]
        if reached.sum() >= _STOP_AFTER:
            return _STOP_AFTER / (int(np.flatnonzero(reached)[_STOP_AFTER - 1]) + 1)
    return (int(reached.sum()) + 1) / (n_draws + 1)

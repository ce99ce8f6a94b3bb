"""A Monte Carlo scan and the fits' e-value, each with a fixed share of alpha."""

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

_SCAN_SHARE = 0.96
_STOP_AFTER = 30  # redraws that reach the observed statistic
_MOST_DRAWS = 999
_WORK = 1.2e9  # multiplications for all draws, unless alpha needs more
_ROUNDING = 1e-4
_BATCH_CELLS = 700_000


def why_not_exact(holdout: Holdout) -> str | None:
    """The test redraws labels, which needs their whole law."""
    if holdout.proba is None:
        return "the model gives sampled labels and no probabilities"
    if holdout.units.periods is not None:
        return "rows of one period share their luck"
    if holdout.units.groups is not None:
        return "rows of one group are not independent"
    if holdout.weights is not None:
        return "weighted rows are not a plain sample"
    return None


def log_likelihood_ratio(log_ratio: np.ndarray, proba: np.ndarray, labels: np.ndarray) -> float:
    """Of Q to P on held-out rows. Each factor is scaled to a mean of 1, whatever the rounding."""
    ratios = np.exp(-np.clip(log_ratio, -60, 60))
    return float(np.log(pick(ratios, labels) / np.einsum("ij,ij->i", proba, ratios)).sum())


def exact_p_value(
    sample: Holdout, log_e: Sequence[float | None], n_impossible: int, options: Options
) -> float:
    """``log_e`` has each fold's log likelihood ratio, and last the split's."""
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
    """Besag and Clifford's: it stops once enough draws have shown that the labels are ordinary."""
    observed = float(scan.statistics(scan.labels[:, None])[0])
    bar = observed - _ROUNDING * (1 + abs(observed))
    reached = np.zeros(0, bool)
    while len(reached) < n_draws:
        size = min(max(64, len(reached)), n_draws - len(reached), 16 + _BATCH_CELLS // scan.size)
        reached = np.r_[reached, ~(scan.statistics(scan.draw(size, rng)) < bar)]
        if reached.sum() >= _STOP_AFTER:
            return _STOP_AFTER / (int(np.flatnonzero(reached)[_STOP_AFTER - 1]) + 1)
    return (int(reached.sum()) + 1) / (n_draws + 1)

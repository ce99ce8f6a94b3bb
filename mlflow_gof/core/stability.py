"""How much cross-fitting adds to the variance of T, measured from how far the fits disagree.

The variance is doubled because the folds' fits learn each other's noise. Fits that agree have
learned little noise, and need less. All ``K`` fits score the same rows. Let ``r[k, i, c]`` be the
mid-rank of row ``i``'s class ``c`` among fit ``k``'s synthetic scores, centred under ``P[i]``::

    jackknife = (K - 1) * mean over i of  sum over c of  P[i, c] * variance over k of r[k, i, c]
    factor = 1 + min(1, jackknife / variance of the headline)

Fits also agree when chance looks like a signal, so this factor would reject correct models too
often. ``readouts.combine`` uses it only to raise a bound that is above 0 with the doubled variance.
It is this project's own heuristic, and its coverage rests on simulation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..stats.binning import mid_ranks
from .algorithms import Fit
from .fitting import one_blas_thread, score_rows

# A cost cap on rows x classes. The jackknife is a mean over rows, which this many fix well.
_MOST_CELLS = 1200
_FEWEST_ROWS = 100


@one_blas_thread()
def jackknife_variance(fits: Sequence[Fit]) -> float | None:
    """Return the jackknife, or None where its coverage has not been shown.

    It has been shown for the default distinguisher on independent, unweighted rows, with a fit of
    its own for each of at least five folds.
    """
    holdout = fits[0].holdout
    has_separate_fits = len({id(fit.scorer) for fit in fits}) == len(fits) >= 5
    if not (has_separate_fits and holdout.units.are_rows and holdout.weights is None):
        return None
    count = max(_MOST_CELLS // len(holdout.classes), _FEWEST_ROWS)
    # Take about that many rows, evenly spaced in the order of the model's confidence.
    by_confidence = np.argsort(holdout.distribution().max(axis=1), kind="stable")
    step = max(1, len(by_confidence) // count)
    rows = holdout.take(np.sort(by_confidence[step // 2 :: step]))
    ranks = []
    for fit in fits:
        scored = score_rows(fit.scorer, rows)
        if scored.log_ratio is None or rows.proba is None:
            return None
        of_fit = mid_ranks(scored.scores, weights=rows.proba)
        ranks.append(of_fit - np.einsum("ij,ij->i", rows.proba, of_fit)[:, None])
    return (len(fits) - 1) * float(np.vdot(rows.proba, np.var(ranks, axis=0))) / rows.n_rows

"""Thin a batch of grouped rows, since the online correction takes its rows as independent.

With ``r`` the centred residuals of the model's first choice, the design effect of the groups is::

    sum over groups of (sum of r)^2 / sum of r^2

It is about 1 for independent rows, and ``k`` where each row comes ``k`` times. Keeping one row in
that many leaves about as many rows as the batch is worth.
"""

from __future__ import annotations

import numpy as np

from ..data.limits import MIN_ROWS
from ..holdout.holdout import Holdout
from ..holdout.totals import event_residuals


def thinned(rows: Holdout, rng: np.random.Generator) -> Holdout:
    """Return a systematic sample across the groups, in which every row has the same chance."""
    if rows.units.groups is None:
        return rows
    residuals = event_residuals(rows.labels, rows.as_sampled().distribution())[:, 0]
    residuals = residuals - residuals.mean()
    sums = rows.units.by_group(residuals)
    step = round(float(sums @ sums / max(residuals @ residuals, 1e-300)))
    step = min(step, rows.n_rows // MIN_ROWS)
    if step < 2:
        return rows
    order = np.lexsort((rng.random(rows.n_rows), rows.units.groups))
    return rows.take(np.sort(order[rng.integers(step) :: step]))

"""A bound and a verdict for each segment, from the fits that tested all rows.

A segment's T ranks its own held-out rows against each other. With ``m`` segments large enough to
test, each bound is taken at ``alpha / m`` and each p-value is multiplied by ``m``. This is
Bonferroni's correction, and makes all the bounds hold at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..core.algorithms import FoldResult
from ..core.readouts import Readout
from ..core.tolerance import Tolerance
from ..core.verdict import Misfit, decide
from ..data.limits import MIN_ROWS
from ..holdout.totals import Totals
from ..stats.uncertainty import scaled_tolerance

_COLUMNS = ["column", "value", "n_rows", "statistic", "delta_min", "p_value", "reject"]


def segment_table(
    names: Sequence[tuple[Any, Any]],
    folds: Sequence[FoldResult],
    totals: Totals,
    pooled: Callable[..., Readout],
    options: Options,
) -> tuple[pd.DataFrame, tuple[Misfit, ...]]:
    """Return a row for each segment, and the misfits of those that are large enough to test.

    ``names`` holds each segment's column and value.
    """
    parts = {
        k: [f.by_segment[k] for f in folds if k in f.by_segment and f.by_segment[k].n_units > 1]
        for k in sorted(totals.by_segment)
    }
    tested = [k for k in parts if sum(fold.n_units for fold in parts[k]) >= MIN_ROWS]
    rows, misfits = [], []
    for k, segment_folds in parts.items():
        sums = totals.by_segment[k]
        default = scaled_tolerance(sums.uncertainty)
        delta = default if options.delta is None else options.delta
        figures, verdict = [np.nan, np.nan, np.nan, False], "too small"
        if k in tested:
            readout = pooled(segment_folds, alpha=options.alpha / len(tested), delta=delta)
            p_value = min(1.0, readout.p_value * len(tested))
            figures = [readout.statistic, readout.delta_min, p_value, readout.reject]
            tolerance = Tolerance(delta, default, options.delta is None)
            verdict = decide(readout, sums, tolerance, options.alpha).verdict
            misfits.append(Misfit.of(readout, default))
        rows.append([*names[k], sums.n_rows, *figures, delta, verdict])
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "delta", "verdict"])
    values = pd.Series([row[1] for row in rows], dtype=object)
    return table.assign(value=values), tuple(misfits)

"""Which rows of a batch are the newest, for a correction that favours them."""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np

from ...config import Options
from ..cases import read_times
from .timeline import Times


def candidate_times(table: Any, options: Options, rows: np.ndarray) -> list[Times]:
    """Return the times that may order the table's ``rows``, which are given by position.

    That is the time that ``options`` name, or by default each column that may hold one. With
    ``time=True`` or ``False`` there is none, since a batch is then one period or has no order.
    """
    if options.time is None:
        return [times.take(rows) for times in Times.found_in(table, options)]
    named = None if isinstance(options.time, bool) else read_times(table, options)
    return [] if named is None else [named.take(rows)]


def ages_in_batch(
    candidates: list[Times], earlier_medians: dict[str, float], n_rows: int
) -> tuple[np.ndarray, dict[str, float]]:
    """Return each row's age as a share of the batch's span, and each candidate's median by name.

    The age is by the finest time that has advanced: its median must exceed the one in
    ``earlier_medians``, of the batch before, by more than its interquartile range. If none has,
    every age is 0. Unlike a monitor, which sums by period in any order, this needs a move forwards.
    """
    medians, advancing = {}, []
    for times in candidates:
        name = str(times.clock and times.clock.column)
        low, medians[name], high = map(float, np.quantile(times.values, [0.25, 0.5, 0.75]))
        if medians[name] - earlier_medians.get(name, inf) > high - low:
            advancing.append(times.values)
    if not advancing:
        return np.zeros(n_rows), medians
    finest = max(advancing, key=lambda values: len(np.unique(values)))
    first, last = np.quantile(finest, [0.01, 0.99])
    return (last - finest.clip(first, last)) / (last - first + 1), medians

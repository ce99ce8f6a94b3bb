"""Tables that count events and cases, as the rows that they stand for."""

from __future__ import annotations

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.labels import MISSING, Labels, locate, loose, plain
from ..errors import GofError, RowError, examples
from ..features.columns import as_numbers
from ..stats.formatting import percent
from ..stats.sampling import keeping_rates, stream

# Caps on time and memory: the cases that are kept, and cases x columns. However wide the table is,
# the cap is at least _FEWEST_KEPT, so that the test keeps some power.
MOST_CASES = 1_000_000
_MOST_CELLS = 30_000_000
_FEWEST_KEPT = 20_000
HINT = (
    " If sample_weights counts identical cases, pass those counts as trials instead, with the "
    "number of events as the targets."
)


def expanded(
    targets: Labels, trials: np.ndarray, shape: tuple[int, ...], options: Options, weighable: bool
) -> tuple[np.ndarray, Labels, np.ndarray | None, tuple[str, ...]]:
    """Expand each row of counts into its events, and then its other cases.

    The cases of a row with no count of events have no label.

    ``trials`` has shape (rows,), and ``shape`` is that of one row's features. Too many cases are
    thinned by binomial sampling. If events are kept at a higher rate than the rest, each case is
    weighted by the inverse of its rate.

    Returns each kept case's row in the table, its label and its weight, and any warning. The
    distinct labels are the other class, and then the event.
    """
    distinct = as_numbers(pd.Series([*targets.distinct, None], dtype=object))
    events = distinct.to_numpy()[targets.codes]
    _check_counts(events, trials, targets.codes == MISSING)
    limit = int(np.clip(_MOST_CELLS // max(prod(shape), 1), _FEWEST_KEPT, MOST_CASES))
    is_known = ~np.isnan(events)
    others = np.where(is_known, trials - events, 0)
    counts = np.c_[np.nan_to_num(events), others, trials * ~is_known]
    rates = kept_shares(counts.sum(axis=0), limit, weighable)
    kept = stream(options.seed, "trials").binomial(counts.astype(np.int64), rates).ravel()
    origin, kind = np.divmod(np.repeat(np.arange(counts.size), kept), 3)
    event = 1 if options.pos_label is None else plain(options.pos_label)
    other = 1 - loose(event) if loose(event) in (0, 1) else f"not {event}"
    labels = Labels(np.array([1, 0, MISSING])[kind], [other, event])
    weights = None if rates[0] == rates[1] else 1 / rates[kind]
    return origin, labels, weights, tuple(thinning_warnings(counts.sum(), rates))


def kept_shares(totals: np.ndarray, limit: int, weighable: bool) -> np.ndarray:
    """Return the (3,) sampling rates for the ``totals`` of events, other cases and unlabelled ones.

    If weights can be used, rare events are kept at a higher rate.
    """
    shares = np.full(3, min(1.0, limit / max(totals.sum(), 1)))
    spared = keeping_rates(totals[:2], limit) if weighable and shares[0] < 1 else None
    return shares if spared is None else np.r_[spared, shares[2]]


def thinning_warnings(n_cases: float, shares: np.ndarray) -> Iterator[str]:
    """Yield a warning if the sampling rates ``shares``, from ``kept_shares``, drop any cases."""
    if shares.min() < 1:
        kept = f"a random {percent(shares[1])}"
        if shares[0] != shares[1]:
            kept = f"{percent(shares[0])} of the events and {kept} of the rest, with weights"
        yield f"To bound the time and memory, the {n_cases:,.0f} cases were thinned to {kept}."


def class_numbers(labels: Labels, classes: list[Any]) -> np.ndarray:
    """Return each case's position in ``classes``, as (cases,). Only the event's name must match."""
    event = int(locate(labels.distinct[1:], classes)[0])
    if len(classes) != 2 or event < 0:
        raise GofError(
            f"With trials, targets counts the events of one class of two, and the model's classes "
            f"are {examples(classes)}. Name the event in pos_label."
        )
    return np.array([1 - event, event, MISSING])[labels.codes]


def _check_counts(events: np.ndarray, trials: np.ndarray, is_missing: np.ndarray) -> None:
    """Raise unless ``0 <= events <= trials`` in whole numbers. All have shape (rows,)."""
    with np.errstate(invalid="ignore"):
        is_count = (trials >= 0) & (trials % 1 == 0)
        fits = is_missing | ((events >= 0) & (events <= trials) & (events % 1 == 0))
    is_bad = ~(is_count & fits)
    if is_bad.any():
        row = int(is_bad.argmax())
        raise RowError(
            f"{is_bad.sum():,} rows do not count events among trials. The first is row {row}: "
            f"{events[row]:g} of {trials[row]:g}. Both must be whole numbers, with targets from 0 "
            "up to trials; multiply a rate by its trials."
        )

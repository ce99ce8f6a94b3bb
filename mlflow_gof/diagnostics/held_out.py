"""Sums over a fit's held-out rows that need no ranks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.exact.p_value import log_likelihood_ratio
from ..core.mean_error import excesses
from ..core.rank_sum import class_shares
from ..distinguishers.protocol import Scored
from ..distinguishers.residual.link import SMALLEST_PROBABILITY
from ..holdout.holdout import Holdout
from ..stats.arrays import blocks, pick
from ..stats.scoring import SavedLogLoss
from ..stats.sums import Mean, total
from ..stats.weights import of_rows
from .events import Event, Forecasts
from .gains import GainSums, decision_gains


@dataclass(frozen=True)
class HeldOutSums:
    """The sums over a fit's held-out rows that need no ranks.

    ``excess`` bounds the mean error, ``log_e`` is the exact test's log likelihood ratio, and
    ``by_class`` holds the misfit of each rare class.
    """

    excess: Mean
    log_e: float | None
    by_class: dict[int, Mean]
    gains: GainSums | None
    reference_weights: np.ndarray | None  # times the rows


def held_out_sums(event: Event, scored: Scored, rows: Holdout, is_split: bool) -> HeldOutSums:
    """Return the sums over the held-out ``rows``, which one fit has ``scored``.

    No gains are reported for Algorithm 1's split, so none are computed if ``is_split``.
    """
    all_proba, parts = rows.distribution(), []
    # With many classes, whole arrays of that size would double the memory.
    for block in blocks(*all_proba.shape) if rows.units.groups is None else [slice(None)]:
        scores, proba, labels = scored.scores[block], all_proba[block], rows.labels[block]
        units, weights = rows.units.take(block), rows.weights and rows.weights.take(block)
        excess = Mean.of(excesses(scores, proba, rows.proba is None), proba, labels, units, weights)
        ratio = scored.log_ratio
        log_e = None if ratio is None else log_likelihood_ratio(ratio[block], proba, labels)
        shares = class_shares(scores, proba, list(rows.rare_classes))
        by_class = {
            k: Mean.of_event(share, proba[:, k], labels == k, units, of_rows(weights))
            for k, share in zip(rows.rare_classes, shares, strict=True)
        }
        gains = None if is_split else _gain_sums(scored, rows, block, event)
        moves = None if scored.reference_weights is None else scored.reference_weights * len(labels)
        parts.append(HeldOutSums(excess, log_e, by_class, gains, moves))
    return total(parts)


def _gain_sums(scored: Scored, rows: Holdout, block: slice, event: Event) -> GainSums | None:
    """Return the sums for ``gains`` on a block of rows, or None if there is no estimate Q.

    ``ratio`` is ``log P - log Q``, and ``alone`` is the same with the recalibration in place of Q.
    Both are (rows, classes), and their negatives are the log loss saved at each label.
    """
    if scored.log_ratio is None or scored.recalibrated is None:
        return None
    proba, labels, ratio = rows.distribution()[block], rows.labels[block], scored.log_ratio[block]
    units, weights = rows.units.take(block), rows.weights and rows.weights.take(block)
    mean = partial(SavedLogLoss.of, proba=proba, labels=labels, units=units, weights=weights)
    alone = scored.recalibrated(proba)
    left = pick(alone, labels) - np.log(np.maximum(pick(proba, labels), SMALLEST_PROBABILITY))
    loss_left = Mean.of_rows(left, units, of_rows(weights))
    sums = mean(-alone), mean(-ratio), mean(alone - ratio), loss_left
    if (k := event.label) is None:
        return GainSums(*sums, {})
    corrected = np.maximum(proba[:, k], SMALLEST_PROBABILITY) * np.exp(-ratio[:, k])
    forecasts = Forecasts(labels == k, proba[:, k], units, of_rows(weights))
    return GainSums(*sums, decision_gains(forecasts, corrected))

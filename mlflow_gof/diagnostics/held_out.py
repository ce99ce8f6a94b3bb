"""Sums over a fit's held-out rows that need no ranks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.exact.p_value import log_likelihood_ratio
from ..core.mean_error import excesses
from ..core.rank_sum import class_shares, wins_by_label
from ..distinguishers.protocol import Scored
from ..distinguishers.residual.link import SMALLEST_PROBABILITY
from ..holdout.holdout import Holdout
from ..stats.arrays import blocks, pick
from ..stats.scoring import SavedLogLoss
from ..stats.sums import Mean, total
from ..stats.weights import Weights, of_rows
from .events import Event, Forecasts
from .gains import GainSums, decision_gains

_RANKED_AGAINST = 5000  # scores; a cap on cost


@dataclass(frozen=True)
class HeldOutSums:
    """The sums over a fit's held-out rows that need no ranks.

    ``excess`` bounds the mean error, ``log_e`` is the exact test's log likelihood ratio, and
    ``by_class`` holds the misfit of each rare class. ``calibration`` is ``T - 1/2`` for the fit's
    recalibration, which has no features.
    """

    excess: Mean
    log_e: float | None
    by_class: dict[int, Mean]
    gains: GainSums | None
    calibration: Mean | None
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
        gains = calibration = None
        if not is_split and ratio is not None and scored.recalibrated is not None:
            has_more = rows.features.n_columns or rows.features.token_counts or rows.references
            alone = scored.recalibrated(proba) if has_more else ratio[block]
            gains = _gain_sums(ratio[block], alone, rows, block, event)
            calibration = Mean.of(_wins(alone, proba, weights), proba, labels, units, weights)
        moves = None if scored.reference_weights is None else scored.reference_weights * len(labels)
        parts.append(HeldOutSums(excess, log_e, by_class, gains, calibration, moves))
    return total(parts)


def _wins(scores: np.ndarray, proba: np.ndarray, weights: Weights | None) -> np.ndarray:
    """Return each row's share of ``T - 1/2`` at each label, against a sample of the rows."""
    some = slice(None, None, 1 + min(scores.size // _RANKED_AGAINST, len(scores) // 100))
    chances = proba[some] * (weights.rows[some, None] if weights else 1)
    return wins_by_label(scores, proba, scores[some], chances)


def _gain_sums(
    ratio: np.ndarray, alone: np.ndarray, rows: Holdout, block: slice, event: Event
) -> GainSums:
    """Return the sums for ``gains`` on a block of rows.

    ``ratio`` is ``log P - log Q``, and ``alone`` is the same with the recalibration in place of Q.
    Both are (rows, classes), and their negatives are the log loss saved at each label.
    """
    proba, labels = rows.distribution()[block], rows.labels[block]
    units, weights = rows.units.take(block), rows.weights and rows.weights.take(block)
    mean = partial(SavedLogLoss.of, proba=proba, labels=labels, units=units, weights=weights)
    left = pick(alone, labels) - np.log(np.maximum(pick(proba, labels), SMALLEST_PROBABILITY))
    loss_left = Mean.of_rows(left, units, of_rows(weights))
    sums = mean(-alone), mean(-ratio), mean(alone - ratio), loss_left
    if (k := event.label) is None:
        return GainSums(*sums, {})
    corrected = np.maximum(proba[:, k], SMALLEST_PROBABILITY) * np.exp(-ratio[:, k])
    forecasts = Forecasts(labels == k, proba[:, k], units, of_rows(weights))
    return GainSums(*sums, decision_gains(forecasts, corrected))

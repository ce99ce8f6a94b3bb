"""How much it says that a set of rows nearly all have one label.

Let ``q`` be a row's probability of its label without the column, and ``K = _PLAUSIBLE_ODDS``. A
leak gives the set's usual label a probability near 1. Its log likelihood ratios, summed over the
rows with that label, are

    evidence = sum log(1 + (1 - q) / (K * q))   against a feature that multiplies the odds by K
    surprise = sum -log(q)                      against a column that says nothing

Each row with another label subtracts ``_MISS_PENALTY`` from both. The rule is this project's own
heuristic, and has no stated error rate.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...stats.binning import quantile_bins

# Cost caps.
_SAMPLE_ROWS = 30_000
_MAX_CALIBRATED_CLASSES = 20
# Of the rest, stricter values miss more leaks, and looser ones drop real features and so hide
# misfit. This is the largest factor by which a legitimate feature is expected to multiply the odds.
_PLAUSIBLE_ODDS = 12.0
# A leak is taken to be wrong on about one row in 1,000.
_MISS_PENALTY = np.log(1000)
# A set needs this share of one label, and the two log likelihood ratios below.
MIN_PURITY = 0.95
MIN_EVIDENCE = 5.0
MIN_SURPRISE = 20.0


class Purity:
    """The evidence and surprise of sets of rows, on a sample of the holdout.

    ``rows`` (sample,) has its positions in ``labels`` (all rows,), ``proba`` (all rows, classes)
    and ``groups`` (all rows,), if there are groups.
    """

    def __init__(
        self, labels: np.ndarray, proba: np.ndarray, groups: np.ndarray | None, rows: np.ndarray
    ) -> None:
        self.labels, self.proba, self.rows = labels[rows], proba, rows
        self.groups = np.arange(len(rows)) if groups is None else pd.factorize(groups[rows])[0]
        counts = np.bincount(self.labels)
        self.shares = counts / len(rows)
        self.of_label = np.maximum(proba[rows, self.labels], self.shares[self.labels])
        for label in np.argsort(-counts, kind="stable")[:_MAX_CALIBRATED_CLASSES]:
            self.of_label[self.labels == label] = self._chances(label)[self.labels == label]

    def _chances(self, label: int) -> np.ndarray:
        """Return each row's probability of ``label``: the model's, or the observed rate if higher.

        Without that floor, every informative column would look like a leak beside a poor model.
        """
        predicted = self.proba[self.rows, label]
        n_bins = int(np.clip(len(predicted) // 100, 1, 20))
        bins = quantile_bins(predicted, n_bins)
        rates = np.bincount(bins, self.labels == label) / np.maximum(np.bincount(bins), 1)
        return np.maximum(predicted, rates[bins])

    def usual_labels(self, codes: np.ndarray) -> np.ndarray:
        """Return the commonest label of each level of the (sample,) ``codes``."""
        width = len(self.shares)
        cells, counts = np.unique(codes * width + self.labels, return_counts=True)
        usual, by_count = np.zeros(codes.max() + 1, np.intp), cells[counts.argsort(kind="stable")]
        usual[by_count // width] = by_count % width
        return usual

    def is_determined_by(
        self, codes: np.ndarray, n_tried: int = 1, given: Sequence[np.ndarray] = ()
    ) -> bool:
        """Return whether every level of the (sample,) ``codes`` has one label, on nearly all rows.

        The sums run over all levels, so it does not matter how many of them share a label. A
        level's first row only names its label, and does not count. Nor do further rows of a group,
        or rows with the code -1. The codes are the best of ``n_tried``, which raises the bar. They
        get no credit for what any of the ``given`` codes says of the label.
        """
        is_coded = codes >= 0
        is_hit = is_coded & (self.labels == self.usual_labels(codes + 1)[codes + 1])
        n_misses = np.count_nonzero(is_coded & ~is_hit)
        if not is_hit.any() or is_hit.sum() < MIN_PURITY * is_coded.sum():
            return False
        hits = np.flatnonzero(is_hit)
        in_group = self.groups[hits].astype(np.int64) * (codes.max() + 1) + codes[hits]
        hits = hits[np.sort(np.unique(in_group, return_index=True)[1])]
        hits = np.delete(hits, np.unique(codes[hits], return_index=True)[1])
        rates = np.max([self.shares[self.labels], *map(self._rates_within, given)], axis=0)[hits]
        chances = np.maximum(self.of_label[hits], rates)
        evidence, surprise = _log_ratios(chances).sum(axis=1) - n_misses * _MISS_PENALTY
        search = np.log(n_tried)
        if n_misses:
            return bool(evidence >= MIN_EVIDENCE and surprise >= MIN_SURPRISE + search)
        # A confident model leaves little to explain, so a perfect record is also measured against
        # the labels' rates. It must still tell something that the model does not.
        return bool(-np.log(rates).sum() >= MIN_SURPRISE and surprise >= MIN_EVIDENCE + search)

    def _rates_within(self, codes: np.ndarray) -> np.ndarray:
        """Return the share of each row's level that has the row's label."""
        cells = (codes + 1) * len(self.shares) + self.labels
        return np.bincount(cells)[cells] / np.bincount(codes + 1)[codes + 1]


def _log_ratios(chances: np.ndarray) -> np.ndarray:
    """Return the (2, rows) terms of hits with these probabilities: evidence, and surprise."""
    return np.array([np.log1p((1 - chances) / (_PLAUSIBLE_ODDS * chances)), -np.log(chances)])


def balanced_sample(labels: np.ndarray, limit: int = _SAMPLE_ROWS) -> np.ndarray:
    """Return the positions of a sample of up to about ``limit`` rows.

    Common classes are thinned first, so that a rare event keeps its rows.
    """
    if len(labels) <= limit:
        return np.arange(len(labels))
    counts = np.bincount(labels)
    kept = limit / np.count_nonzero(counts) / counts[labels]
    return np.flatnonzero(np.random.default_rng(0x1EAC).random(len(labels)) < kept)

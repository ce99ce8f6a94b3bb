"""How often the rows of two disjoint samples are equal by chance."""

from __future__ import annotations

import numpy as np
from scipy import stats

_NEIGHBOURS = 10  # over which a density is measured: fewer are noisier, and more miss its peaks
# In standard errors. Lowering the first or raising the second takes more copies for a timetable.
_SIGN_OF_RECURRENCE, _PROOF_OF_COPIES = 1.0, 2.5
# The classes' shares move over time, so labels may agree more across samples than within them. A
# larger factor allows for more of that, and finds fewer copies where features recur.
_SHIFT_IN_ODDS = 1.5


def equal_pairs(values: np.ndarray) -> float:
    """Return the number of pairs of equal values. Missing values equal each other."""
    counts = np.unique(values, return_counts=True)[1].astype(float)
    return float(counts @ (counts - 1) / 2)


def chance_of_equal(values: np.ndarray) -> float:
    """Return the chance that two draws are equal, from the observed pairs and one more."""
    return min(1.0, (equal_pairs(values) + 1) / max(len(values) * (len(values) - 1) / 2, 1))


def chance_of_equal_on_grid(values: np.ndarray) -> float:
    """Return the chance that two draws are equal, as the resolution times the mean density.

    Unlike a count of pairs, this works when no two of the numbers are equal. Fractions are taken
    to have at most single precision.
    """
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) <= _NEIGHBOURS:
        return 1.0
    resolution = np.diff(distinct).min()
    if (distinct % 1).any():
        resolution = np.maximum(resolution, np.spacing(np.abs(distinct[_NEIGHBOURS:], dtype="f4")))
    widths = distinct[_NEIGHBOURS:] - distinct[:-_NEIGHBOURS]
    return float(np.mean(resolution * _NEIGHBOURS / widths) / len(distinct))


def p_value_of_excess(first: np.ndarray, second: np.ndarray, n_strata: int) -> float:
    """Return a bound on the p-value that equal rows fall across two samples too often.

    ``first`` and ``second`` count each distinct row in the samples. Let ``s`` be the first's share
    of all rows, and give a row the score ``1 / s`` there and ``-1 / (1 - s)`` in the second. The
    statistic is minus the sum of the scores' products over pairs of equal rows, where a row that
    occurs ``t`` times has the weight ``1 / (t - 1)``. Like minus a squared maximum mean
    discrepancy, its mean is 0 for disjoint samples of one population, and negative under drift.
    The bound is Chernoff's, with ``first`` binomial given ``t``. A stratified split balances
    ``n_strata`` counts exactly, so the most that these could add is taken off.
    """
    totals = first + second
    share, is_repeated = first.sum() / totals.sum(), totals > 1

    def statistic(count: np.ndarray, total: np.ndarray) -> np.ndarray:
        one, other = 1 / share, -1 / (1 - share)
        squares = count * one**2 + (total - count) * other**2
        products = (count * one + (total - count) * other) ** 2 - squares
        return -products * share * (1 - share) / (total - 1)

    terms = statistic(first[is_repeated], totals[is_repeated])
    observed = terms.sum() - n_strata * terms.max(initial=0)
    if observed <= 0:
        return 1.0
    tilts = np.geomspace(1e-3, 10, 40)
    log_bounds = -tilts * observed
    for total, n_cells in zip(*np.unique(totals[is_repeated], return_counts=True), strict=True):
        mean, reach = total * share, 10 + 10 * np.sqrt(total * share * (1 - share))
        counts = np.arange(max(0, int(mean - reach)), min(total, int(mean + reach)) + 1)
        factors = np.exp(np.outer(tilts, statistic(counts, total)))
        log_bounds += n_cells * np.log(factors @ stats.binom.pmf(counts, total, share))
    return float(np.exp(min(0, log_bounds.min())))


def recur_with_new_labels(
    first: np.ndarray, second: np.ndarray, cells: np.ndarray, chance: float
) -> bool:
    """Return whether an excess of equal rows comes from features that recur, as in a timetable.

    ``first`` and ``second`` count each distinct row, and ``cells`` numbers its features. Copies
    add only pairs with one label. Features that recur also add pairs with different labels, in the
    proportion that holds within a sample. ``chance`` is how often any two labels agree.
    """
    share = first.sum() / (first.sum() + second.sum())
    weights = 1 / np.maximum(np.bincount(cells, first + second) - 1, 1)

    def over_pairs(sums: np.ndarray, squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sum products over the pairs with one label, and over those with two."""
        by_label = np.bincount(cells, sums**2)
        same = by_label - np.bincount(cells, squares)
        other = np.bincount(cells, sums) ** 2 - by_label
        return np.array([weights @ same, weights @ other]) / 2

    odds = (1 - share) / share
    scores = first * odds**0.5 - second / odds**0.5
    excess = -over_pairs(scores, first * odds + second / odds, weights)
    variance = over_pairs(first + second, first + second, weights**2)
    within = over_pairs(first, first, weights) + over_pairs(second, second, weights)
    agreeing = max(chance, (within[0] + chance) / (within.sum() + 1))
    contrast = np.array([1 - agreeing, -_SHIFT_IN_ODDS * agreeing])
    recurs = variance[1] > 0 and excess[1] > _SIGN_OF_RECURRENCE * np.sqrt(variance[1])
    return bool(recurs and contrast @ excess < _PROOF_OF_COPIES * np.sqrt(contrast**2 @ variance))


def shared_beyond_chance(first: np.ndarray, second: np.ndarray) -> float:
    """Estimate how many of the first sample's rows were copied from the second.

    A row that was not copied has no equal in the second sample about as often as a row of the
    second is alone there (Good and Turing's estimate of the unseen mass).
    """
    alone = np.count_nonzero(second == 1) / second.sum()
    return float(first.sum() - (first[second == 0].sum() / alone if alone else 0))

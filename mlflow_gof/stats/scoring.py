"""Proper scores, and the paired test that says which of two models is closer to the truth.

For probabilities ``p`` and a label ``y``::

    log loss = -log p[y]
    Brier score = sum over c of (p[c] - 1[c = y])^2

Two models are compared by a one-sided t test on the difference of their losses on each row.

Source: Gneiting and Raftery (2007), "Strictly Proper Scoring Rules, Prediction, and Estimation".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from math import sqrt

import numpy as np

from .arrays import pick
from .sums import Mean
from .tails import margin, upper_tail
from .units import Units
from .weights import Weights, of_rows

# This numerical guard keeps the log loss of a label with probability 0 finite, at about 34.5.
_SMALLEST_PROBABILITY = 1e-15
# Losses this close are taken to differ by rounding alone, which must not count as a gain.
_SAME_MODEL = 1e-6
# In the test of a gain in log loss, a row counts for at most this. A few missed certainties would
# otherwise add so much variance that they hid the gain on all other rows.
_LARGEST_GAIN = 3.0


def log_losses(proba: np.ndarray) -> np.ndarray:
    """Return the log loss of each probability, in the same shape as ``proba``."""
    return -np.log(np.maximum(proba, _SMALLEST_PROBABILITY))


def brier_losses(proba: np.ndarray) -> np.ndarray:
    """Return the (rows, classes) Brier score that each row would have with each label.

    It is halved for two classes, as in scikit-learn.
    """
    losses = np.einsum("ij,ij->i", proba, proba)[:, None] + 1 - 2 * proba
    return losses / 2 if proba.shape[1] == 2 else losses


def mean_scores(
    proba: np.ndarray, labels: np.ndarray, weights: Weights | None = None
) -> dict[str, float]:
    """Return the accuracy, log loss and Brier score, by name.

    ``proba`` is (rows, classes), and ``labels`` is (rows,).
    """
    rows = {
        "accuracy": proba.argmax(axis=1) == labels,
        "log_loss": log_losses(pick(proba, labels)),
        "brier": pick(brier_losses(proba), labels),
    }
    return {k: float(np.average(v, weights=of_rows(weights))) for k, v in rows.items()}


@dataclass(frozen=True)
class Gain:
    """How much lower one model's mean loss is than another's, on the same rows.

    Attributes
    ----------
    mean, standard_error : float
        The mean difference in loss, and its standard error.
    degrees_of_freedom : float
        Those of Student's t in the p-value and the bounds.
    capped : Gain or None
        A smaller gain with less variance, which is tested in its place.
    """

    mean: float
    standard_error: float
    degrees_of_freedom: float
    capped: Gain | None = None

    @classmethod
    def of(cls, gain: Mean) -> Gain:
        """Return the gain for a mean difference in loss, or 0 if that is only rounding."""
        freedom = gain.degrees_of_freedom
        is_same = abs(gain.value) + gain.standard_error * sqrt(gain.n_units) < _SAME_MODEL
        return cls(0.0, 0.0, freedom) if is_same else cls(gain.value, gain.standard_error, freedom)

    @property
    def p_value(self) -> float:
        """The one-sided p-value against no gain, from the capped gain if there is one."""
        if self.capped is not None:
            return self.capped.p_value
        return upper_tail(self.mean, self.standard_error, self.degrees_of_freedom)

    def reversed(self) -> Gain:
        """Return the other model's gain over this one, with no capped gain."""
        return replace(self, mean=0 - self.mean, capped=None)

    def margin(self, alpha: float) -> float:
        """Return the distance from the mean to a one-sided confidence bound."""
        return margin(self.standard_error, alpha, self.degrees_of_freedom)

    def lowest(self, alpha: float) -> float:
        """Return the one-sided lower confidence bound."""
        return self.mean - self.margin(alpha)


@dataclass(frozen=True)
class SavedLogLoss:
    """The log loss that corrected probabilities save. It adds up over parts that split no group."""

    whole: Mean
    capped: Mean

    @classmethod
    def of(
        cls,
        saved: np.ndarray,
        proba: np.ndarray,
        labels: np.ndarray,
        units: Units,
        weights: Weights | None,
    ) -> SavedLogLoss:
        """Average the saving at the rows' labels, both whole and capped on each row.

        ``saved`` holds the saving at each label, and is (rows, classes), as ``proba`` is.
        """
        whole = Mean.of(saved, proba, labels, units, weights)
        capped = np.minimum(pick(saved, labels), _LARGEST_GAIN)
        return cls(whole, replace(Mean.of_rows(capped, units, of_rows(weights)), floor=whole.floor))

    def gain(self, inflation: float) -> Gain:
        """Return the gain, with its variance multiplied by ``inflation``."""
        whole, capped = (
            replace(gain, standard_error=gain.standard_error * sqrt(inflation))
            for gain in map(Gain.of, (self.whole, self.capped))
        )
        return replace(whole, capped=capped)


@dataclass(frozen=True)
class PairedScores:
    """Several models' scores on the same rows. It adds up over parts that split no group."""

    n_rows: int
    weight: float
    scores: list[dict[str, float]]  # each model's, times the weight
    gains: dict[tuple[int, int], Mean]  # in Brier score, of an earlier model over a later one
    by_segment: dict[int, PairedScores] = field(default_factory=dict)
    beyond_margin: Mean | None = None  # the first gain, less a share of the second model's score

    @classmethod
    def of(
        cls,
        probas: Sequence[np.ndarray],
        labels: np.ndarray,
        units: Units,
        weights: Weights | None = None,
        margin: float = 0.0,
    ) -> PairedScores:
        """Score each model, and measure the gain in Brier score within each pair.

        ``probas`` has a (rows, classes) array for each model, and ``labels`` is (rows,).
        """
        weight = float(weights.rows.sum()) if weights else len(labels)
        means = [mean_scores(proba, labels, weights) for proba in probas]
        gains = {}
        for (j, first), (k, second) in combinations(enumerate(probas), 2):
            # The variance floor takes the truth to be midway, where they are equally good.
            gain = brier_losses(second) - brier_losses(first)
            gains[j, k] = Mean.of(gain, (first + second) / 2, labels, units, weights)
        sums = [{name: value * weight for name, value in mean.items()} for mean in means]
        beyond = None
        if margin:  # taken row by row, since the second model's score is an estimate too
            gain = (1 - margin) * brier_losses(probas[1]) - brier_losses(probas[0])
            beyond = Mean.of(gain, (probas[0] + probas[1]) / 2, labels, units, weights)
        return cls(len(labels), weight, sums, gains, beyond_margin=beyond)

    def scores_of(self, model: int) -> dict[str, float]:
        """Return a model's mean accuracy, log loss and Brier score, by name."""
        return {name: value / self.weight for name, value in self.scores[model].items()}

    def gain(self, model: int, other: int) -> Gain:
        """Return how much lower the Brier score of ``model`` is than that of ``other``."""
        if model == other:
            return Gain(0.0, 0.0, 1)
        gain = Gain.of(self.gains[min(model, other), max(model, other)])
        return gain if model < other else gain.reversed()

    @property
    def lead(self) -> Gain:
        """The first model's gain over the second, less the margin if there is one."""
        return self.gain(0, 1) if self.beyond_margin is None else Gain.of(self.beyond_margin)

    def pair_level(self, alpha: float) -> float:
        """Return the level at which one model rules another out: ``alpha`` over the others' number.

        The truly best model then stays with probability at least ``1 - alpha``. Of two models
        either may lead, so their level is half of ``alpha``, as in ``ranking``.
        """
        return alpha / max(len(self.scores) - 1, 2)

    def beaters(self, model: int, alpha: float) -> list[int]:
        """Return the models that rule this one out."""
        models, level = range(len(self.scores)), self.pair_level(alpha)
        return [k for k in models if k != model and self.gain(k, model).p_value < level]

    def ranking(self, alpha: float) -> tuple[int | None, list[Gain]]:
        """Return the winner, if there is one, and the leader's gain over each model.

        A winner beats every other model at ``alpha`` over their number. Any one of them could have
        led by chance, so a model that is not the best is named with probability at most ``alpha``.
        """
        leader = int(np.argmin([sums["brier"] for sums in self.scores]))
        gains = [self.gain(leader, k) for k in range(len(self.scores))]
        p_values = [gain.p_value for k, gain in enumerate(gains) if k != leader]
        is_winner = bool(p_values) and max(p_values) < alpha / len(gains)
        return (leader if is_winner else None), gains

"""What a better estimate Q of the truth is worth on held-out rows, in loss and in decisions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
import pandas as pd

from ..stats.scoring import Gain
from ..stats.sums import Mean
from ..stats.tails import margin
from .events import Forecasts

_LOW = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4])
_MOST_OF = 0.7  # of the whole gain
_WORTH_HAVING = 0.01  # of the loss that recalibrating leaves
THRESHOLDS = np.r_[_LOW, 0.5, (1 - _LOW[::-1]).round(3)]


@dataclass(frozen=True)
class Gains:
    """Log loss saved on the average row."""

    recalibration: Gain
    correction: Gain
    features: Gain  # of the correction over the recalibration
    loss_left: float  # after recalibrating

    @property
    def are_mostly_from_features(self) -> bool:
        return _MOST_OF * self.correction.mean > max(self.recalibration.mean, 0)

    @property
    def features_matter(self) -> bool:
        return self.features.mean > _WORTH_HAVING * self.loss_left

    def need_features(self, alpha: float) -> bool:
        """Taming a far too confident model saves so much that any other gain is a small share."""
        is_proved = self.features.p_value < alpha
        return self.are_mostly_from_features or (self.features_matter and is_proved)


@dataclass(frozen=True)
class GainSums:
    """The sums behind the gains and the decision curve."""

    recalibration: Mean
    correction: Mean
    features: Mean
    loss_left: Mean
    by_threshold: dict[int, Mean]  # of the rows whose decision would change

    def gains(self, inflation: float) -> Gains:
        recalibration, correction, features = (
            replace(gain, standard_error=gain.standard_error * sqrt(inflation))
            for gain in map(Gain.of, (self.recalibration, self.correction, self.features))
        )
        return Gains(recalibration, correction, features, self.loss_left.value)

    def decision_curve(self, alpha: float) -> pd.DataFrame:
        """Acting on the truth would add at least as much as acting on Q, hence lower bounds."""
        changed, lost, at_least = np.zeros((3, len(THRESHOLDS)))
        for k, some in self.by_threshold.items():
            gain = _among_all(some, self.correction)
            short = margin(
                gain.standard_error, alpha / len(self.by_threshold), gain.degrees_of_freedom
            )
            changed[k], lost[k] = some.weight / gain.weight, gain.value
            at_least[k] = max(gain.value - short, 0.0)
        columns = {"changed": changed, "net_benefit_lost": lost, "at_least": at_least}
        return pd.DataFrame({"threshold": THRESHOLDS, **columns})


def decision_gains(rows: Forecasts, corrected: np.ndarray) -> dict[int, Mean]:
    """The net benefit of acting where ``corrected`` is over each threshold, less the model's."""
    old, new = (np.searchsorted(THRESHOLDS, v) for v in (rows.chances, corrected))
    moved, gains = np.flatnonzero(old != new), {}
    old, new = old[moved], new[moved]
    for k, threshold in enumerate(THRESHOLDS):
        turns = (new > k).astype(np.int8) - (old > k)
        own = moved[turns != 0]
        if len(own):
            values = np.outer(turns[turns != 0], [-threshold / (1 - threshold), 1])
            weights = None if rows.weights is None else rows.weights[own]
            known = rows.chances[own], rows.events[own], rows.units.take(own), weights
            gains[k] = Mean.of_event(values, *known)
    return gains


def _among_all(some: Mean, whole: Mean) -> Mean:
    """Other rows count as 0. The squares are left uncentred, which only widens the margin."""
    by_period = None
    if some.by_period is not None and whole.by_period is not None:
        by_period = np.array([some.by_period[0], whole.by_period[1]])
    sums = {name: getattr(some, name) for name in ("total", "total_squares", "floor")}
    return replace(whole, **sums, products=0.0, by_period=by_period)

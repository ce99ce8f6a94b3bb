"""What a better estimate Q of the truth is worth on held-out rows, in loss and in decisions.

The gain in log loss over the model P is the mean of ``log Q[y] - log P[y]``. It is the sum of what
a recalibration gains without features, and what the features add to that.

For two classes and a threshold ``t``, acting on Q in place of P adds a net benefit of::

    mean of (y - t) * (1[Q > t] - 1[P > t]) / (1 - t)

Net benefit is from Vickers and Elkin (2006), "Decision curve analysis: a novel method for
evaluating prediction models". The lower bounds and the rule for advice are this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..stats.binning import bin_of
from ..stats.scoring import Gain, SavedLogLoss
from ..stats.sums import Mean
from ..stats.tails import margin
from .events import Forecasts

# The thresholds are round numbers, denser near 0 and 1 for rare events. More of them would widen
# the Bonferroni margins.
_LOW = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4])
# The features are needed if recalibration brings under this share of the whole gain, or if they
# save over _WORTH_HAVING of the loss that it leaves. Both weigh the work of retraining against the
# gain that recalibrating alone would forgo.
_MOST_OF = 0.7
_WORTH_HAVING = 0.01
THRESHOLDS = np.r_[_LOW, 0.5, (1 - _LOW[::-1]).round(3)]


@dataclass(frozen=True)
class Gains:
    """The log loss that correcting the model saves on the average held-out row.

    Attributes
    ----------
    recalibration : Gain
        What a recalibration saves, with no features.
    correction : Gain
        What the whole correction saves, with the features too.
    features : Gain
        What the correction saves over the recalibration.
    loss_left : float
        The log loss after recalibrating.
    are_mostly_from_features : bool
        Whether recalibrating brings under 70% of the correction's gain.
    features_matter : bool
        Whether the features save over 1% of ``loss_left``.
    """

    recalibration: Gain
    correction: Gain
    features: Gain
    loss_left: float

    @property
    def are_mostly_from_features(self) -> bool:
        return _MOST_OF * self.correction.mean > max(self.recalibration.mean, 0)

    @property
    def features_matter(self) -> bool:
        return self.features.mean > _WORTH_HAVING * self.loss_left

    def share_of_loss(self, alpha: float) -> tuple[float, float]:
        """Return one-sided bounds on the share of the log loss that the correction saves."""
        loss, width = self.loss_left + self.recalibration.mean, self.correction.margin(alpha)
        return (self.correction.mean - width) / loss, min((self.correction.mean + width) / loss, 1)

    def need_features(self, alpha: float) -> bool:
        """Return whether recalibrating is not enough.

        That is so if the gains are mostly from the features, or if the features matter and their
        gain is significant at ``alpha``. The second condition is for a very overconfident model.
        Recalibrating it saves so much that even an important feature brings a small share of the
        whole gain.
        """
        is_proved = self.features.p_value < alpha
        return self.are_mostly_from_features or (self.features_matter and is_proved)


@dataclass(frozen=True)
class GainSums:
    """The sums behind the gains and the decision curve."""

    recalibration: SavedLogLoss
    correction: SavedLogLoss
    features: SavedLogLoss
    loss_left: Mean
    by_threshold: dict[int, Mean]  # of the rows whose decision would change

    def gains(self, inflation: float) -> Gains:
        """Return the gains, with their variances multiplied by ``inflation``."""
        recalibration, correction, features = (
            saved.gain(inflation) for saved in (self.recalibration, self.correction, self.features)
        )
        return Gains(recalibration, correction, features, self.loss_left.value)

    def decision_curve(self, alpha: float) -> pd.DataFrame:
        """Return the net benefit that the model loses at each threshold, with a lower bound.

        Acting on the truth would add at least as much as acting on Q. Bonferroni's correction
        counts the thresholds at which some decision changes. At the others the bound is 0.
        """
        changed, lost, at_least = np.zeros((3, len(THRESHOLDS)))
        for k, of_changed in self.by_threshold.items():
            gain = _among_all(of_changed, self.correction.whole)
            level = alpha / len(self.by_threshold)
            distance = margin(gain.standard_error, level, gain.degrees_of_freedom)
            changed[k], lost[k] = of_changed.weight / gain.weight, gain.value
            at_least[k] = max(gain.value - distance, 0.0)
        columns = {"changed": changed, "net_benefit_lost": lost, "at_least": at_least}
        return pd.DataFrame({"threshold": THRESHOLDS, **columns})


def decision_gains(rows: Forecasts, corrected: np.ndarray) -> dict[int, Mean]:
    """Return the net benefit that acting on ``corrected`` adds, by the threshold's index.

    ``corrected`` holds (rows,) chances. Each mean covers only the rows whose decision changes.
    """
    old, new = (bin_of(v, THRESHOLDS) for v in (rows.chances, corrected))
    moved, gains = np.flatnonzero(old != new), {}
    old, new = old[moved], new[moved]
    for k, threshold in enumerate(THRESHOLDS):
        turns = (new > k).astype(np.int8) - (old > k)
        changed = moved[turns != 0]
        if len(changed):
            values = np.outer(turns[turns != 0], [-threshold / (1 - threshold), 1])
            weights = None if rows.weights is None else rows.weights[changed]
            chances, events = rows.chances[changed], rows.events[changed]
            gains[k] = Mean.of_event(values, chances, events, rows.units.take(changed), weights)
    return gains


def _among_all(some: Mean, whole: Mean) -> Mean:
    """Extend a mean over some rows to all rows, with the others counted as 0.

    The variance omits the cross term of its centring, which widens it for units of equal weight.
    """
    by_period = None
    if some.by_period is not None and whole.by_period is not None:
        by_period = np.array([some.by_period[0], whole.by_period[1]])
    sums = {name: getattr(some, name) for name in ("total", "total_squares", "floor")}
    return replace(whole, **sums, products=0.0, by_period=by_period)

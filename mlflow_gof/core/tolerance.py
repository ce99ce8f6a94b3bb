"""The tolerated misfit ``delta``, and the error in the odds that it amounts to.

If a model states ``p`` for an event and its odds are ``f`` times too low, the truth is::

    q = f p / (1 - p + f p)

The misfit is then the best AUC between labels drawn from ``q`` and from ``p``, less 1/2.
``OddsScale`` maps each to the other. This way to read ``delta`` is this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import exp, log

import numpy as np

from ..config import Options
from ..errors import GofError
from ..holdout.holdout import Holdout
from ..stats.binning import quantile_bins
from ..stats.uncertainty import LARGEST_DEFAULT, SMALLEST_DEFAULT
from ..stats.weights import of_rows
from .rank_sum import Histogram

# The scale ends at a factor of exp(7), about 1,100, since a larger one tells a reader nothing.
# Stored results hold a misfit for each of these, so they must not change.
_LOG_FACTORS = np.r_[np.geomspace(1e-5, 0.05, 8, endpoint=False), np.geomspace(0.05, 7, 40)]
# Rows are pooled into this many quantile bins, which caps the cost.
_QUANTILES = 500
# A numerical guard for a model that is sure of every row.
_SMALLEST_MISFIT = 1e-15


@dataclass(frozen=True)
class Tolerance:
    """The ``delta`` of a test.

    Attributes
    ----------
    delta : float
        The misfit that was tolerated.
    default : float
        The tolerance that fits these rows.
    is_scaled : bool
        Whether ``delta`` came from the rows, and not from the user.
    odds_factor : float or None
        ``delta`` is the misfit of a model whose odds are all this many times too low.
        ``None`` if no factor up to about 1,100 is that wrong.
    is_too_wide : bool
        Whether a model that never predicts the rarer classes could be within ``delta``.
    """

    delta: float
    default: float = LARGEST_DEFAULT
    is_scaled: bool = False
    odds_factor: float | None = None
    is_too_wide: bool = False


def is_too_wide(delta: float, rare_share: float) -> bool:
    """Return whether a model that never predicts the rarer classes could be within ``delta``.

    Calling the rarer classes impossible is a misfit of at least half of their share.
    """
    return delta > 0 and delta >= rare_share / 2


@dataclass(frozen=True)
class OddsScale:
    """The misfit of each error in the odds, for one model's probabilities.

    With two classes the event is the rarer class, and with more it is a wrong first choice.
    ``misfits`` has a value for each of ``_LOG_FACTORS``. Between them, both directions interpolate
    on logarithmic scales, so each is the other's inverse.
    """

    misfits: tuple[float, ...]

    @classmethod
    def of(cls, proba: np.ndarray, weights: np.ndarray | None = None) -> OddsScale:
        """Return the scale for (rows, classes) ``proba`` and (rows,) ``weights``."""
        if proba.shape[1] == 2:
            chances = proba[:, int(np.average(proba[:, 1], weights=weights) <= 0.5)]
        else:
            chances = 1 - proba.max(axis=1)
        weights = np.ones(len(chances)) if weights is None else weights
        bins = quantile_bins(chances, _QUANTILES)
        sizes, events = np.bincount(bins, weights), np.bincount(bins, weights * chances)
        sizes, predicted = sizes[sizes > 0], events[sizes > 0] / sizes[sizes > 0]

        def misfit(factor: float) -> float:
            true = predicted * factor / (1 - predicted + predicted * factor)
            # The best scores rank all events under all other rows, and each kind by its chance.
            real, drawn = (np.r_[p * sizes, (1 - p) * sizes] for p in (true, predicted))
            return max(Histogram(real, drawn).auc - 0.5, _SMALLEST_MISFIT)

        return cls(tuple(np.maximum.accumulate([*map(misfit, np.exp(_LOG_FACTORS))]).tolist()))

    def factor_of(self, misfit: float) -> float | None:
        """Return the factor on the odds that has this misfit, or ``None`` if there is none."""
        if not 0 < misfit < self.misfits[-1]:
            return None
        return exp(exp(np.interp(log(misfit), np.log(self.misfits), np.log(_LOG_FACTORS))))

    def misfit_of(self, factor: float) -> float:
        """Return the misfit of odds that are all ``factor`` times too low."""
        return exp(np.interp(log(log(factor)), np.log(_LOG_FACTORS), np.log(self.misfits)))


def with_delta_in_place_of_odds(options: Options, holdout: Holdout) -> Options:
    """Return the options with the ``delta`` that their ``odds_factor`` has on these rows."""
    if options.odds_factor is None or options.delta is not None:
        return options
    if holdout.proba is None:
        raise GofError(
            "odds_factor needs probabilities, and output='sampled' has none. Give delta."
        )
    scale = OddsScale.of(holdout.proba, of_rows(holdout.weights))
    return replace(options, delta=max(scale.misfit_of(options.odds_factor), SMALLEST_DEFAULT))

"""The tolerated misfit ``delta``, and the error in the odds that it amounts to.

If a model states ``p`` for an event and its odds are ``f`` times too low, the truth is::

    q = f p / (1 - p + f p)

The misfit is then the best AUC between labels drawn from ``q`` and from ``p``, less 1/2.
``odds_factor`` solves for the ``f`` at which that equals ``delta``. This way to read ``delta`` is
this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import exp

import numpy as np
from scipy import optimize

from ..stats.binning import quantile_bins
from ..stats.uncertainty import LARGEST_DEFAULT
from .rank_sum import Histogram

# The search ends at a factor of exp(7), about 1,100, since a larger one tells a reader nothing.
_LARGEST_LOG_ODDS = 7.0
# Rows are pooled into this many quantile bins, which caps the cost of the search.
_QUANTILES = 2000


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
    """Calling the rarer classes impossible is a misfit of at least half of their share."""
    return delta > 0 and delta >= rare_share / 2


def odds_factor(proba: np.ndarray, delta: float, weights: np.ndarray | None = None) -> float | None:
    """The factor on the odds whose misfit is ``delta``, or ``None`` if there is none.

    ``proba`` is (rows, classes) and ``weights`` is (rows,). With two classes the event is the rarer
    class, and with more it is a wrong first choice.
    """
    if proba.shape[1] == 2:
        chances = proba[:, int(np.average(proba[:, 1], weights=weights) <= 0.5)]
    else:
        chances = 1 - proba.max(axis=1)
    weights = np.ones(len(chances)) if weights is None else weights
    bins = quantile_bins(chances, _QUANTILES)
    sizes, events = np.bincount(bins, weights), np.bincount(bins, weights * chances)
    sizes, events = sizes[sizes > 0], events[sizes > 0]
    stated = events / sizes

    def excess(log_factor: float) -> float:
        true = stated * exp(log_factor) / (1 - stated + stated * exp(log_factor))
        # The best scores rank all events under all other rows, and each kind by its chance.
        real, drawn = (np.r_[p * sizes, (1 - p) * sizes] for p in (true, stated))
        return Histogram(real, drawn).auc - 0.5 - delta

    if delta <= 0 or excess(_LARGEST_LOG_ODDS) <= 0:
        return None
    return exp(optimize.brentq(excess, 0, _LARGEST_LOG_ODDS, xtol=1e-4))

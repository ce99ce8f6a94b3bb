"""The default tolerance, for a whole table and for each rare class among many.

A model's uncertainty on a row is its Gini impurity, ``1 - sum over c of P[c]^2``. Then::

    default delta = min(0.02, 0.1 * mean uncertainty)

A rare event can only have a small misfit, so a fixed tolerance would pass almost any model of it.
For the same reason a rare class among many gets its own tolerance, from the uncertainty of that
class against all others. The rule is this project's own.
"""

from __future__ import annotations

import numpy as np

# At most this many classes get their own test, which caps the cost and the Bonferroni factor.
_MOST_WATCHED = 50
# A class is rare if its tolerance is under this share of the table's. A larger share tests more
# classes, each at a smaller level. A smaller one leaves more to the table's tolerance.
_RARE = 0.5
# These two are conventions for a misfit that matters. Smaller values fail models for smaller
# errors, and need more rows before a model can pass.
LARGEST_DEFAULT = 0.02
_SHARE_OF_UNCERTAINTY = 0.1
# This guard keeps the tolerance positive for a model that is sure of every row.
SMALLEST_DEFAULT = 1e-9


def class_uncertainties(proba: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each class's uncertainty against all others, summed over the rows.

    These are the (classes,) sums of ``2 w P (1 - P)``, for (rows, classes) P and (rows,) weights w.
    """
    return 2 * (weights @ proba - np.einsum("i,ij,ij->j", weights, proba, proba))


def class_tolerances(proba: np.ndarray, weights: np.ndarray | None = None) -> dict[int, float]:
    """Return the tolerance of each class whose errors the table's tolerance could hide.

    ``proba`` is (rows, classes) and ``weights`` is (rows,). The choice uses no labels.
    """
    if proba.shape[1] <= 2:
        return {}
    row_weights = np.ones(len(proba)) if weights is None else weights
    by_class = class_uncertainties(proba, row_weights) / row_weights.sum()
    limit = _RARE * scaled_tolerance(float(np.average(uncertainties(proba), weights=row_weights)))
    rarest = np.argsort(by_class, kind="stable")[:_MOST_WATCHED]
    return {int(k): delta for k in rarest if (delta := scaled_tolerance(by_class[k])) < limit}


def uncertainties(proba: np.ndarray) -> np.ndarray:
    """Return the (rows,) chances that two labels drawn from a row of ``proba`` differ."""
    return np.maximum(1 - np.einsum("ij,ij->i", proba, proba), 0)


def scaled_tolerance(uncertainty: float) -> float:
    """Return the default tolerance for a model with this mean uncertainty.

    A misfit is at most the total variation distance, so rare events keep it small.

    >>> scaled_tolerance(0.4), round(scaled_tolerance(2 * 0.01 * 0.99), 6)
    (0.02, 0.00198)
    """
    return min(LARGEST_DEFAULT, max(SMALLEST_DEFAULT, _SHARE_OF_UNCERTAINTY * uncertainty))

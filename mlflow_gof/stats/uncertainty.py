"""The default tolerances: of a table, of calibration alone, and of each rare class among many.

A model's uncertainty on a row is its Gini impurity, ``1 - sum over c of P[c]^2``. With mean ``u``::

    default delta = min(0.04, 0.2 u)        for a table and its segments
    strict delta  = min(0.02, 0.1 u)        for errors that are cheap to mend

A rare event can only have a small misfit, so a fixed tolerance would pass almost any model of it.
For the same reason a rare class among many gets its own strict tolerance, from the uncertainty of
that class against all others. The rule is this project's own.
"""

from __future__ import annotations

import numpy as np

# At most this many classes get their own test, which caps the cost and the Bonferroni factor.
_MOST_WATCHED = 50
# A class is rare if its tolerance is under this share of the table's strict one. A larger share
# tests more classes, each at a smaller level. A smaller one leaves more to the table's tolerance.
_RARE = 0.5
# These are conventions for a misfit that matters. Well-tuned models of real tables lie between the
# two, and smaller values need more rows before a model can pass.
LARGEST_DEFAULT, LARGEST_STRICT = 0.04, 0.02
_SHARE_OF_UNCERTAINTY = 0.1
# This guard keeps the tolerance positive for a model that is sure of every row.
SMALLEST_DEFAULT = 1e-9


def class_uncertainties(proba: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each class's uncertainty against all others, summed over the rows.

    These are the (classes,) sums of ``2 w P (1 - P)``, for (rows, classes) P and (rows,) weights w.
    """
    return 2 * (weights @ proba - np.einsum("i,ij,ij->j", weights, proba, proba))


def class_tolerances(
    proba: np.ndarray, weights: np.ndarray | None = None, labels: np.ndarray | None = None
) -> dict[int, float]:
    """Return the tolerance of each class whose errors the table's tolerance could hide.

    ``proba`` is (rows, classes), and the others are (rows,). With ``labels``, a class counts as
    rare if it would be so at its observed rate, so that overrating it cannot switch its test off.
    """
    if proba.shape[1] <= 2:
        return {}
    row_weights = np.ones(len(proba)) if weights is None else weights
    by_class = at_most = class_uncertainties(proba, row_weights) / row_weights.sum()
    if labels is not None:
        observed = np.bincount(labels, row_weights, proba.shape[1])
        at_most = by_class * np.minimum(observed / np.maximum(row_weights @ proba, 1e-300), 1)
    limit = _RARE * strict_tolerance(float(np.average(uncertainties(proba), weights=row_weights)))
    rarest = np.argsort(at_most, kind="stable")[:_MOST_WATCHED]
    return {
        int(k): strict_tolerance(by_class[k])
        for k in rarest
        if strict_tolerance(at_most[k]) < limit
    }


def uncertainties(proba: np.ndarray) -> np.ndarray:
    """Return the (rows,) chances that two labels drawn from a row of ``proba`` differ."""
    return np.maximum(1 - np.einsum("ij,ij->i", proba, proba), 0)


def strict_tolerance(uncertainty: float) -> float:
    """Return the strict tolerance for a model, or a class, with this mean uncertainty.

    A misfit is at most the total variation distance, so rare events keep it small.

    >>> strict_tolerance(0.4), round(strict_tolerance(2 * 0.01 * 0.99), 6)
    (0.02, 0.00198)
    """
    return min(LARGEST_STRICT, max(SMALLEST_DEFAULT, _SHARE_OF_UNCERTAINTY * uncertainty))


def scaled_tolerance(uncertainty: float) -> float:
    """Return the default tolerance of rows on which the model has this mean uncertainty."""
    return strict_tolerance(uncertainty) * LARGEST_DEFAULT / LARGEST_STRICT

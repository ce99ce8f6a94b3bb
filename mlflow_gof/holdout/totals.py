"""Sums over a holdout's rows that do not depend on the distinguisher. They add up over parts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..stats.arrays import pick
from ..stats.sums import Mean
from ..stats.uncertainty import class_uncertainties, uncertainties
from ..stats.units import Units
from ..stats.weights import Weights

# A cost cap. With more classes, only the model's first choice is an event.
_MOST_EVENTS = 10


def event_residuals(labels: np.ndarray, proba: np.ndarray) -> np.ndarray:
    """Return ``1{label = event} - p(event)``, of shape (rows, events).

    ``labels`` has shape (rows,), and ``proba`` (rows, classes). The first event is the model's
    first choice. The others are the classes, or the second class of two.
    """
    width = proba.shape[1]
    if width == 2:
        classes = np.array([1])
    elif width <= _MOST_EVENTS:
        classes = np.arange(width)
    else:
        classes = np.arange(0)
    events = np.c_[proba.argmax(axis=1), np.tile(classes, (len(labels), 1))]
    return (labels[:, None] == events) - np.take_along_axis(proba, events, axis=1)


@dataclass(frozen=True)
class Totals:
    """Sums of the labels and the model's probabilities over a set of rows.

    Attributes
    ----------
    counts : numpy.ndarray
        The number of rows with each class as their label.
    observed : numpy.ndarray
        The same, weighted.
    predicted : numpy.ndarray
        What the model expects ``observed`` to be.
    first_choice : numpy.ndarray
        The weight of the rows on which the model's first choice is right: observed, and predicted.
    n_impossible : int
        True labels to which the model gave probability 0.
    summed_uncertainty : float or None
        The weighted sum of ``1 - sum_k p_k^2``, or ``None`` for a model that only samples.
    noise : numpy.ndarray
        The variance of a sum over the labels, with and without the weights.
    by_segment : dict
        The totals of each segment, by its number.
    residuals : tuple of Mean
        With groups or periods, the residuals of a few fixed events, which show their dependence.
    class_uncertainties : numpy.ndarray or None
        For each class, the weighted sum of ``2 p (1 - p)``.
    """

    counts: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    first_choice: np.ndarray
    n_impossible: int
    summed_uncertainty: float | None
    noise: np.ndarray
    by_segment: dict[int, Totals] = field(default_factory=dict)
    residuals: tuple[Mean, ...] = ()
    class_uncertainties: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        labels: np.ndarray,
        proba: np.ndarray,
        units: Units,
        is_sampled: bool,
        weights: Weights | None = None,
    ) -> Totals:
        """Return the totals of ``labels`` (rows,) and ``proba`` (rows, classes).

        For a model that only samples, ``proba`` has a 1 at each row's draw.
        """
        row_weights = weights.rows if weights else np.ones(len(labels))
        width = proba.shape[1]
        noise = np.full(2, float(len(labels)))
        if weights and is_sampled:
            noise = np.array([row_weights @ row_weights, row_weights.sum()])
        elif weights:
            squares = (1 - proba) ** 2 + 1e-12
            counted = (weights.for_floor(proba), proba * row_weights[:, None])
            noise = np.array([np.vdot(values, squares) for values in counted])
        residuals: Any = [] if units.are_rows else event_residuals(labels, proba).T
        return cls(
            counts=np.bincount(labels, minlength=width),
            observed=np.bincount(labels, row_weights, minlength=width),
            predicted=row_weights @ proba,
            first_choice=np.array(
                [row_weights @ (proba.argmax(axis=1) == labels), row_weights @ proba.max(axis=1)]
            ),
            n_impossible=0 if is_sampled else int(np.sum(pick(proba, labels) == 0)),
            summed_uncertainty=None if is_sampled else float(row_weights @ uncertainties(proba)),
            noise=noise,
            class_uncertainties=class_uncertainties(proba, row_weights),
            residuals=tuple(Mean.of_rows(values, units, row_weights) for values in residuals),
        )

    @property
    def n_rows(self) -> int:
        return int(self.counts.sum())

    @property
    def weight(self) -> float:
        return float(self.observed.sum())

    @property
    def independent_rows(self) -> float:
        """Return the number of unweighted rows that would give the same variance.

        For a model that only samples, this is Kish's effective sample size,
        ``sum(w)^2 / sum(w^2)``. Otherwise each row and label also counts by its probability and
        squared residual.
        """
        return float(self.weight * self.noise[1] / self.noise[0])

    @property
    def uncertainty(self) -> float:
        """Return the mean chance that two labels drawn from the model differ, ``1 - sum p_k^2``."""
        if self.summed_uncertainty is None:
            return float(uncertainties(self.predicted[None] / self.weight)[0])
        return self.summed_uncertainty / self.weight

    @property
    def n_events(self) -> int:
        """Return the number of rows whose label is not the commonest by weight."""
        return self.n_rows - int(self.counts[self.observed.argmax()])

    @property
    def rare_share(self) -> float:
        """Return the weighted share of the rows whose label is not the commonest."""
        return 1 - float(self.observed.max()) / self.weight

"""Sums over a holdout's rows that do not depend on the distinguisher. They add up over parts."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .ranks import pick
from .readouts import sum_by_group
from .tolerance import uncertainties
from .weights import Weights


@dataclass(frozen=True)
class Totals:
    counts: np.ndarray  # of each class's labels
    observed: np.ndarray  # the same, weighted
    predicted: np.ndarray  # what the model expects of those
    first_choice: np.ndarray  # the weight of its right first choices: observed, and predicted
    n_impossible: int
    doubt: float | None  # the rows' weighted uncertainties; None for a model that only samples
    group_squares: float
    noise: np.ndarray  # the variance of a sum over the labels, with and without the weights
    by_segment: dict[int, Totals] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        labels: np.ndarray,
        proba: np.ndarray,
        groups: np.ndarray | None,
        is_sampled: bool,
        weights: Weights | None = None,
    ) -> Totals:
        """For a model that only samples, ``proba`` has a 1 at each row's draw."""
        own, width = weights.rows if weights else np.ones(len(labels)), proba.shape[1]
        sizes, noise = sum_by_group(np.ones(len(labels)), groups), np.full(2, float(len(labels)))
        if weights and is_sampled:
            noise = np.array([own @ own, own.sum()])
        elif weights:
            squares = (1 - proba) ** 2 + 1e-12
            counted = (weights.for_floor(proba), proba * own[:, None])
            noise = np.array([np.vdot(values, squares) for values in counted])
        return cls(
            np.bincount(labels, minlength=width),
            np.bincount(labels, own, minlength=width),
            own @ proba,
            np.array([own @ (proba.argmax(axis=1) == labels), own @ proba.max(axis=1)]),
            0 if is_sampled else int(np.sum(pick(proba, labels) == 0)),
            None if is_sampled else float(own @ uncertainties(proba)),
            float(sizes @ sizes),
            noise,
        )

    @property
    def n_rows(self) -> int:
        return int(self.counts.sum())

    @property
    def weight(self) -> float:
        return float(self.observed.sum())

    @property
    def independent_rows(self) -> float:
        """As many independent rows of the population would say as much."""
        # At worst, a group's rows say no more than one of them does.
        return float(self.weight * self.noise[1] / self.noise[0] * self.n_rows / self.group_squares)

    @property
    def uncertainty(self) -> float:
        if self.doubt is None:
            return float(uncertainties(self.predicted[None] / self.weight)[0])
        return self.doubt / self.weight

    @property
    def n_events(self) -> int:
        """Labels other than the commonest."""
        return self.n_rows - int(self.counts[self.observed.argmax()])

    @property
    def rare_share(self) -> float:
        return 1 - float(self.observed.max()) / self.weight

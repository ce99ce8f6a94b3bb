"""Sums over a holdout's rows that do not depend on the distinguisher."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .ranks import pick
from .tolerance import uncertainties


@dataclass(frozen=True)
class Totals:
    n_rows: int
    independent_rows: float  # as many independent rows would say as much
    counts: np.ndarray  # of each class's labels
    n_impossible: int
    uncertainty: float

    @classmethod
    def of(
        cls, labels: np.ndarray, proba: np.ndarray, groups: np.ndarray | None, is_sampled: bool
    ) -> Totals:
        """For a model that only samples, ``proba`` has a 1 at each row's draw."""
        n_rows = len(labels)
        # At worst, a group's rows say no more than one of them does.
        sizes = np.ones(n_rows) if groups is None else np.bincount(groups).astype(float)
        stated = proba.mean(axis=0, keepdims=True) if is_sampled else proba
        return cls(
            n_rows,
            n_rows**2 / float(sizes @ sizes),
            np.bincount(labels, minlength=proba.shape[1]),
            0 if is_sampled else int(np.sum(pick(proba, labels) == 0)),
            float(uncertainties(stated).mean()),
        )

    @property
    def n_events(self) -> int:
        """Labels other than the commonest."""
        return int(self.n_rows - self.counts.max())

    @property
    def rare_share(self) -> float:
        return self.n_events / self.n_rows

"""The figures that a reader expects of any classifier: AUC, Brier score, log loss and accuracy.

With more than two classes, the AUC is the mean of each class's against the rest, weighted by the
classes' shares, as in MLflow's default evaluator.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.model_rows import ModelRows
from ..core.rank_sum import Histogram
from ..holdout.holdout import Holdout
from ..outputs.lists import TOP_LABEL
from ..stats.binning import bin_of, even_shares, quantile_cuts
from ..stats.scoring import PairedScores
from ..stats.weights import of_rows

# Each class's AUC takes a sort, so there is none for more classes than this.
_MOST_CLASSES = 50
# Rows that are not in memory are ranked within this many bins, which moves an AUC by under 0.0002.
_BINS = 4096


@dataclass(frozen=True)
class _Sums:
    scores: PairedScores
    by_class: list[np.ndarray]  # (2, bins): the weight of the other rows, and of the class's own


def usual_scores(rows: ModelRows) -> dict[str, float]:
    """Return the figures by name. A model without a probability for each class has none."""
    sample = rows.sample
    if sample.proba is None or sample.classes[0] == TOP_LABEL:
        return {}
    columns = sample.proba.T[1:] if len(sample.classes) == 2 else sample.proba.T
    is_in_memory = sample.n_rows == rows.totals.n_rows
    cuts = [
        np.unique(chances) if is_in_memory else quantile_cuts(chances, even_shares(_BINS))
        for chances in (columns if len(columns) <= _MOST_CLASSES else ())
    ]
    sums = rows.summed(partial(_sums, cuts))
    scores = sums.scores.scores_of(0)
    if ranked := [counts for counts in sums.by_class if counts.any(axis=1).all()]:
        aucs = [Histogram(others, events).auc for others, events in ranked]
        scores["roc_auc"] = float(np.average(aucs, weights=[events.sum() for _, events in ranked]))
    return scores


def _sums(cuts: list[np.ndarray], rows: Holdout) -> _Sums:
    proba, by_class = rows.distribution(), []
    for label, of_class in enumerate(cuts, len(rows.classes) - len(cuts)):
        size = len(of_class) + 1
        cells = bin_of(proba[:, label], of_class) + size * (rows.labels == label)
        by_class.append(np.bincount(cells, of_rows(rows.weights), 2 * size).reshape(2, size) * 1.0)
    return _Sums(PairedScores.of([proba], rows.labels, rows.units, rows.weights), by_class)

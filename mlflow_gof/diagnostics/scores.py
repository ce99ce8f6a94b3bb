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
# Past this many rows, or on Spark, rows are ranked within bins, which moves an AUC by under 0.0002.
_MOST_EXACT_ROWS = 100_000
_BINS = 4096


@dataclass(frozen=True)
class _Sums:
    """The sums behind the usual scores. ``by_class`` comes from ``_weights_by_bin``."""

    scores: PairedScores
    by_class: dict[int, np.ndarray]


def usual_scores(rows: ModelRows) -> dict[str, float]:
    """Return the figures by name. A model without a probability for each class has none."""
    sample = rows.sample
    if sample.proba is None or sample.classes[0] == TOP_LABEL:
        return {}
    sums = rows.summed(partial(_sums, _cuts(sample, sample.n_rows == rows.totals.n_rows)))
    scores = sums.scores.scores_of(0)
    if histograms := _histograms(sums.by_class).values():
        shares = [histogram.synthetic.sum() for histogram in histograms]
        scores["roc_auc"] = float(np.average([h.auc for h in histograms], weights=shares))
    return scores


@dataclass(frozen=True)
class AucInfluence:
    """Each row's influence on the AUC, whose mean has the AUC's standard error.

    For a class of share ``s``, a row of that class adds ``(share of other rows below it - AUC) /
    s``, and any other row ``(share of the class's rows above it - AUC) / (1 - s)``.
    """

    cuts: dict[int, np.ndarray]
    histograms: dict[int, Histogram]  # with a class's own rows on the synthetic side

    @classmethod
    def of(cls, sample: Holdout) -> AucInfluence:
        """Rank the sample's rows, against which any row's influence is then measured."""
        cuts = _cuts(sample, is_whole=True)
        return cls(cuts, _histograms(_weights_by_bin(cuts, sample)))

    def __call__(self, rows: Holdout) -> np.ndarray:
        influence = np.zeros(rows.n_rows)
        ranked = sum(histogram.synthetic.sum() for histogram in self.histograms.values())
        for label, histogram in self.histograms.items():
            events, others = histogram.synthetic.sum(), histogram.real.sum()
            bins = bin_of(rows.distribution()[:, label], self.cuts[label])
            of_event = (histogram.psi[bins] - histogram.auc) / events
            of_other = (histogram.phi[bins] - histogram.auc) / others
            of_class = np.where(rows.labels == label, of_event, of_other) * (events + others)
            influence += of_class * events / ranked
        return influence


def _cuts(sample: Holdout, is_whole: bool) -> dict[int, np.ndarray]:
    """Return the cuts of each ranked class's probability. Of two classes, one is enough."""
    n_classes = len(sample.classes)
    labels = [1] if n_classes == 2 else range(n_classes if n_classes <= _MOST_CLASSES else 0)
    columns = {label: sample.distribution()[:, label] for label in labels}
    if is_whole and sample.n_rows <= _MOST_EXACT_ROWS:
        return {label: np.unique(chances) for label, chances in columns.items()}
    return {label: quantile_cuts(chances, even_shares(_BINS)) for label, chances in columns.items()}


def _weights_by_bin(cuts: dict[int, np.ndarray], rows: Holdout) -> dict[int, np.ndarray]:
    """Return for each class the (2, bins) weights of the rows without its label, and with it."""
    by_class = {}
    for label, of_class in cuts.items():
        size = len(of_class) + 1
        cells = bin_of(rows.distribution()[:, label], of_class) + size * (rows.labels == label)
        by_class[label] = np.bincount(cells, of_rows(rows.weights), 2 * size).reshape(2, size) * 1.0
    return by_class


def _histograms(by_class: dict[int, np.ndarray]) -> dict[int, Histogram]:
    """Return a histogram for each class that has rows both with and without its label."""
    return {label: Histogram(*sums) for label, sums in by_class.items() if sums.any(axis=1).all()}


def _sums(cuts: dict[int, np.ndarray], rows: Holdout) -> _Sums:
    scores = PairedScores.of([rows.distribution()], rows.labels, rows.units, rows.weights)
    return _Sums(scores, _weights_by_bin(cuts, rows))

"""Two models' figures on the same rows, and why one of them wins.

Each difference is a paired mean, with the standard error of ``stats.sums.Mean``. That of the AUC
is the mean of the rows' influences, as in DeLong, DeLong and Clarke-Pearson (1988).

To tell calibration from discrimination, both models are recalibrated and compared again. What
remains of the gap is discrimination, which no recalibration mends.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...config import Options, json_rows
from ...core.fitting import one_blas_thread
from ...core.model_rows import ModelRows
from ...data.limits import MIN_ROWS
from ...holdout.holdout import Holdout, paired_scores_of, paired_units
from ...holdout.violations import Violation, forbidding, retested, storable
from ...stats.scoring import Gain, PairedScores, log_losses
from ...stats.sums import Mean
from ...stats.weights import of_rows
from ..events import Event
from ..findings.explanation import reliability_of
from ..rates import Rate
from ..scores import AucInfluence, usual_scores
from .decisions import ChangedDecisions, DecisionSums, decision_sums, thresholds_for
from .differences import Difference, find_differences
from .recalibration import Recalibrate, recalibration_of

# Recalibrating could close a gap only if at most this share of it is left afterwards. A larger
# share would send more losers to a recalibration that leaves them behind.
_LEFT_OF_THE_GAP = 0.5


@dataclass(frozen=True)
class PairedFigure:
    """One figure, such as the Brier score, of both models.

    Attributes
    ----------
    first, second : float
        Each model's figure.
    gain : Gain
        Their paired difference, which is positive if the first is the better.
    """

    first: float
    second: float
    gain: Gain


@dataclass(frozen=True)
class HeadToHead:
    """A candidate, which comes first, beside its baseline on the same rows.

    Attributes
    ----------
    names : tuple of str
        What the text calls the two models.
    n_rows : int
        Rows compared.
    alpha : float
        The level of the tests and margins.
    event : str
        The event that the reliability curves and the thresholds are about.
    figures : dict of PairedFigure
        Under the keys ``roc_auc``, ``brier``, ``log_loss``, ``accuracy`` and
        ``recalibrated_brier``. The first is absent if there is no AUC.
    cause : str or None
        Why the better model wins: ``"calibration"``, ``"discrimination"``, ``"both"`` or
        ``"unclear"``. It is ``None`` if neither is significantly better.
    decisions : list of ChangedDecisions
        The decisions that change, at each threshold.
    segments : pandas.DataFrame or None
        Both Brier scores in each segment, and the first model's lead.
    differences : list of Difference
        Confirmed rules for where the first model is better or worse; empty with ``report=False``.
    reliability : list of list of Rate
        Each model's reliability curve; empty with ``report=False``.
    n_searched : int
        Rows from which the rules and the curves come.
    retested_for : tuple of Violation
        The violations whose retests were applied to the rows before they were compared.
    first_loses : bool
        Whether the first model's Brier score is significantly worse.
    """

    names: tuple[str, str]
    n_rows: int
    alpha: float
    event: str
    figures: dict[str, PairedFigure]
    cause: str | None
    decisions: list[ChangedDecisions]
    segments: pd.DataFrame | None
    differences: list[Difference]
    reliability: list[list[Rate]]
    n_searched: int
    retested_for: tuple[Violation, ...]

    @property
    def first_loses(self) -> bool:
        return self.cause is not None and self.figures["brier"].gain.mean < 0

    def to_dict(self) -> dict[str, Any]:
        """Return JSON values. A gain is positive if the first model is the better by it."""
        figures = {
            name: {
                "first": figure.first,
                "second": figure.second,
                "gain": figure.gain.mean,
                "margin": _finite_or_none(figure.gain.margin(self.alpha)),
            }
            for name, figure in self.figures.items()
        }
        counts = ("n_changed", "n_first_right", "n_second_right")
        return {
            "names": list(self.names),
            "figures": figures,
            "cause": self.cause,
            "decisions": [
                {"threshold": at.threshold, **{name: getattr(at.sums, name) for name in counts}}
                for at in self.decisions
            ],
            "segments": None if self.segments is None else json_rows(self.segments),
        }


def _finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


@dataclass(frozen=True)
class _Sums:
    """The sums behind a comparison, which add up over parts of a table."""

    scores: PairedScores
    recalibrated: PairedScores  # of both after recalibrating, and then of both as they are
    gains: dict[str, Mean]
    decisions: list[DecisionSums]


@one_blas_thread()
def head_to_head(
    first: ModelRows, second: ModelRows, names: tuple[str, str], options: Options
) -> HeadToHead | None:
    """Compare two models that met the same rows, or return ``None`` if a violation forbids it."""
    relevant = forbidding("win", (*first.sample.violations, *second.sample.violations))
    violations = tuple({violation.kind: violation for violation in relevant}.values())
    if violations:
        if retested(first.sample, violations) is None:
            return None
        first, second = (
            ModelRows.of(retested(rows.sample, violations)) for rows in (first, second)
        )
    models, event = (first, second), Event.of(first.sample, options)
    learned_from = [rows.enriched(rows.sample) for rows in models]
    thresholds = thresholds_for(first.sample, event)
    summarise = partial(
        _sums,
        [recalibration_of(rows, options) for rows in models],
        [AucInfluence.of(rows) for rows in learned_from],
        event,
        thresholds,
    )
    sums = first.summed_beside(second, summarise)

    scores = [usual_scores(rows) for rows in models]
    gains = {"brier": sums.scores.gain(0, 1)} | {k: Gain.of(v) for k, v in sums.gains.items()}
    figures: dict[str, PairedFigure] = {
        name: PairedFigure(scores[0][name], scores[1][name], gains[name])
        for name in ("roc_auc", "brier", "log_loss", "accuracy")
        if name in scores[0] and name in gains
    }
    if auc := figures.get("roc_auc"):  # its influences give only the standard error
        figures["roc_auc"] = replace(auc, gain=replace(auc.gain, mean=auc.first - auc.second))
    after = [sums.recalibrated.scores_of(model)["brier"] for model in (0, 1)]
    figures["recalibrated_brier"] = PairedFigure(after[0], after[1], sums.recalibrated.gain(0, 1))
    differences = []
    if options.report:
        differences = find_differences(learned_from[0], learned_from[1], names[0], options)
    return HeadToHead(
        names=names,
        n_rows=first.totals.n_rows,
        alpha=options.alpha,
        event=event.name,
        figures=figures,
        cause=_cause(sums.recalibrated, options.alpha),
        decisions=[
            ChangedDecisions(*pair) for pair in zip(thresholds, sums.decisions, strict=True)
        ],
        segments=segment_gains(sums.scores, first.sample, options.alpha),
        differences=differences,
        reliability=[reliability_of(rows, event.label) for rows in learned_from if options.report],
        n_searched=learned_from[0].n_rows,
        retested_for=storable(violations),
    )


def segment_gains(scores: PairedScores, sample: Holdout, alpha: float) -> pd.DataFrame | None:
    """Return both Brier scores in each segment, and the first model's lead.

    ``outcome`` is ``"better"``, ``"worse"``, ``"undecided"`` or ``"too small"``. With Bonferroni's
    correction, the chance that any segment is wrongly called worse is at most ``alpha``, and
    ``gain`` less or plus ``margin`` are the one-sided bounds behind that.
    """
    if sample.segmenter is None:
        return None
    parts = dict(sorted(scores.by_segment.items()))
    tested = [k for k, part in parts.items() if part.gains[0, 1].n_units >= MIN_ROWS]
    rows: list[list[Any]] = []
    for k, part in parts.items():
        gain, margin, outcome = part.lead, np.nan, "too small"
        if k in tested:
            margin = gain.margin(alpha / len(tested))
            outcome = "undecided"
            if abs(gain.mean) > margin:
                outcome = "better" if gain.mean > 0 else "worse"
        briers = [part.scores_of(model)["brier"] for model in (0, 1)]
        rows.append([*sample.segmenter.names[k], part.n_rows, *briers, gain.mean, margin, outcome])
    columns = ["column", "value", "n_rows", "first", "second", "gain", "margin", "outcome"]
    table = pd.DataFrame(rows, columns=columns)
    table["margin"] = table["margin"].replace(np.inf, np.nan)
    return table.assign(value=pd.Series([row[1] for row in rows], dtype=object))


def _sums(
    recalibrations: list[Recalibrate],
    influences: list[AucInfluence],
    event: Event,
    thresholds: list[float | None],
    first: Holdout,
    second: Holdout,
) -> _Sums:
    """Return the comparison's sums over one part of the table, as each model met it."""
    models, labels, units, weights = (
        (first, second),
        first.labels,
        paired_units(first),
        first.weights,
    )
    probas = [rows.distribution() for rows in models]
    after = [recalibrate(rows) for recalibrate, rows in zip(recalibrations, models, strict=True)]
    saved, middle = log_losses(probas[1]) - log_losses(probas[0]), (probas[0] + probas[1]) / 2
    is_right = [proba.argmax(axis=1) == labels for proba in probas]
    by_row = {
        "accuracy": np.subtract(*is_right, dtype=float),
        "roc_auc": influences[0](first) - influences[1](second),
    }
    gains = {name: Mean.of_rows(values, units, of_rows(weights)) for name, values in by_row.items()}
    return _Sums(
        paired_scores_of(models),
        PairedScores.of([*after, *probas], labels, units, weights),
        {**gains, "log_loss": Mean.of(saved, middle, labels, units, weights)},
        [decision_sums(first, second, event, threshold) for threshold in thresholds],
    )


def _cause(scores: PairedScores, alpha: float) -> str | None:
    """Return why the better model wins, as ``HeadToHead.cause`` describes.

    ``scores`` are of the two models recalibrated, and then of the two as they are.
    """
    winner = 0 if scores.gain(2, 3).mean > 0 else 1
    loser = 1 - winner
    gap, left = scores.gain(2 + winner, 2 + loser), scores.gain(winner, loser)
    if gap.p_value >= alpha:
        return None
    still_behind = scores.gain(2 + winner, loser)  # if only the loser is recalibrated
    is_mostly_closed = still_behind.mean < _LEFT_OF_THE_GAP * gap.mean
    if min(left.p_value, still_behind.p_value) < alpha:
        return "both" if is_mostly_closed else "discrimination"
    is_mostly_closed = is_mostly_closed and left.mean < _LEFT_OF_THE_GAP * gap.mean
    return "calibration" if is_mostly_closed else "unclear"

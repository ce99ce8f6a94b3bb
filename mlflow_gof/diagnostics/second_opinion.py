"""Compare the model with its references, to tell a lack of data from a poor algorithm."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..config import Options
from ..core.model_rows import ModelRows
from ..holdout.holdout import Holdout
from ..holdout.references import SMOOTHED, TRAINED
from ..stats.sampling import stream, subsample
from ..stats.scoring import Gain, PairedScores

# A cap on cost. A gain that is worth a mention shows on far fewer rows.
_MOST_PROBABILITIES = 200_000


@dataclass(frozen=True)
class SecondOpinion:
    """A comparison of the model with a second learner that was fitted to its training rows.

    Attributes
    ----------
    gain : Gain
        How much lower the second learner's Brier score is than the model's.
    brier : float
        The model's Brier score.
    lacks : tuple
        Those of the model's columns that the second learner had to go without.
    """

    gain: Gain
    brier: float
    lacks: tuple[Any, ...] = ()


def second_opinion(rows: ModelRows) -> SecondOpinion | None:
    """Compare the second learner with the model on every row, unless there is no fair one."""
    learner = next((r for r in rows.sample.references if r.name == TRAINED), None)
    if learner is None or learner.handicap:
        return None
    scores = rows.summed(partial(_paired_scores, TRAINED))
    return SecondOpinion(scores.gain(0, 1), scores.scores_of(1)["brier"], learner.lacks)


def smoothing_gain(sample: Holdout, options: Options) -> float:
    """Return the share of the model's Brier score that the smoothed model significantly saves.

    It is 0 if no gain is shown. The smoothed model's weight cannot tell this, since beside a
    useful reference it stays at its prior mean where the two models agree.
    """
    if not any(reference.name == SMOOTHED for reference in sample.references):
        return 0.0
    most_rows = _MOST_PROBABILITIES // len(sample.classes)
    rows = subsample(np.arange(sample.n_rows), most_rows, stream(options.seed, "smoothing"))
    scores = _paired_scores(SMOOTHED, sample.take(rows))
    gain = scores.gain(0, 1)
    return gain.mean / scores.scores_of(1)["brier"] if gain.p_value < options.alpha else 0.0


def _paired_scores(name: str, rows: Holdout) -> PairedScores:
    (other,) = (reference for reference in rows.references if reference.name == name)
    probas = [np.exp(other.log_proba, dtype=float), rows.distribution()]
    return PairedScores.of(probas, rows.labels, rows.units, rows.weights)

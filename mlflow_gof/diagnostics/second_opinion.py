"""Compare the model with a second learner, to tell a lack of data from a poor algorithm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.model_rows import ModelRows
from ..holdout.holdout import Holdout
from ..holdout.references import TRAINED
from ..stats.scoring import Gain, PairedScores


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
    """Compare the second learner with the model on every row, or return None if there is none."""
    learner = next((r for r in rows.sample.references if r.name == TRAINED), None)
    if learner is None:
        return None
    scores = rows.summed(_paired_scores)
    return SecondOpinion(scores.gain(0, 1), scores.scores_of(1)["brier"], learner.lacks)


def _paired_scores(rows: Holdout) -> PairedScores:
    (learner,) = (reference for reference in rows.references if reference.name == TRAINED)
    probas = [np.exp(learner.log_proba, dtype=float), rows.distribution()]
    return PairedScores.of(probas, rows.labels, rows.units, rows.weights)

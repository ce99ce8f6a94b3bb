"""More data, or another algorithm? A second learner on the same training rows can tell."""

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
    """How much lower the second learner's Brier score is than the model's, which is ``brier``."""

    gain: Gain
    brier: float
    lacks: tuple[Any, ...] = ()  # of the model's columns


def second_opinion(rows: ModelRows) -> SecondOpinion | None:
    """Compare the two on every row, if a learner was fitted to the training rows."""
    learner = next((r for r in rows.sample.references if r.name == TRAINED), None)
    if learner is None:
        return None
    scores = rows.summed(_paired_scores)
    return SecondOpinion(scores.gain(0, 1), scores.scores_of(1)["brier"], learner.lacks)


def _paired_scores(rows: Holdout) -> PairedScores:
    (learner,) = (reference for reference in rows.references if reference.name == TRAINED)
    probas = [np.exp(learner.log_proba, dtype=float), rows.distribution()]
    return PairedScores.of(probas, rows.labels, rows.units, rows.weights)

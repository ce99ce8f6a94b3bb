"""The one way from a table's cases and a model's prediction to the holdout that is tested."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..config import Options
from ..distinguishers.residual.correction import Correction
from ..distinguishers.residual.learner import fit_correction
from ..holdout.building import build_holdout, with_times
from ..holdout.cases import Cases
from ..holdout.holdout import Holdout
from ..holdout.prediction import Common, Prediction
from .fitting import run_fits


def prepare(
    cases: Cases, prediction: Prediction, options: Options, common: Common | None = None
) -> Holdout:
    """Models that are compared have ``common``, and ``cases`` that went through ``with_times``."""
    if common is None:
        common = Common.of([prediction])
        cases = with_times(cases, [prediction], common, options)
    return build_holdout(cases, prediction, options, common, _learn)


def _learn(rows: Holdout, rng: np.random.Generator) -> Correction:
    return run_fits([partial(fit_correction, rows, rng)], True, 1)[0]

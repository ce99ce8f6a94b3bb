"""The one way from a table's cases and a model's prediction to the holdout that is tested."""

from __future__ import annotations

from functools import partial
from typing import Any

from ..config import Options
from ..distinguishers.residual.learner import fit_correction
from ..holdout.building import build_holdout, with_times
from ..holdout.cases import Cases
from ..holdout.holdout import Holdout
from ..holdout.leakage.together import determining_columns
from ..holdout.prediction import Common, Prediction
from ..stats.sampling import stream
from .fitting import run_fits


def prepare(
    cases: Cases, prediction: Prediction, options: Options, common: Common | None = None
) -> Holdout:
    """Models that are compared have ``common``, and ``cases`` that went through ``with_times``."""
    if common is None:
        common = Common.of([prediction])
        cases = with_times(cases, [prediction], common, options)
    holdout = build_holdout(cases, prediction, options, common, ())
    model = prediction.inputs

    def is_taken(name: Any) -> bool:
        return model is not None and model.names is None and model.reacts_to(name)

    rng = stream(options.seed, "leaks")
    (leaks,) = run_fits(
        [partial(determining_columns, holdout, is_taken, fit_correction, rng)], True, 1
    )
    return build_holdout(cases, prediction, options, common, leaks) if leaks else holdout

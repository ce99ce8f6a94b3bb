"""The one way from a table's cases and a model's prediction to the holdout that is tested."""

from __future__ import annotations

from ..config import Options
from ..distinguishers.residual.learner import fit_correction
from ..holdout.building import build_holdout, with_times
from ..holdout.cases import Cases
from ..holdout.holdout import Holdout
from ..holdout.prediction import Common, Prediction
from .fitting import one_blas_thread


@one_blas_thread()
def prepare(
    cases: Cases, prediction: Prediction, options: Options, common: Common | None = None
) -> Holdout:
    """Models that are compared have ``common``, and ``cases`` that went through ``with_times``."""
    if common is None:
        common = Common.of([prediction])
        cases = with_times(cases, [prediction], common, options)
    return build_holdout(cases, prediction, options, common, fit_correction)

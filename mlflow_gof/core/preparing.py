"""The one way from a table's cases and some models to the holdouts that are tested.

``gof_test``, the evaluator and every job, in memory or on Spark, come through ``prepare_models``.
They differ only in their ``Predictor``, which may run a logged model, read a column or hold an
array. Whatever every holdout must carry is therefore added here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from ..config import Options
from ..distinguishers.residual.learner import fit_correction
from ..errors import GofError
from ..holdout.building import build_holdout, with_times
from ..holdout.cases import Cases
from ..holdout.holdout import Holdout
from ..holdout.prediction import Common, Prediction
from ..holdout.violations import Violation
from .fitting import one_blas_thread


def _no_lineage(prediction: Prediction) -> Iterable[Violation]:
    return ()


@dataclass(frozen=True)
class Predictor:
    """How to get one model's prediction for a table, and to tell if it was trained on its rows."""

    predict: Callable[[Cases], Prediction]
    check_lineage: Callable[[Prediction], Iterable[Violation]] = _no_lineage


@dataclass(frozen=True)
class Prepared:
    """One model on the rows in memory."""

    predictor: Predictor
    prediction: Prediction
    holdout: Holdout

    def without_rerun(self) -> Predictor:
        """Return a predictor that gives this prediction again, and does not run the model."""
        return replace(self.predictor, predict=lambda cases: self.prediction)


def prepare_models(
    cases: Cases, predictors: Sequence[Predictor], options: Options, *, are_compared: bool = False
) -> list[Prepared | GofError]:
    """Run each model, and build its holdout on the rows, classes and periods that all share.

    If the models ``are_compared``, one that cannot be tested has its error in its place, and only
    a fault in the data is raised. Otherwise every error is raised.
    """
    tolerated = (GofError,) if are_compared else ()
    outcomes: dict[int, Prepared | GofError] = {}
    predictions: dict[int, Prediction] = {}
    for k, predictor in enumerate(predictors):
        try:
            predictions[k] = predictor.predict(cases)
        except tolerated as error:
            outcomes[k] = error

    with one_blas_thread():
        common = Common.of(list(predictions.values()))
        cases = with_times(cases, list(predictions.values()), common, options)
        # For a single model, build_holdout first looks for a misread output as the cause.
        if are_compared and predictions and not options.drop_bad_labels:
            cases.require_among(common.classes)
        for k, prediction in predictions.items():
            try:
                holdout = build_holdout(cases, prediction, options, common, fit_correction)
                holdout = holdout.with_warnings(predictors[k].check_lineage(prediction))
                outcomes[k] = Prepared(predictors[k], prediction, holdout)
            except tolerated as error:
                outcomes[k] = error
    return [outcomes[k] for k in range(len(predictors))]


def prepare(cases: Cases, prediction: Prediction, options: Options) -> Holdout:
    """Return the holdout of a single prediction that is already at hand."""
    (prepared,) = prepare_models(cases, [Predictor(lambda cases: prediction)], options)
    assert isinstance(prepared, Prepared)
    return prepared.holdout

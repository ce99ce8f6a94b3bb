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
from ..holdout.training_rows import TrainingRows, overlap_violations
from ..holdout.violations import Violation
from .fitting import one_blas_thread
from .referencing import OtherModel, SecondLearners, with_other_models


def _no_lineage(prediction: Prediction) -> Iterable[Violation]:
    return ()


@dataclass(frozen=True)
class Predictor:
    """How to get one model's prediction for a table, and to tell if it was trained on its rows."""

    predict: Callable[[Cases], Prediction]
    check_lineage: Callable[[Prediction], Iterable[Violation]] = _no_lineage
    name: str | None = None  # of a model that may be a reference for the others

    def as_reference(self, cases: Cases) -> OtherModel:
        """Run the model, and return its prediction or its error as a possible reference.

        The error is not raised, since no test fails for want of a reference.
        """
        assert self.name is not None
        try:
            prediction = self.predict(cases)
        except GofError as error:
            return OtherModel(self.name, error)
        return OtherModel(self.name, prediction, tuple(self.check_lineage(prediction)))


@dataclass(frozen=True)
class GivenReferences:
    """What the options ``references`` and ``training_data`` hold, once they have been read."""

    named: list[OtherModel] | None = None  # None stands for the job's other models
    training: TrainingRows | None = None


NO_REFERENCES = GivenReferences()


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
    cases: Cases,
    predictors: Sequence[Predictor],
    options: Options,
    given: GivenReferences = NO_REFERENCES,
    *,
    are_compared: bool = False,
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
        models = {}
        for k, prediction in predictions.items():
            lineage = tuple(predictors[k].check_lineage(prediction))
            models[k] = OtherModel(predictors[k].name or "", prediction, lineage)
        overlap, learners = None, None
        if given.training is not None and predictions:
            overlap = given.training.overlap_with(cases, common.classes)
            is_shared = None if overlap is None else overlap.in_training
            learners = SecondLearners(given.training, is_shared, options)
        for k, prediction in predictions.items():
            try:
                holdout = build_holdout(cases, prediction, options, common, fit_correction)
                seen_in_training = models[k].lineage or overlap_violations(overlap, cases, holdout)
                holdout = replace(holdout, is_of_logged_model=bool(models[k].name))
                holdout = holdout.with_warnings(seen_in_training)
                of_job = [other for j, other in models.items() if j != k and other.name]
                holdout = _with_references(holdout, prediction, given, of_job, learners, options)
                outcomes[k] = Prepared(predictors[k], prediction, holdout)
            except tolerated as error:
                outcomes[k] = error
    return [outcomes[k] for k in range(len(predictors))]


def _with_references(
    holdout: Holdout,
    prediction: Prediction,
    given: GivenReferences,
    of_job: list[OtherModel],
    learners: SecondLearners | None,
    options: Options,
) -> Holdout:
    """Add the second learner and the named references, or else the job's other models."""
    if holdout.proba is None or prediction.reading.is_partial:
        if not given.named and learners is None:
            return holdout
        return holdout.with_warnings(
            ["No reference was used, since the model gives no probability for every class."]
        )
    if learners is not None:
        holdout = learners.added_to(holdout, prediction)
    others = of_job if given.named is None else given.named
    return with_other_models(holdout, others, given.named is not None, options)


def prepare(
    cases: Cases, prediction: Prediction, options: Options, given: GivenReferences = NO_REFERENCES
) -> Holdout:
    """Return the holdout of a single prediction that is already at hand."""
    (prepared,) = prepare_models(cases, [Predictor(lambda cases: prediction)], options, given)
    assert isinstance(prepared, Prepared)
    return prepared.holdout

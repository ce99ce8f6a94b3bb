"""The one way from a table's cases and some models to the holdouts that are tested.

``gof_test``, the evaluator and every job, in memory or on Spark, come through ``prepare_models``.
They differ only in their ``Predictor``, which may run a logged model, read a column or hold an
array. Whatever every holdout must carry is therefore added here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..config import Options
from ..errors import GofError
from ..holdout.building import build_holdout, with_inputs_as_features, with_times
from ..holdout.cases import Cases
from ..holdout.holdout import Holdout
from ..holdout.prediction import Common, Prediction
from ..holdout.training_rows import TrainingRows, overlap_violations
from ..holdout.untested import dead_input_violations
from ..holdout.violations import DEPENDENT_ROWS, HAS_SEEN, Violation
from .fitting import one_blas_thread
from .referencing import OtherModel, with_other_models
from .second_learners import SecondLearners
from .seen_labels import with_signs_of_seen_labels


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
        is_refitted = cases.folds is not None and prediction.inputs is not None
        lineage = () if is_refitted else tuple(self.check_lineage(prediction))
        return OtherModel(self.name, prediction, lineage, is_refitted)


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
    are_new: bool = False,
) -> list[Prepared | GofError]:
    """Run each model, and build its holdout on the rows, classes and periods that all share.

    If the models ``are_compared``, one that cannot be tested has its error in its place, and only
    a fault in the data is raised. Otherwise every error is raised. Rows that ``are_new``, as a
    monitor's are, are not searched for signs that the model has seen them.
    """
    tolerated = (GofError,) if are_compared else ()
    outcomes: dict[int, Prepared | GofError] = {}
    predictions: dict[int, Prediction] = {}
    for k, predictor in enumerate(predictors):
        try:
            predictions[k] = predictor.predict(cases)
        except tolerated as error:
            outcomes[k] = error

    whole = cases
    if cases.folds is not None:
        cases = cases.take(np.flatnonzero(cases.folds.codes >= 0))
    with one_blas_thread():
        common = Common.of(list(predictions.values()))
        common.require_shared_rows(list(predictions.values()))
        cases = with_times(cases, list(predictions.values()), common, options)
        # For a single model, build_holdout first looks for a misread output as the cause.
        if are_compared and predictions and not options.drop_bad_labels:
            cases.require_among(common.classes)
        overlap, learners = None, None
        if given.training is not None and predictions:
            overlap = given.training.overlap_with(cases, common.classes)
            is_shared = None if overlap is None else overlap.in_training
            learners = SecondLearners(given.training, is_shared, options)
        elif cases.folds is not None:
            learners = SecondLearners(TrainingRows(whole), None, options)

        holdouts: dict[int, Holdout] = {}
        models: dict[int, OtherModel] = {}
        for k, prediction in predictions.items():
            is_refitted = cases.folds is not None and prediction.inputs is not None
            lineage = () if is_refitted else tuple(predictors[k].check_lineage(prediction))
            try:
                holdout = build_holdout(cases, prediction, options, common)
            except tolerated as error:
                outcomes[k] = error
                continue
            is_logged = bool(predictors[k].name) and not is_refitted
            holdout = replace(holdout, is_of_logged_model=is_logged)
            if not are_new:  # a monitor knows which columns used to vary
                holdout = holdout.with_warnings(dead_input_violations(cases, prediction, options))
            if known := lineage or tuple(overlap_violations(overlap, cases, holdout)):
                holdout = holdout.with_warnings(known)
            # training_data clears the first model. Another may have learned from more rows.
            elif not (are_new or is_refitted or (given.training and k == 0)):
                holdout = _with_signs(holdout, prediction, cases, options)
            seen = tuple(v for v in holdout.violations if v.kind in HAS_SEEN and v not in known)
            holdouts[k] = holdout
            models[k] = OtherModel(predictors[k].name or "", prediction, lineage or seen, True)
        for k, holdout in holdouts.items():
            of_job = [other for j, other in models.items() if j != k and other.name]
            try:
                holdout = _with_references(
                    holdout, predictions[k], given, of_job, learners, options
                )
                outcomes[k] = Prepared(predictors[k], predictions[k], holdout)
            except tolerated as error:
                outcomes[k] = error
    return [outcomes[k] for k in range(len(predictors))]


def _with_signs(
    holdout: Holdout, prediction: Prediction, cases: Cases, options: Options
) -> Holdout:
    """Look for signs of seen labels, on the model's own inputs if they are known."""
    if prediction.reading.is_partial or options.gives_labels:
        return holdout
    on_inputs = with_inputs_as_features(holdout, prediction, cases)
    for violation in holdout.violations:  # copies of a row would hide the balance
        if violation.kind == DEPENDENT_ROWS and violation.retest is not None:
            on_inputs = violation.retest(on_inputs)
    is_run = prediction.inputs is not None
    return with_signs_of_seen_labels(holdout, on_inputs, is_run, options.seed)


def _with_references(
    holdout: Holdout,
    prediction: Prediction,
    given: GivenReferences,
    of_job: list[OtherModel],
    learners: SecondLearners | None,
    options: Options,
) -> Holdout:
    """Add the second learner and the named references, or else the job's other models."""
    if not options.wants_references:
        return replace(holdout, may_smooth=False)
    if holdout.proba is None or prediction.reading.is_partial:
        if not given.named and given.training is None:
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

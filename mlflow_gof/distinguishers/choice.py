"""Turn the ``distinguisher`` option into a procedure."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..config import DISTINGUISHERS
from ..errors import GofError, examples
from ..features.encoding import Features
from ..holdout.holdout import Holdout
from .per_class import FACTORIES, clone_of, fit_per_class, selects_columns
from .protocol import Distinguisher, Procedure, Scored, Scorer
from .residual.learner import fit_residual, training_row_limit


def choose_procedure(distinguisher: Any, holdout: Holdout) -> Procedure:
    """Return the procedure for a name, a ``Distinguisher`` or a scikit-learn estimator."""
    if is_residual(distinguisher, holdout):
        limit = training_row_limit(len(holdout.classes), holdout.features)
        fit = partial(_fit_reordered, fit_residual)
        return Procedure(fit, thread_safe=True, max_training_rows=limit)
    if isinstance(distinguisher, str):
        factory = FACTORIES["lightgbm" if distinguisher == "auto" else distinguisher]
        fit = partial(_fit_reordered, partial(fit_per_class, factory))
        return Procedure(fit, thread_safe=distinguisher != "lasso")
    if isinstance(distinguisher, type):
        name = distinguisher.__name__
        raise GofError(f"distinguisher is the class {name}. Pass an instance: {name}().")
    if isinstance(distinguisher, Distinguisher):
        return Procedure(partial(_fit_users, distinguisher))
    if all(hasattr(distinguisher, method) for method in ("fit", "predict", "get_params")):
        factory = partial(clone_of, distinguisher)
        return Procedure(
            partial(fit_per_class, factory, original_input=selects_columns(distinguisher))
        )
    raise GofError(
        f"Cannot use a {type(distinguisher).__name__} as the distinguisher. Pass one of "
        f"{examples(DISTINGUISHERS)}, a scikit-learn classifier or regressor, or an object with "
        "fit(X, y, y_synthetic, proba, rng) and score_labels(X, proba)."
    )


def is_residual(distinguisher: Any, holdout: Holdout) -> bool:
    """Return whether the option selects the learner that corrects the model's probabilities."""
    return isinstance(distinguisher, str) and distinguisher == "auto" and holdout.proba is not None


@dataclass(frozen=True)
class _Reordered:
    """A scorer that was fitted with the classes in ``order``. Its callers keep their order."""

    scorer: Scorer
    order: np.ndarray

    def __call__(
        self, features: Features, proba: np.ndarray | None, references: Sequence[np.ndarray] = ()
    ) -> Scored:
        proba = None if proba is None else proba.take(self.order, axis=1)
        scored = self.scorer(features, proba, [logs.take(self.order, 1) for logs in references])
        back, ratio, recalibrated = np.argsort(self.order), scored.log_ratio, scored.recalibrated
        if ratio is None or recalibrated is None:
            return Scored(scored.scores.take(back, 1))
        return Scored(
            scored.scores.take(back, 1),
            ratio.take(back, 1),
            lambda any_proba: recalibrated(any_proba.take(self.order, 1)).take(back, 1),
            scored.reference_weights,
        )


def _fit_reordered(
    fit: Callable[[Holdout, np.random.Generator], Scorer],
    rows: Holdout,
    rng: np.random.Generator,
) -> Scorer:
    """Fit a learner with the classes in a fixed order, so that their names change no number."""
    order = rows.class_order()
    return _Reordered(fit(rows.with_classes_in(order), rng), order)


@dataclass(frozen=True)
class _UsersScorer:
    """A user's fitted ``Distinguisher``, as a scorer."""

    fitted: Distinguisher

    def __call__(
        self, features: Features, proba: np.ndarray | None, references: Sequence[np.ndarray] = ()
    ) -> Scored:
        return Scored(np.asarray(self.fitted.score_labels(features.original, proba), dtype=float))


def _fit_users(template: Distinguisher, rows: Holdout, rng: np.random.Generator) -> Scorer:
    """Fit a deep copy of a user's ``Distinguisher`` to the rows."""
    fitted = deepcopy(template)
    takes_weights = "sample_weight" in inspect.signature(fitted.fit).parameters
    # A distinguisher that takes no weights may learn less, but the test stays valid.
    weights = {"sample_weight": rows.weights.rows} if rows.weights and takes_weights else {}
    fitted.fit(rows.features.original, rows.labels, rows.synthetic, rows.proba, rng, **weights)
    return _UsersScorer(fitted)

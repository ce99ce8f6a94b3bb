"""The paper's recipe: for each class, one learner that tells real rows from synthetic ones.

For class c, rows whose real label is c get the target 0, and rows whose synthetic label is c get
the target 1. The fitted probability of 1 is the score ``G[i, c]``. The source is Chen and Lei,
"Evaluating Black-Box Classifiers via Stable Adaptive Two-Sample Inference".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log, sqrt
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.validation import has_fit_parameter

from ..data.frames import take_rows
from ..errors import GofError
from ..features.encoding import Features
from ..holdout.holdout import Holdout
from ..stats.weights import of_rows
from .protocol import Scored
from .scaling import Scaler, one_hot

# With fewer real or synthetic rows than this, a class gets the constant score (synthetic + 1) /
# (real + synthetic + 2). A lower count would fit learners to noise.
_MIN_ROWS_PER_SIDE = 5

Factory = Callable[[int, int], Any]  # (rows, columns) -> an unfitted estimator


def _logistic(n_rows: int, n_columns: int) -> Any:
    return LogisticRegression(max_iter=1000)


def _lasso(n_rows: int, n_columns: int) -> Any:
    # This is the paper's rate, sqrt(log(d) / n). A pure-noise column's gradient has a standard
    # deviation of 1 / (2 sqrt(n)), so twice this penalty would keep nearly all of them at 0.
    penalty = 0.25 * sqrt(2 * log(n_columns + 1) / n_rows)
    model = LogisticRegression(C=1 / (n_rows * penalty), solver="liblinear", intercept_scaling=10)
    # scikit-learn 1.8 replaced `penalty` by `l1_ratio`.
    uses_penalty = model.get_params().get("penalty") == "l2"
    return model.set_params(**({"penalty": "l1"} if uses_penalty else {"l1_ratio": 1.0}))


def _xgboost(n_rows: int, n_columns: int) -> Any:
    from xgboost import XGBClassifier

    return XGBClassifier(n_jobs=1)


def _lightgbm(n_rows: int, n_columns: int) -> Any:
    from lightgbm import LGBMClassifier

    return LGBMClassifier(n_jobs=1, verbose=-1, deterministic=True, force_col_wise=True)


FACTORIES: dict[str, Factory] = {
    "logistic": _logistic,
    "lasso": _lasso,
    "xgboost": _xgboost,
    "lightgbm": _lightgbm,
}


class _NumericInput:
    """A map from features to standardised numbers, missing-value flags and one-hot categories."""

    def __init__(self, features: Features) -> None:
        numbers = features.numbers
        self.is_sparse = sparse.issparse(numbers)
        if self.is_sparse:
            self.scale = MaxAbsScaler().fit(numbers).transform
        else:
            self.scale = Scaler.fit(numbers)
            self.with_gaps = np.flatnonzero(np.isnan(numbers).any(axis=0))

    def __call__(self, features: Features) -> Any:
        scaled = self.scale(features.numbers)
        if self.is_sparse:
            return scaled
        flags = np.isnan(features.numbers[:, self.with_gaps])
        categories = one_hot(features.categories, features.category_sizes).toarray()
        matrix = np.hstack([scaled, flags, categories])
        return matrix if matrix.shape[1] else np.zeros((len(matrix), 1), dtype=np.float32)


def _original_input(features: Features) -> Any:
    return features.original


@dataclass(frozen=True)
class PerClassScorer:
    """The fitted learners, one for each class.

    ``prepare`` makes their input from the features. If ``adds_probability``, each gets the model's
    probability of its class instead.
    """

    prepare: Callable[[Features], Any]
    learners: list[Any]  # a fitted estimator, or a constant score, for each class
    adds_probability: bool

    def __call__(
        self, features: Features, proba: np.ndarray | None, references: Sequence[np.ndarray] = ()
    ) -> Scored:
        inputs = self.prepare(features)
        scores = np.empty((features.n_rows, len(self.learners)))
        for label, learner in enumerate(self.learners):
            matrix = _probability_feature(proba, label) if self.adds_probability else inputs
            scores[:, label] = _score(learner, matrix)
        return Scored(scores)


def fit_per_class(
    factory: Factory, rows: Holdout, rng: np.random.Generator, *, original_input: bool = False
) -> PerClassScorer:
    """Fit a learner from ``factory`` for each class, to tell its real rows from synthetic ones.

    With ``original_input``, the learners get the user's table in place of encoded numbers.
    """
    prepare = _original_input if original_input else _NumericInput(rows.features)
    inputs = prepare(rows.features)
    # With no features, the model's own probability is all that there is to learn from.
    adds_probability = rows.features.n_columns == 0 and rows.proba is not None
    learners: list[Any] = []
    for label, seed in enumerate(rng.integers(2**31, size=len(rows.classes))):
        real, synthetic = (np.flatnonzero(y == label) for y in (rows.labels, rows.synthetic))
        if min(len(real), len(synthetic)) < _MIN_ROWS_PER_SIDE:
            learners.append((len(synthetic) + 1) / (len(real) + len(synthetic) + 2))
            continue
        matrix = _probability_feature(rows.proba, label) if adds_probability else inputs
        stacked = take_rows(matrix, np.r_[real, synthetic])
        learner = _seeded(factory(*stacked.shape), int(seed))
        weights = of_rows(rows.weights, np.r_[real, synthetic])
        sides = np.repeat([0, 1], [len(real), len(synthetic)])
        learner.fit(stacked, sides, **_weights_for(learner, weights))
        learners.append(learner)
    return PerClassScorer(prepare, learners, adds_probability)


def clone_of(estimator: Any, n_rows: int, n_columns: int) -> Any:
    """Return an unfitted copy of the estimator. With ``estimator`` bound, this is a factory."""
    return clone(estimator)


def selects_columns(estimator: Any) -> bool:
    """Return whether a user's pipeline does its own encoding, and so needs the original table."""
    parts = estimator.get_params().values() if isinstance(estimator, Pipeline) else ()
    return any(isinstance(part, ColumnTransformer) for part in parts)


def _weights_for(learner: Any, weights: np.ndarray | None) -> dict[str, Any]:
    """Return the keyword that passes the weights, scaled to a mean of 1, to ``learner.fit``."""
    if weights is None:
        return {}
    name, last = learner.steps[-1] if isinstance(learner, Pipeline) else ("", learner)
    if not has_fit_parameter(last, "sample_weight"):
        raise GofError(
            f"sample_weights needs a distinguisher whose fit takes sample_weight, and that of "
            f"{type(last).__name__} does not. Choose another."
        )
    return {f"{name}__sample_weight" if name else "sample_weight": weights / weights.mean()}


def _probability_feature(proba: np.ndarray | None, label: int) -> np.ndarray:
    """Return one class's probability as a (rows, 1) feature, centred and at about unit scale."""
    assert proba is not None
    return 4.0 * (proba[:, [label]] - 0.5)


def _seeded(estimator: Any, seed: int) -> Any:
    """Set each ``random_state`` that is ``None``, nested ones too, and return the estimator."""
    unset = [
        name
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return estimator.set_params(**dict.fromkeys(unset, seed))


def _score(learner: Any, inputs: Any) -> Any:
    """Return how synthetic each row looks to a fitted estimator, or the class's constant score."""
    if isinstance(learner, float):
        return learner
    if is_regressor(learner):
        return np.ravel(learner.predict(inputs))
    if hasattr(learner, "predict_proba"):
        return learner.predict_proba(inputs)[:, 1]
    if hasattr(learner, "decision_function"):
        # Squashed, not clipped, onto the scale of the constant scores.
        margin = learner.decision_function(inputs)
        return 0.5 + 0.5 * margin / (1.0 + np.abs(margin))
    return learner.predict(inputs)

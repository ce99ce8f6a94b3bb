"""The second learner, fitted to ``training_data``, or to the other folds of ``cv``."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import take_rows
from ..distinguishers.residual.correction import SecondLearner
from ..distinguishers.residual.learner import training_row_limit
from ..distinguishers.residual.second_learner import fit_second_learner
from ..features.encoding import encode_features
from ..features.identifiers import FEWEST_TO_STORE
from ..holdout.holdout import Holdout
from ..holdout.identifiers import identifiers
from ..holdout.prediction import Prediction
from ..holdout.references import TRAINED, Reference
from ..holdout.selection import choose_features
from ..holdout.training_rows import TrainingRows
from ..holdout.violations import DEPENDENT_ROWS
from ..stats.sampling import keeping_rates, stream, subsample
from ..stats.weights import Weights
from .seen_labels import has_seen_labels


@dataclass(frozen=True)
class SecondLearners:
    """Fits a second learner to the training rows, once for each set of columns."""

    training: TrainingRows
    is_shared: np.ndarray | None  # the training cases that are in the holdout too
    options: Options
    fitted: dict[tuple[Any, ...], list[SecondLearner | None]] = field(default_factory=dict)

    def added_to(self, holdout: Holdout, prediction: Prediction) -> Holdout:
        """Return the holdout with a learner on the model's columns as one more reference."""
        table, source = self.training.cases.table, holdout.features.source
        columns: list[Any] = []
        wanted: list[Any] = []
        if isinstance(source, pd.DataFrame):
            selection = holdout.selection
            unwanted = {*selection.left_out, *selection.unused}
            present = set(table.columns if isinstance(table, pd.DataFrame) else source.columns)
            wanted = [name for name in source.columns if name not in unwanted]
            # A repaired model may ship the learner, so it keeps no identifier and no rare level.
            private = identifiers(holdout, wanted)
            wanted = [name for name in wanted if name not in private]
            columns = [name for name in wanted if name in present]
        if not holdout.features.n_columns:
            return holdout
        # Copies of a row in other folds would teach the learner that row's label.
        if holdout.cv and any(v.kind == DEPENDENT_ROWS for v in holdout.violations):
            return holdout
        if tuple(columns) not in self.fitted:
            self.fitted[tuple(columns)] = self._fit_each(holdout, columns)
        learners = self.fitted[tuple(columns)]
        if not any(learners):
            return holdout.with_warnings(
                [
                    "No second learner was fitted to the training rows, since they have too few "
                    "other rows, or none of the model's columns."
                ]
            )
        # A fold with too little to learn from keeps the model's own probabilities.
        log_proba = Reference.of(TRAINED, holdout.distribution()).log_proba
        for k, learner in enumerate(learners):
            rows = slice(None) if holdout.folds is None else np.flatnonzero(holdout.folds == k)
            if learner is not None and len(log_proba[rows]):
                table = holdout.features.take(rows).original
                log_proba[rows] = learner.log_proba(table, len(holdout.classes))
        reference = Reference(TRAINED, log_proba, tuple(columns), learners[0])
        if holdout.cv:
            lacks = self._lacking(prediction, columns)
            return holdout.with_reference(replace(reference, model=None, lacks=lacks))
        if seen := has_seen_labels(reference, holdout, self.options.seed):
            return holdout.with_warnings([f"No second learner was used, since {seen}"])
        handicap = self.training.handicap(holdout, wanted)
        reference = replace(reference, lacks=self._lacking(prediction, columns), handicap=handicap)
        if handicap:
            holdout = holdout.with_warnings(
                [f"The second learner gives no advice on algorithms, since {handicap}."]
            )
        return holdout.with_reference(reference)

    def _fit_each(self, holdout: Holdout, columns: list[Any]) -> list[SecondLearner | None]:
        """Fit a learner for each fold of ``cv``, or else one to the rows outside the holdout."""
        folds = self.training.cases.folds
        if folds is None:
            return [
                self._fit(holdout, columns, None if self.is_shared is None else ~self.is_shared)
            ]
        return [self._fit(holdout, columns, is_training) for is_training in folds.training]

    def _lacking(self, prediction: Prediction, columns: list[Any]) -> tuple[Any, ...]:
        """Return the model's columns that are not among the learner's ``columns``.

        If the model names none, they are the training rows' columns that ``features`` omits.
        """
        names, options = prediction.inputs.names if prediction.inputs else None, self.options
        if names is not None:
            return tuple(name for name in names if name not in columns)
        if options.features is None:
            return ()
        table, known = self.training.cases.table, {*options.features, *options.row_columns}
        names = list(getattr(table, "columns", range(table.shape[1])))
        return tuple(name for name in names if name not in known)

    def _fit(
        self, holdout: Holdout, columns: list[Any], is_allowed: np.ndarray | None
    ) -> SecondLearner | None:
        """Fit a learner to the training rows that are allowed, unless there is too little."""
        cases, n_classes = self.training.cases, len(holdout.classes)
        labels = self.training.class_numbers(holdout.classes)
        rng = stream(self.options.seed, "training")
        is_usable = labels >= 0
        if is_allowed is not None:
            is_usable = is_usable & is_allowed
        if cases.weights is not None:
            is_usable = is_usable & (cases.weights > 0)
        rows = np.flatnonzero(is_usable)
        is_table = isinstance(holdout.features.source, pd.DataFrame)
        if len(np.unique(labels[rows])) < 2 or (is_table and not columns):
            return None

        weights = np.ones(len(labels)) if cases.weights is None else cases.weights
        limit = training_row_limit(n_classes, holdout.features)
        rates = keeping_rates(np.bincount(labels[rows], minlength=n_classes), limit)
        if rates is None:
            rows = subsample(rows, limit, rng)
        else:
            rows = rows[rng.random(len(rows)) < rates[labels[rows]]]
            weights = weights / rates[labels]
        table = take_rows(cases.table, rows)
        if not isinstance(table, pd.DataFrame):
            table = choose_features(table, self.options, None)
        cyclic = [name for name in holdout.features.cyclic if name in columns]
        features = encode_features(
            table[columns] if is_table else table, None, cyclic, FEWEST_TO_STORE
        )
        if not features.n_columns:
            return None
        training = Holdout(features, labels[rows], None, labels[rows], holdout.classes)
        if np.ptp(weights[rows]):
            training = replace(training, weights=Weights.of(weights[rows], labels[rows], n_classes))
        return SecondLearner(columns, features.encoder, fit_second_learner(training, rng))

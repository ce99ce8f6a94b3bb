"""Which references a holdout gets: other models, and a second learner on the training rows.

The smoothed model is not added here, since it depends on the columns that each test is left with.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..config import Options
from ..data.frames import take_rows
from ..data.labels import locate
from ..distinguishers.choice import is_residual
from ..distinguishers.residual.correction import SecondLearner
from ..distinguishers.residual.learner import training_row_limit
from ..distinguishers.residual.second_learner import fit_second_learner
from ..errors import GofError, examples, summary_of
from ..features.encoding import encode_features
from ..features.identifiers import FEWEST_TO_STORE
from ..holdout.holdout import Holdout
from ..holdout.identifiers import identifiers
from ..holdout.leakage.seen_labels import sign_of_seen_labels
from ..holdout.prediction import Prediction
from ..holdout.references import TRAINED, Reference
from ..holdout.selection import choose_features
from ..holdout.training_rows import TrainingRows
from ..holdout.violations import Violation
from ..stats.sampling import keeping_rates, stream, subsample
from ..stats.weights import Weights

_logger = logging.getLogger(__name__)
# Of a job's other models, only the last few are references. More add little power, and would make
# the cost of a comparison grow with the square of the number of versions.
MOST_BY_DEFAULT = 4
# Columns that are tried on a model which does not name its inputs. Past them, it is not used.
_MOST_TRIED = 30
# A reference this close to the model on every row is the model itself.
_SAME_MODEL = 1e-9


@dataclass(frozen=True)
class OtherModel:
    """Another model's prediction for the table, or the reason why it has none."""

    name: str
    prediction: Prediction | GofError
    lineage: tuple[Violation, ...] = ()


def with_other_models(
    holdout: Holdout, others: Sequence[OtherModel], are_named: bool, options: Options
) -> Holdout:
    """Return the holdout with those of the ``others`` that are fit to be references.

    One that the user did not name must also take no column that the test may not use.
    """
    references: list[Reference] = []
    warnings = []
    for other in reversed(others):
        if not are_named and len(references) == MOST_BY_DEFAULT:
            break
        try:
            reference = _reference_of(other, holdout, are_named)
        except GofError as error:
            warnings.append(f"The reference {other.name} was not used, since {error}")
            continue
        if reference is not None:
            references.insert(0, reference)
            warnings += _gap_warnings(other, holdout) if are_named else []
    if are_named and references and not is_residual(options.distinguisher, holdout):
        warnings.append(
            'Only the exact test learned from references, since the distinguisher is not "auto".'
        )
    return replace(holdout, references=(*holdout.references, *references)).with_warnings(warnings)


def reference_proba(prediction: Prediction, holdout: Holdout) -> np.ndarray:
    """Return another model's (rows, classes) probabilities for the holdout's rows and classes.

    On a row for which it has none, the holdout's own stand in, so that the two do not disagree.
    """
    columns = locate(holdout.classes, prediction.reading.classes)
    proba = np.where(columns >= 0, prediction.proba[holdout.rows][:, columns.clip(0)], 0.0)
    totals = proba.sum(axis=1, keepdims=True)
    return np.where(totals > 0, proba / np.where(totals > 0, totals, 1), holdout.distribution())


def _reference_of(other: OtherModel, holdout: Holdout, is_named: bool) -> Reference | None:
    """Return the reference, or None if it is not wanted. Raise the reason if it is unfit."""
    prediction = other.prediction
    if isinstance(prediction, GofError):
        _logger.warning("The reference %s cannot score these rows: %s", other.name, prediction)
        raise GofError(f"it cannot score these rows: {summary_of(prediction)}.")
    if prediction.reading.is_partial:
        raise GofError("it gives only its top labels.")
    if (locate(holdout.classes, prediction.reading.classes) >= 0).sum() < 2:
        raise GofError(f"its classes ({examples(prediction.reading.classes)}) are not the model's.")
    if not prediction.is_covered[holdout.rows].any():
        raise GofError("it has a prediction for none of these rows.")
    proba = reference_proba(prediction, holdout)
    if np.abs(proba - holdout.distribution()).max() < _SAME_MODEL:
        return None
    columns = _columns_taken(prediction, holdout)
    if leaked := [name for name in columns if name in holdout.selection.leaks]:
        raise GofError(f"it takes {examples(leaked)}, which gives the label away.")
    if not is_named and not set(columns) <= set(_usable_columns(holdout)):
        return None
    if other.lineage:
        raise GofError(f"it has seen these labels. {other.lineage[0].cause}")
    reference = Reference.of(other.name, proba, columns)
    if sign := sign_of_seen_labels(reference.log_proba, holdout):
        raise GofError(f"{sign.rstrip('.')}.")
    return reference


def _gap_warnings(other: OtherModel, holdout: Holdout) -> Iterator[str]:
    assert isinstance(other.prediction, Prediction)
    if count := int((~other.prediction.is_covered[holdout.rows]).sum()):
        yield (
            f"The reference {other.name} has no prediction for {count:,} rows. They were tested "
            "without it."
        )


def _usable_columns(holdout: Holdout) -> list[Any]:
    """Return the columns that the test may use, including those that it cannot learn from."""
    return list(getattr(holdout.features.source, "columns", ()))


def _columns_taken(prediction: Prediction, holdout: Holdout) -> list[Any]:
    """Return the columns that a model may depend on. A column of predictions has none."""
    inputs = prediction.inputs
    if inputs is None:
        return []
    if inputs.names is not None:
        return list(inputs.names)
    # Only the columns that this test or one of its retests goes without are worth trying.
    selection, usable = holdout.selection, set(_usable_columns(holdout))
    to_try = [name for name in prediction.columns if name not in usable]
    to_try.sort(key=lambda name: name not in selection.leaks)
    to_try += [name for name in selection.unused if name in prediction.columns]
    ignored = {name for name in to_try[:_MOST_TRIED] if not inputs.reacts_to(name)}
    return [name for name in prediction.columns if name not in ignored]


@dataclass(frozen=True)
class SecondLearners:
    """Fits a second learner to the training rows, once for each set of columns."""

    training: TrainingRows
    is_shared: np.ndarray | None  # the training cases that are in the holdout too
    options: Options
    fitted: dict[tuple[Any, ...], SecondLearner | None] = field(default_factory=dict)

    def added_to(self, holdout: Holdout, prediction: Prediction) -> Holdout:
        """Return the holdout with a learner on the model's columns as one more reference."""
        table, source = self.training.cases.table, holdout.features.source
        columns: list[Any] = []
        if isinstance(source, pd.DataFrame):
            selection = holdout.selection
            unwanted = {*selection.left_out, *(() if selection.has_no_model else selection.unused)}
            present = set(table.columns if isinstance(table, pd.DataFrame) else source.columns)
            columns = [name for name in source.columns if name in present - unwanted]
            # A repaired model may ship the learner, so it keeps no identifier and no rare level.
            private = identifiers(holdout, columns)
            columns = [name for name in columns if name not in private]
        if not holdout.features.n_columns:
            return holdout
        if tuple(columns) not in self.fitted:
            self.fitted[tuple(columns)] = self._fit(holdout, columns)
        if (learner := self.fitted[tuple(columns)]) is None:
            return holdout.with_warnings(
                [
                    "No second learner was fitted to training_data, since it has too few other "
                    "rows, or none of the model's columns."
                ]
            )
        log_proba = learner.log_proba(holdout.features.original, len(holdout.classes))
        lacks = self._lacking(prediction, columns)
        reference = Reference(TRAINED, log_proba, tuple(columns), learner, lacks)
        return replace(holdout, references=(*holdout.references, reference))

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

    def _fit(self, holdout: Holdout, columns: list[Any]) -> SecondLearner | None:
        """Fit a learner to the training rows outside the holdout, unless there is too little."""
        cases, n_classes = self.training.cases, len(holdout.classes)
        labels = self.training.class_numbers(holdout.classes)
        rng = stream(self.options.seed, "training")
        is_usable = labels >= 0
        if self.is_shared is not None:
            is_usable = is_usable & ~self.is_shared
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

"""Which references a holdout gets of the other models, named or not.

The smoothed model is not added here, since it depends on the columns that each test is left with.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..config import Options
from ..data.labels import locate
from ..distinguishers.choice import is_residual
from ..errors import GofError, examples, summary_of
from ..holdout.holdout import Holdout
from ..holdout.leakage.blend import why_too_good
from ..holdout.prediction import Prediction
from ..holdout.references import Reference
from ..holdout.violations import Violation
from .seen_labels import has_seen_labels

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
    has_seen: tuple[Violation, ...] = ()  # these labels
    is_examined: bool = False  # for signs of that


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
            reference = _reference_of(other, holdout, are_named, options.seed)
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


def _reference_of(
    other: OtherModel, holdout: Holdout, is_named: bool, seed: int
) -> Reference | None:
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
    if outside := [name for name in columns if name in holdout.selection.outside]:
        raise GofError(
            f"it takes {examples(outside)}, and the verdict is about the model's own inputs. Name "
            "a column in include if it is known when the model predicts."
        )
    if other.has_seen:
        raise GofError(f"it has seen these labels. {other.has_seen[0].cause}")
    reference = Reference.of(other.name, proba, columns)
    if sign := why_too_good(reference.log_proba, holdout):
        if not is_named:  # it may simply be the far better model, which is no cause for a warning
            return None
        raise GofError(f"{sign}.")
    if not other.is_examined and (seen := has_seen_labels(reference, holdout, seed)):
        raise GofError(seen)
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
    to_try += [
        name for name in (*selection.unused, *selection.suspects) if name in prediction.columns
    ]
    ignored = {
        name for name in list(dict.fromkeys(to_try))[:_MOST_TRIED] if not inputs.reacts_to(name)
    }
    return [name for name in prediction.columns if name not in ignored]

"""From a model's output to a checked matrix of probabilities whose columns are known classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..config import Options
from ..errors import GofError, examples
from . import labels as label_tools
from .labels import Labels, covers, locate, plain
from .limits import check_probability_size
from .outputs import Output

_SLACK = 1e-6
_SUM_TOLERANCE = 0.01  # admits half-precision output


@dataclass(frozen=True)
class Reading:
    """What the columns of an output mean."""

    classes: list[Any]
    kind: str  # "probabilities", "logits", "labels" or "sampled"
    positive: int | None = None  # the class of a lone column, unless the model itself fixes it
    order: str = "named"  # by the model or its columns; else "given" by the user, or "guessed"

    @classmethod
    def infer(cls, output: Output, labels: Sequence[Any], options: Options) -> Reading:
        """``labels`` are the distinct labels of the holdout."""
        given = _given_classes(options)
        if options.output in ("labels", "sampled"):
            seen = [*labels, *_predicted_labels(output).present]
            distinct = {label_tools.loose(label): label for label in seen[::-1]}.values()
            classes = output.classes or given or label_tools.sorted_labels(list(distinct))
            check_probability_size(len(output.values), len(classes))
            return cls(classes, options.output)
        is_logits = options.output == "logits" and not output.are_probabilities
        kind = "logits" if is_logits else "probabilities"
        if options.output == "auto" and not output.are_probabilities:
            _refuse_hard_labels(output)
        width = output.values.shape[1]
        check_probability_size(len(output.values), width)
        named = output.classes
        if named is None and output.names is not None and width > 1:
            named = label_tools.classes_from_names(output.names, given or labels, given is not None)
        if named is not None:
            _check_count(named, width, "The model")
            if width > 1 or output.trained_on_indices:
                return cls(named, kind)
            given = named  # it is still open which of the two a lone column is for
        elif output.trained_on_indices and covers(range(max(width, 2)), given or labels):
            return cls(list(range(max(width, 2))), kind, order="guessed")
        elif given is not None:
            _check_count(given, width, "label_list (classes)")
        order = "guessed" if given is None else "given"
        if width > 1:
            return cls(given or label_tools.infer_classes(labels, width), kind, order=order)
        classes = given or _two_classes(labels, options.pos_label)
        positive = _positive_class(classes, options.pos_label, output.names)
        return (
            cls(classes, kind, 1, order)
            if positive is None
            else cls(classes, kind, positive, "given")
        )

    def probabilities(self, output: Output) -> np.ndarray:
        """Rows that sum to 1. A predicted or sampled label becomes a row with a single 1."""
        if self.kind in ("labels", "sampled"):
            return self._one_hot(_predicted_labels(output))
        values = _as_floats(output.values)
        _refuse_rows(np.isnan(values).any(axis=1), values, "contain NaN", "Fix or drop those rows.")
        if self.kind == "logits":
            values = np.clip(values, -1e300, 1e300)
            values = special.expit(values) if values.shape[1] == 1 else special.softmax(values, 1)
        _check_range(values)
        values = np.clip(values, 0.0, 1.0, order="C")
        if values.shape[1] == 1:
            return np.hstack([1 - values, values] if self.positive != 0 else [values, 1 - values])
        sums = values.sum(axis=1)
        off = np.abs(sums - 1)
        if off.max(initial=0) > _SUM_TOLERANCE:
            _refuse_rows(
                off > _rounding_tolerance(values),
                values,
                "do not sum to 1",
                "Give one probability for every class and nothing else (probability_columns "
                "picks them). For a multilabel model, test each label on its own.",
            )
        values /= sums[:, None]
        return values

    def _one_hot(self, predicted: Labels) -> np.ndarray:
        codes = predicted.encode(self.classes)
        if (codes < 0).any():
            row = int(np.argmax(codes < 0))
            label = [*predicted.distinct, None][predicted.codes[row]]
            raise GofError(
                f"The prediction in row {row} is {label!r}, "
                f"which is not among the classes {examples(self.classes)}. "
                "Pass every class in label_list, or fix the prediction."
            )
        return (codes[:, None] == np.arange(len(self.classes))).astype(float)


def _given_classes(options: Options) -> list[Any] | None:
    if options.classes is None:
        return None
    classes = [plain(label) for label in options.classes]
    if len(set(classes)) < max(len(classes), 2):
        raise GofError(
            f"label_list (classes) must name two or more classes, each once; "
            f"got {examples(classes)}."
        )
    return classes


def _predicted_labels(output: Output) -> Labels:
    if output.values.shape[1] > 1:
        raise GofError(
            f"output says that the model returns labels, but it returned {output.values.shape[1]} "
            'values per row. Remove the output option, or pick the column with predictions="...".'
        )
    predicted = Labels.read(output.values[:, 0], "predictions")
    if sum(isinstance(value, float) for value in predicted.distinct) > 20:
        raise GofError(
            f"output says that the model returns labels, but it returned "
            f"{examples(predicted.distinct, 3)}. Remove the output option to test probabilities."
        )
    return predicted


def _check_count(classes: list[Any], width: int, source: str) -> None:
    if len(classes) != max(width, 2):
        raise GofError(
            f"{source} has {len(classes)} classes ({examples(classes)}), but the probabilities "
            f"have {width} column{'s' * (width > 1)}. There must be one column per class, or a "
            "single column for two classes."
        )


def _two_classes(labels: Sequence[Any], pos_label: Any) -> list[Any]:
    if pos_label is not None and len(labels) == 1 and not covers(labels, [plain(pos_label)]):
        return label_tools.sorted_labels([*labels, plain(pos_label)])
    return label_tools.infer_classes(labels, 2)


def _positive_class(classes: list[Any], pos_label: Any, names: list[Any] | None) -> int | None:
    if pos_label is None:
        return label_tools.class_in_name(names[0], classes) if names else None
    position = int(locate([plain(pos_label)], classes)[0])
    if position < 0:
        raise GofError(f"pos_label is {pos_label!r}, but the classes are {examples(classes)}.")
    return position


def _refuse_hard_labels(output: Output) -> None:
    if output.values.shape[1] > 1:
        return
    present = pd.Series(output.values[:, 0]).dropna()
    numbers = pd.to_numeric(present, errors="coerce").astype(float).dropna()
    if len(present) and (numbers == numbers.round()).all():
        raise GofError(
            f"The predictions look like hard labels ({examples(present.unique(), 4)}), and the "
            "test needs probabilities. Log a model that has predict_proba, such as "
            "mlflow.sklearn.log_model(..., pyfunc_predict_fn='predict_proba'), or a pyfunc that "
            "returns probabilities. Or say what these are: output='labels' (always the same "
            "label), 'sampled' (drawn at random by the model) or 'probabilities'."
        )


def _as_floats(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return values.astype(float, copy=False)
    cells = pd.Series(values.ravel(), dtype=object)
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    unreadable = (numbers.isna() & cells.notna()).to_numpy().reshape(values.shape).any(axis=1)
    _refuse_rows(unreadable, values, "are not numbers", "Pass numbers such as 0.25.")
    return numbers.to_numpy().reshape(values.shape)


def _check_range(values: np.ndarray) -> None:
    fix = "If they are logits or log probabilities, set output='logits'."
    _refuse_rows((values < -_SLACK).any(axis=1), values, "are negative", fix)
    too_large = (values > 1 + _SLACK).any(axis=1)
    _refuse_rows(too_large, values, "are above 1", f"{fix} Divide percentages by 100.")


def _rounding_tolerance(values: np.ndarray) -> float:
    """How far from 1 a row can sum if the values were rounded to a few decimals."""
    for decimals in range(1, 6):
        if np.allclose(values, values.round(decimals), rtol=0, atol=1e-7):
            worst = 0.5 * values.shape[1] * 10.0**-decimals
            return float(np.clip(worst, _SUM_TOLERANCE, 0.1)) + _SLACK
    return _SUM_TOLERANCE


def _refuse_rows(is_bad: Any, values: np.ndarray, problem: str, fix: str) -> None:
    if is_bad.any():
        row = int(np.argmax(is_bad))
        raise GofError(
            f"The probabilities {problem} in {int(is_bad.sum()):,} of {len(values):,} rows. "
            f"The first is row {row}: [{examples(values[row])}]. {fix}"
        )

"""From a model's output to a checked matrix of probabilities whose columns are known classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..config import Options
from ..data.labels import UNKNOWN, Labels, covers, locate, loose, plain, sorted_labels
from ..data.limits import check_probability_size
from ..errors import GofError, examples
from . import ranked, values
from .classes import class_in_name, classes_from_names, infer_classes
from .forms import Output


@dataclass(frozen=True)
class Reading:
    """What an output means. It is settled once, and then holds for every batch."""

    classes: list[Any]
    kind: str  # "probabilities", "percentages", "logits", "labels" or "sampled"
    positive: int | None = None  # the class of a lone column, unless the model itself fixes it
    order: str = "named"  # by the model or its columns; else "given" by the user, or "guessed"
    form: str = "columns"  # or "margin"; or each score follows a "label", or a class's "number"
    is_partial: bool = False  # only the top labels' probabilities are tested

    @classmethod
    def infer(cls, output: Output, labels: Sequence[Any], options: Options) -> Reading:
        """``labels`` are the distinct labels of the holdout."""
        given = _given_classes(options)
        if options.gives_labels:
            seen = [*labels, *_predicted_labels(output).present]
            distinct = {loose(label): label for label in seen[::-1]}.values()
            classes = output.classes or given or sorted_labels(list(distinct))
            check_probability_size(len(output.values), len(classes))
            return cls(classes, options.output)
        if options.output == "auto" and not output.are_probabilities:
            _refuse_hard_labels(output, len(labels))
        check_probability_size(*output.values.shape)
        numbers = values.as_floats(output.values)
        kind = _kind(output, numbers, options)
        if _follows_labels(output, numbers / (100 if kind == "percentages" else 1), labels, kind):
            return _of_stated(output, labels, given, kind, options)
        reading = _of_columns(output, labels, given, kind, options)
        if options.output == "top_label" and len(reading.classes) > 2:
            return replace(reading, is_partial=True)
        # For a raw margin m, the predict_proba of a booster returns 1 - m and m.
        is_margin = kind == "logits" and numbers.shape[1] == 2 and not values.in_range(numbers)
        is_margin = is_margin and np.allclose(numbers.sum(axis=1), 1, atol=1e-4)
        return replace(reading, form="margin") if is_margin else reading

    def probabilities(self, output: Output, allow_gaps: bool = False) -> np.ndarray:
        """Rows that sum to 1, or NaN for a gap. A label becomes a row with a single 1."""
        if self.kind in ("labels", "sampled"):
            proba = self._one_hot(_predicted_labels(output))
            is_gap = ~proba.any(axis=1)
        else:
            scores = values.as_floats(output.values)
            is_listed = self.ranks(output) >= 0 if self.form in ("label", "number") else np.True_
            is_gap = (np.isnan(scores) & is_listed).any(axis=1) | ~np.atleast_2d(is_listed).any(1)
            proba = self._from_scores(scores, output)
        if not allow_gaps:
            fix = "Fix them, or set drop_bad_labels=True (--drop-bad-labels) to leave them out."
            values.refuse_rows(is_gap, output.values, "contain NaN", fix)
        proba[is_gap] = np.nan
        return proba

    def ranks(self, output: Output) -> np.ndarray:
        """The classes that each row lists, and -1 where its list has ended."""
        if self.form in ("label", "number"):
            stated = np.full(output.values.shape, None) if output.stated is None else output.stated
            return ranked.stated_codes(stated, self.classes, self.form == "number")
        return np.nan_to_num(values.as_floats(output.values)).argmax(axis=1)[:, None]

    def describe(self) -> str:
        guess = {"guessed": " (a guess)", "given": " (as given)", "named": ""}[self.order]
        classes = examples(self.classes, 5) + guess
        if self.kind in ("labels", "sampled"):
            return f"{'sampled' if self.kind == 'sampled' else 'hard'} labels among {classes}"
        if self.is_partial:
            return f"{self.kind} of the top labels alone, which is all that was tested{guess}"
        if self.form in ("label", "number"):
            return f"{self.kind}, each of the label beside it, among {classes}"
        if self.positive is not None:
            return f"{self.kind} of {self.classes[self.positive]!r}{guess}"
        return f"{self.kind} of {classes}"

    def _from_scores(self, scores: np.ndarray, output: Output) -> np.ndarray:
        is_stated = self.form in ("label", "number")
        if self.kind == "percentages":
            scores = scores / 100
        elif self.kind == "logits":
            scores = np.clip(scores[:, 1:] if self.form == "margin" else scores, -1e300, 1e300)
            scores = special.expit(scores) if scores.shape[1] == 1 else special.softmax(scores, 1)
        scores = values.checked(scores, self.kind)
        if is_stated:
            return values.normalised(_spread(scores, self.ranks(output), len(self.classes)))
        if scores.shape[1] == 1:
            return np.hstack([1 - scores, scores] if self.positive != 0 else [scores, 1 - scores])
        return values.normalised(scores)

    def _one_hot(self, predicted: Labels) -> np.ndarray:
        codes = predicted.encode(self.classes)
        if (codes == UNKNOWN).any():
            row = int(np.argmax(codes == UNKNOWN))
            label = [*predicted.distinct, None][predicted.codes[row]]
            raise GofError(
                f"The prediction in row {row} is {label!r}, "
                f"which is not among the classes {examples(self.classes)}. "
                "Pass every class in label_list, or fix the prediction."
            )
        return (codes[:, None] == np.arange(len(self.classes))).astype(float)


def _kind(output: Output, numbers: np.ndarray, options: Options) -> str:
    if options.output == "logits" and not (output.are_probabilities and values.in_range(numbers)):
        return "logits"
    is_percent = not output.are_probabilities and values.are_percentages(numbers, output.names)
    return "percentages" if is_percent else "probabilities"


def _follows_labels(output: Output, scores: np.ndarray, labels: Sequence[Any], kind: str) -> bool:
    if output.stated is None or scores.shape[1] > 1:
        return output.stated is not None
    own = Labels.read(output.stated[:, 0]).present
    is_label = output.stated_in is None or ranked.is_named_as_label(output.stated_in)
    names_a_class = output.names and class_in_name(output.names[0], labels) is not None
    if kind == "logits" or names_a_class or not (is_label or covers(labels, own)):
        return False
    if len(labels) > 2 and output.classes is None and len(own) > 2:
        return True
    return len(own) <= 2 and ranked.is_score_of_label(output.stated[:, 0], scores[:, 0])


def _of_stated(
    output: Output, labels: Sequence[Any], given: list[Any] | None, kind: str, options: Options
) -> Reading:
    assert output.stated is not None
    classes, are_numbers = ranked.stated_classes(output.stated, labels, given or output.classes)
    if len(classes) == 1:
        classes = _two_classes(classes, options.pos_label)
    check_probability_size(len(output.values), len(classes))
    listed = pd.notna(output.stated).sum(axis=1)
    fewest = int(listed[listed > 0].min(initial=len(classes)))
    if fewest < len(classes) and kind == "logits":
        raise GofError("Logits of only some classes give no probabilities. Return probabilities.")
    is_partial = fewest < len(classes) - 1
    if is_partial and options.output != "top_label":
        raise GofError(
            f"The model scores only its top {fewest} of {len(classes)} labels "
            f"({examples(classes)}). Set output='top_label' to test what it does state, or make "
            "it return every class. If some of those are not classes, list the rest in label_list."
        )
    order = "named" if not are_numbers or covers(range(len(classes)), classes) else "guessed"
    form = "number" if are_numbers else "label"
    return Reading(
        classes, kind, None, "given" if given and are_numbers else order, form, is_partial
    )


def _of_columns(
    output: Output, labels: Sequence[Any], given: list[Any] | None, kind: str, options: Options
) -> Reading:
    width, named = output.values.shape[1], output.classes
    indices = list(range(max(width, 2)))
    if named == indices and _are_encoded(indices, labels, given):
        named = None
    if named is None and output.names is not None and width > 1:
        named = classes_from_names(output.names, given or labels, given is not None)
    if named is not None:
        _check_count(named, width, "The model")
        if width > 1 or output.trained_on_indices:
            return Reading(named, kind)
        given = named  # it is still open which of the two a lone column is for
    elif output.trained_on_indices and covers(indices, given or labels):
        return Reading(indices, kind, order="guessed")
    elif given is not None:
        _check_count(given, width, "label_list (classes)")
    order = "guessed" if given is None else "given"
    if width > 1:
        return Reading(given or infer_classes(labels, width), kind, order=order)
    if options.output == "top_label" and output.stated is None:
        raise GofError(
            "output='top_label' needs each score's label beside it. Name both columns, as in "
            'probability_columns=["label", "score"].'
        )
    classes = given or _two_classes(labels, options.pos_label)
    positive = _positive_class(classes, options.pos_label, output.names)
    if positive is None:
        return Reading(classes, kind, 1, order)
    return Reading(classes, kind, positive, "given")


def _are_encoded(indices: list[int], labels: Sequence[Any], given: list[Any] | None) -> bool:
    """Whether a model's classes 0, 1, ... stand for other labels, as after a LabelEncoder."""
    if given is not None:
        return len(given) == len(indices) and not covers(indices, given)
    return len(labels) == len(indices) and bool((locate(labels, indices) < 0).all())


def _spread(scores: np.ndarray, ranks: np.ndarray, n_classes: int) -> np.ndarray:
    """What is left goes evenly to the classes that a row does not list. With one, that is exact."""
    rows, places = np.nonzero(ranks >= 0)
    proba, is_listed = np.zeros((len(scores), n_classes)), np.zeros((len(scores), n_classes), bool)
    np.add.at(proba, (rows, ranks[rows, places]), scores[rows, places])
    is_listed[rows, ranks[rows, places]] = True
    rest = np.maximum(1 - proba.sum(axis=1), 0) / np.maximum((~is_listed).sum(axis=1), 1)
    return np.where(is_listed, proba, rest[:, None])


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
        return sorted_labels([*labels, plain(pos_label)])
    return infer_classes(labels, 2)


def _positive_class(classes: list[Any], pos_label: Any, names: list[Any] | None) -> int | None:
    if pos_label is None:
        return class_in_name(names[0], classes) if names else None
    position = int(locate([plain(pos_label)], classes)[0])
    if position < 0:
        raise GofError(f"pos_label is {pos_label!r}, but the classes are {examples(classes)}.")
    return position


def _refuse_hard_labels(output: Output, n_labels: int) -> None:
    if output.values.shape[1] > 1:
        return
    present = pd.Series(output.values[:, 0]).dropna()
    numbers = pd.to_numeric(present, errors="coerce").astype(float).dropna()
    is_whole_percent = n_labels <= 2 < numbers.nunique() and numbers.max() > 5
    if is_whole_percent or (len(present) and str(present.iloc[0]).rstrip().endswith("%")):
        return
    if len(present) and (numbers == numbers.round()).all():
        raise GofError(
            f"The predictions look like hard labels ({examples(present.unique(), 4)}), and the "
            "test needs probabilities. Log a model that has predict_proba, such as "
            "mlflow.sklearn.log_model(..., pyfunc_predict_fn='predict_proba'), or a pyfunc that "
            "returns probabilities. Or say what these are: output='labels' (always the same "
            "label), 'sampled' (drawn at random by the model) or 'probabilities'."
        )

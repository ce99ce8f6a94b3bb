"""A model's output on a table's rows, with what it was taken to mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ..config import Options
from ..data.labels import Labels, covers, locate, plain
from ..data.limits import MIN_ROWS
from ..errors import GofError, examples
from ..outputs.alternatives import far_better_by
from ..outputs.inference import infer_reading
from ..outputs.lists import Lists
from ..outputs.output import Output
from ..outputs.reading import Reading
from .selection import ModelInputs


@dataclass(frozen=True)
class Prediction:
    """A model's output, how it was read, and the probabilities that this reading gives."""

    output: Output
    reading: Reading
    proba: np.ndarray  # NaN on a row with no prediction; if the reading is partial, by rank
    options: Options  # that it was read with
    columns: list[Any] = field(default_factory=list)  # that the model got, or that held it
    inputs: ModelInputs | None = None  # None if there is no model

    @classmethod
    def of(cls, output: Output, labels: Labels, options: Options, **known: Any) -> Prediction:
        """Read the output as probabilities.

        ``known`` holds any other fields. The reading is inferred unless it is among them.
        """
        reading = known.pop("reading", None)
        if reading is None:
            reading, output = _choose_reading(output, labels, options)
        proba = reading.probabilities(output, options.drop_bad_labels)
        return cls(output, reading, proba, options, **known)

    @property
    def is_covered(self) -> np.ndarray:
        """Return the (rows,) mask of the rows that have a prediction."""
        return ~np.isnan(self.proba[:, 0])

    @cached_property
    def lists(self) -> Lists:
        """Return each row's top labels, for a model that lists them."""
        return self.reading.lists(self.output)

    @cached_property
    def held(self) -> float | None:
        """Return the mean probability on the labels, if the rest went to other tokens."""
        by_row = self.reading.held(self.output)
        if by_row is None or not self.is_covered.any():
            return None
        mean = float(by_row[self.is_covered].mean())
        return mean if self.reading.form == "token" or abs(mean - 1) > 0.005 else None


def as_reference(read: Callable[[Options], Prediction], options: Options) -> Prediction:
    """Read another model's output, which may have gaps, and need not be of the tested one's kind.

    It is read as logits only if ``output`` says so and it cannot be probabilities.
    """
    options = replace(options, drop_bad_labels=True)
    if options.output in ("logits", "logprobs"):
        with suppress(GofError):
            return read(replace(options, output="probabilities"))
    return read(options)


def _choose_reading(output: Output, labels: Labels, options: Options) -> tuple[Reading, Output]:
    """Infer the reading, and return it with the output, which may have gained a warning.

    An ordered categorical states its order, but scikit-learn sorts its levels all the same. So the
    sorted order is taken if it fits the labels far better.
    """
    typed = infer_reading(output, labels, options)
    if typed.order != "typed" or typed.is_partial:
        return typed, output
    try:
        as_sorted = infer_reading(output, replace(labels, order=None), options)
    except GofError:  # only the levels name every class
        return typed, output
    proba, columns = typed.probabilities(output, True), locate(typed.classes, as_sorted.classes)
    if (columns < 0).any() or not far_better_by(
        proba[:, columns], proba, labels.encode(typed.classes)
    ):
        return typed, output
    warning = (
        f"The labels are ordered {examples(typed.classes)}, but the predictions were read in "
        "sorted order, as scikit-learn gives them, which fits far better. Pass label_list "
        "(classes= in gof_test) to settle it."
    )
    return as_sorted, replace(output, warnings=(*output.warnings, warning))


@dataclass(frozen=True)
class Common:
    """The classes and rows shared by models that are tested on the same table."""

    classes: list[Any]  # a model that lacks one gives it probability 0
    is_covered: np.ndarray  # rows for which they all have a prediction

    @classmethod
    def of(cls, predictions: Sequence[Prediction]) -> Common:
        """Collect every model's classes in order of appearance, and the rows that all predict."""
        classes: list[Any] = []
        for prediction in predictions:
            model_classes = with_new_classes(prediction.reading, prediction.options)
            is_new = locate(model_classes, classes) < 0
            classes += compress(model_classes, is_new)
        return cls(classes, np.all([prediction.is_covered for prediction in predictions], axis=0))

    def require_shared_rows(self, predictions: Sequence[Prediction]) -> None:
        """Raise an error if each model predicts rows enough, but they are not the same rows."""
        if len(predictions) < 2 or (n_shared := int(self.is_covered.sum())) >= MIN_ROWS:
            return
        if min(prediction.is_covered.sum() for prediction in predictions) >= MIN_ROWS:
            which = f"Only {n_shared} rows have" if n_shared else "No row has"
            raise GofError(
                f"{which} a score from every model, as when traffic is split between them, and "
                "models are compared on the same rows. Score the same rows with each, or check "
                "each alone on its own rows."
            )


def with_new_classes(reading: Reading, options: Options) -> list[Any]:
    """Return the model's classes, and after them any others in ``label_list``."""
    listed = [plain(label) for label in options.classes or ()]
    if reading.is_partial or not covers(listed, reading.classes):
        return reading.classes
    is_new = locate(listed, reading.classes) < 0
    return [*reading.classes, *compress(listed, is_new)]

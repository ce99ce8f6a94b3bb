"""A model's output on a table's rows, with what it was taken to mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..config import Options
from ..data.labels import Labels, locate
from ..outputs.forms import Output
from ..outputs.reading import Reading
from .selection import ModelInputs


@dataclass(frozen=True)
class Prediction:
    output: Output
    reading: Reading
    proba: np.ndarray  # NaN on a row with no prediction
    options: Options  # that it was read with
    columns: list[Any] = field(default_factory=list)  # that the model got, or that held it
    inputs: ModelInputs | None = None  # None if there is no model

    @classmethod
    def of(cls, output: Output, labels: Labels, options: Options, **known: Any) -> Prediction:
        reading = known.pop("reading", None) or Reading.infer(output, labels.present, options)
        proba = reading.probabilities(output, options.drop_bad_labels)
        return cls(output, reading, proba, options, **known)

    @property
    def is_covered(self) -> np.ndarray:
        return ~np.isnan(self.proba[:, 0])


@dataclass(frozen=True)
class Common:
    """What the models that meet the same rows have in common."""

    classes: list[Any]  # a model that lacks one gives it probability 0
    is_covered: np.ndarray  # rows for which they all have a prediction

    @classmethod
    def of(cls, predictions: Sequence[Prediction]) -> Common:
        classes: list[Any] = []
        for own in (prediction.reading.classes for prediction in predictions):
            classes += [label for label, k in zip(own, locate(own, classes), strict=True) if k < 0]
        return cls(classes, np.all([prediction.is_covered for prediction in predictions], axis=0))

"""What a result says of where the model is wrong."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...config import json_value
from ..rates import Rate


@dataclass(frozen=True)
class Finding:
    """One confirmed way in which the model is wrong.

    Attributes
    ----------
    rule : str
        The finding as a sentence.
    features : list
        The columns that it names.
    kind : str
        ``"subgroup"``, ``"class"`` (a class's rate on all rows) or ``"confidence"``.
    condition : str
        The start of the sentence, such as ``"age > 61"``.
    label : object
        The class that it is about; ``None`` for the model's first choice on each row.
    n_rows, n_confirming_rows : int
        Rows that meet the condition, and those of them that played no part in choosing it.
    predicted, observed, interval
        The model's rate and the data's, with a 95% interval, on the confirming rows.
    p_value : float
        Corrected for the number of rules tried.
    """

    rule: str
    features: list[Any]
    kind: str
    condition: str
    label: Any
    n_rows: int
    n_confirming_rows: int
    predicted: float
    observed: float
    interval: tuple[float, float]
    p_value: float

    def __str__(self) -> str:
        return self.rule

    def to_dict(self) -> dict[str, Any]:
        return {name: json_value(value) for name, value in vars(self).items()}


@dataclass(frozen=True)
class Explanation:
    findings: list[Finding]
    reliability: list[Rate]
    subject: str  # the event whose reliability is shown
    n_rows: int
    drivers: tuple[tuple[Any, ...], ...] = ()  # columns and pairs, if no finding names any


@dataclass(frozen=True)
class Omission:
    """A rejection that rests on columns which the model does not take."""

    columns: list[Any]  # those that stand out, if any do
    own_delta_min: float  # on the model's own inputs
    has_no_model: bool = False  # so that its own inputs are taken to be none

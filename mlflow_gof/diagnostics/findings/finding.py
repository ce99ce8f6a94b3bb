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
    predicted, observed : float
        The model's rate and the data's. For a subgroup they are those of the confirming rows.
    interval : tuple of float
        A 95% interval for the data's rate.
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
        """Return the attributes as JSON values."""
        return {name: json_value(value) for name, value in vars(self).items()}


@dataclass(frozen=True)
class Explanation:
    """Where the model is wrong: its findings and its reliability curve.

    Attributes
    ----------
    findings : list of Finding
        The confirmed findings, the strongest first.
    reliability : list of Rate
        The predicted and observed rates in quantile bins of the model's probability.
    subject : str
        The event whose reliability is shown.
    n_rows : int
        Rows from which the findings and the curve come.
    drivers : tuple of tuple
        The columns, and pairs of columns, on which the correction's gain depends. They are sought
        only if no finding names a column.
    """

    findings: list[Finding]
    reliability: list[Rate]
    subject: str
    n_rows: int
    drivers: tuple[tuple[Any, ...], ...] = ()

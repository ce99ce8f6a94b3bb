"""What a result records of a table in time order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Periods:
    """The periods in which a table's rows were tested.

    Attributes
    ----------
    column : object
        The column that holds the time, or ``None`` for an array or the order of the rows.
    unit : str
        What ``count`` counts, such as ``"days"``, ``"weeks"`` or ``"periods"``.
    count : int
        The number of distinct dates or, if the unit is ``"periods"``, of periods.
    is_found : bool
        Whether the time was found in the data, and not named by the user.
    """

    column: Any
    unit: str
    count: int
    is_found: bool

    def __str__(self) -> str:
        return f"{self.count:,} {self.unit[: -1 if self.count == 1 else None]}"

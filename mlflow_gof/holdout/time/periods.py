"""What a result records of a table in time order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Periods:
    column: Any  # None for an array, or for the table's own order
    unit: str  # such as "days"
    count: int
    is_found: bool  # and not named by the user

    def __str__(self) -> str:
        return f"{self.count:,} {self.unit[: -1 if self.count == 1 else None]}"

"""Whether two tables share rows, from a few numbers that hold none of them.

A bottom-k sketch (Cohen and Kaplan, 2007) keeps the smallest hashes of a table's rows. Up to the
largest one that it kept, it lists every row. So among another table's rows with a hash under that,
the share that it lists estimates the share of all those rows that the two have in common.
"""

from __future__ import annotations

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

# Hashes in memory. A table can be compared with one that is a few hundred times smaller.
_HELD = 4096
_FEWEST_MATCHES = 3  # fewer could be a coincidence
_BEYOND_CHANCE = 3  # times the share that rows with few distinct values would match by chance


@dataclass(frozen=True, eq=False)
class RowSketch:
    """The smallest hashes of a table's rows. The sketches of a table's parts add up."""

    n_rows: int
    lowest: np.ndarray  # 32-bit hashes in order, with repeats
    repeating: float  # at most about this share of the rows repeat an earlier one

    @classmethod
    def of(cls, hashes: np.ndarray) -> RowSketch:
        """Build the sketch from a 64-bit hash of each row."""
        return cls._of(len(hashes), (hashes >> np.uint64(32)).astype("<u4"))

    @classmethod
    def _of(cls, n_rows: int, hashes: np.ndarray) -> RowSketch:
        lowest = np.sort(hashes)[:_HELD]
        return cls(n_rows, lowest, (len(lowest) - len(np.unique(lowest)) + 1) / max(len(lowest), 1))

    def __add__(self, other: RowSketch) -> RowSketch:
        return self._of(self.n_rows + other.n_rows, np.r_[self.lowest, other.lowest])

    def to_dict(self, count: int) -> dict[str, Any]:
        """Return the sketch as JSON values, with only its ``count`` smallest hashes."""
        lowest = base64.b64encode(self.lowest[:count].tobytes()).decode()
        return {"n_rows": self.n_rows, "lowest": lowest, "repeating": round(self.repeating, 6)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> RowSketch:
        lowest = np.frombuffer(base64.b64decode(stored["lowest"]), "<u4")
        return cls(stored["n_rows"], lowest, stored["repeating"])

    def share_in(self, other: RowSketch) -> float:
        """Return the share of these rows that are in ``other`` too, or 0 if it could be chance."""
        is_whole = len(other.lowest) == other.n_rows
        in_range = self.lowest if is_whole else self.lowest[self.lowest <= other.lowest[-1]]
        matches = int(np.isin(in_range, other.lowest).sum())
        # A row has twice as many others to match as it has earlier ones, on average.
        chance = 2 * min(other.repeating, self.repeating * max(other.n_rows / self.n_rows, 1))
        is_clear = matches >= _FEWEST_MATCHES and matches > _BEYOND_CHANCE * chance * len(in_range)
        return matches / len(in_range) if is_clear else 0.0

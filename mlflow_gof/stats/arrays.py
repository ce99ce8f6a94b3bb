"""Small tools for arrays with a row per case."""

from __future__ import annotations

import numpy as np


def pick(matrix: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return each row's entry for its label: (rows, classes) and (rows,) give (rows,)."""
    return matrix[np.arange(len(labels)), labels]


def blocks(n_rows: int, width: int, cells: int = 1_000_000) -> list[slice]:
    """Return slices of rows with about ``cells`` entries each, to keep temporary arrays small."""
    step = max(1, cells // max(1, width))
    return [slice(start, start + step) for start in range(0, n_rows, step)]

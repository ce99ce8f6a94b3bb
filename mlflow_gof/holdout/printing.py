"""``str`` of a cell, several times faster for a short vector of floats, such as probabilities.

Stored digests hash what NumPy prints for such a cell, so the text must be exactly NumPy's. Whatever
is unusual is left to NumPy itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np

_NUMPY_DEFAULTS = {
    "precision": 8,
    "threshold": 1000,
    "linewidth": 75,
    "suppress": False,
    "sign": "-",
    "floatmode": "maxprec",
    "formatter": None,
    "legacy": False,
}


def as_printed(cell: Any) -> str:
    """
    >>> as_printed(np.array([0.25, -1.5])), as_printed(np.array([0.25, 1e-5]))
    ('[ 0.25 -1.5 ]', '[2.5e-01 1.0e-05]')
    """
    if type(cell) is not np.ndarray or cell.dtype != np.float64 or cell.ndim != 1:
        return str(cell)
    if len(cell) > 1000 or not _NUMPY_DEFAULTS.items() <= np.get_printoptions().items():
        return str(cell)
    values = cell.tolist()
    sizes = [abs(value) for value in values if value]
    # Within this range, every exponent has two digits, and a float holds all eight decimals.
    if not sizes or not all(1e-99 < size < 1e6 for size in sizes):
        return str(cell)
    style = "e" if min(sizes) < 1e-4 or max(sizes) / min(sizes) > 1000 else "f"
    decimals = (f"{value:.8{style}}".partition(".")[2][:8] for value in values)
    precision = max(len(digits.rstrip("0")) for digits in decimals)
    words = [f"{value:#.{precision}{style}}" for value in values]
    width = max(map(len, words))
    words = [word.rjust(width) for word in words]
    if style == "f":
        words = [word.rstrip("0").ljust(width) for word in words]
    per_line = 74 // (width + 1)  # the brackets and the spaces must fit in 75 characters too
    lines = [" ".join(words[k : k + per_line]) for k in range(0, len(words), per_line)]
    return "[" + "\n ".join([*map(str.rstrip, lines[:-1]), lines[-1]]) + "]"

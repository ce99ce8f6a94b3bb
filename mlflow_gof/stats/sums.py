"""Statistics that add up over parts of a table, so that no part needs to see another."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from math import sqrt
from typing import Any, TypeVar

import numpy as np

from .ranks import pick
from .readouts import sum_by_group
from .weights import Weights

T = TypeVar("T")


def total(parts: Iterable[T]) -> T:
    """Add numbers and arrays, also within dataclasses, lists and dicts. ``None`` adds nothing."""
    return reduce(_added, parts)


def _added(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first)]
        return replace(first, **{n: _added(getattr(first, n), getattr(second, n)) for n in names})
    if isinstance(first, dict):
        return {key: _added(first.get(key), second.get(key)) for key in first | second}
    if isinstance(first, list | tuple):
        return type(first)(_added(*pair) for pair in zip(first, second, strict=True))
    return first + second


@dataclass(frozen=True)
class Mean:
    """The mean of a value per row. A part must hold the whole of each of its groups."""

    n_units: int
    weight: float
    total: float
    # Over units, of the products of their totals and their weights:
    total_squares: float
    products: float
    weight_squares: float
    floor: float

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        null: np.ndarray,
        labels: np.ndarray,
        groups: np.ndarray | None,
        weights: Weights | None = None,
    ) -> Mean:
        """``values`` has one per row and possible label.

        The variance for labels drawn from ``null`` is a floor: a holdout that meets no rare event
        would otherwise show next to none.
        """
        centred = values - np.einsum("ij,ij->i", null, values)[:, None]
        counted = weights.for_floor(null) if weights else null
        floor = float(np.einsum("ij,ij,ij->", counted, centred, centred))
        own = weights.rows if weights else np.ones(len(labels))
        totals, sizes = (sum_by_group(v, groups) for v in (own * pick(values, labels), own))
        products = (float(totals @ totals), float(totals @ sizes), float(sizes @ sizes))
        return cls(len(totals), float(sizes.sum()), float(totals.sum()), *products, floor)

    @property
    def value(self) -> float:
        return self.total / self.weight

    @property
    def effective_units(self) -> float:
        return self.weight**2 / self.weight_squares

    @property
    def standard_error(self) -> float:
        mean = self.value
        squares = self.total_squares - 2 * mean * self.products + mean**2 * self.weight_squares
        spread = squares * self.n_units / max(self.n_units - 1, 1)
        return sqrt(max(spread, self.floor)) / self.weight

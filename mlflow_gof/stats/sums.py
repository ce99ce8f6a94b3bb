"""Statistics that add up over parts of a table, so that no part needs to see another."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from math import sqrt
from typing import Any, TypeVar

import numpy as np

from .arrays import pick
from .units import Units, long_run_variance
from .weights import Weights, of_rows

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
    by_period: np.ndarray | None

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        null: np.ndarray,
        labels: np.ndarray,
        units: Units,
        weights: Weights | None = None,
    ) -> Mean:
        """``values`` has one per row and possible label.

        The variance for labels drawn from ``null`` is a floor: a holdout that meets no rare event
        would otherwise show next to none.
        """
        centred = values - np.einsum("ij,ij->i", null, values)[:, None]
        counted = weights.for_floor(null) if weights else null
        floor = float(np.einsum("ij,ij,ij->", counted, centred, centred))
        return replace(cls.of_rows(pick(values, labels), units, of_rows(weights)), floor=floor)

    @classmethod
    def of_event(
        cls,
        values: np.ndarray,
        chances: np.ndarray,
        events: np.ndarray,
        units: Units,
        weights: np.ndarray | None,
    ) -> Mean:
        """The same, where ``values`` has a column without the event and one with it."""
        labels = events.astype(np.intp)
        own = None if weights is None else Weights.of(weights, labels, 2, rescaled=False)
        return cls.of(values, np.c_[1 - chances, chances], labels, units, own)

    @classmethod
    def of_rows(cls, values: np.ndarray, units: Units, weights: np.ndarray | None = None) -> Mean:
        own = np.ones(len(values)) if weights is None else weights
        totals, sizes = units.by_group(own * values), units.by_group(own)
        return cls(
            n_units=len(totals),
            weight=float(sizes.sum()),
            total=float(totals.sum()),
            total_squares=float(totals @ totals),
            products=float(totals @ sizes),
            weight_squares=float(sizes @ sizes),
            floor=0.0,
            by_period=units.by_period(own * values, own),
        )

    @property
    def value(self) -> float:
        return self.total / self.weight

    @property
    def degrees_of_freedom(self) -> float:
        effective_units = self.weight**2 / self.weight_squares
        return min(max(effective_units - 1, 1), long_run_variance(self.by_period)[1])

    @property
    def standard_error(self) -> float:
        mean = self.value
        squares = self.total_squares - 2 * mean * self.products + mean**2 * self.weight_squares
        spread = squares * self.n_units / max(self.n_units - 1, 1)
        return sqrt(max(spread, self.floor, long_run_variance(self.by_period)[0])) / self.weight

"""Statistics that add up over parts of a table, so that no part needs to see another.

``Mean`` is a weighted mean with the usual cluster-robust (sandwich) standard error. A unit is a
group, or else a row. If unit ``u`` of ``U`` has weight ``w[u]`` and weighted total ``t[u]``::

    mean = sum(t) / sum(w)
    spread = U / (U - 1) * sum((t - mean * w)^2)
    standard_error = sqrt(max(spread, floor, long-run variance)) / sum(w)

Taking the largest of the three is this project's own rule. ``Mean.of`` explains the floor, and
``units.long_run_variance`` the last term.
"""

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
    if is_dataclass(first) and not isinstance(first, type) and not hasattr(first, "__add__"):
        names = [field.name for field in fields(first)]
        return replace(first, **{n: _added(getattr(first, n), getattr(second, n)) for n in names})
    if isinstance(first, dict):
        return {key: _added(first.get(key), second.get(key)) for key in first | second}
    if isinstance(first, list | tuple):
        return type(first)(_added(*pair) for pair in zip(first, second, strict=True))
    return first + second


@dataclass(frozen=True)
class Mean:
    """The sums behind the mean of a value per row, and behind its standard error.

    They add up over parts of a table, if a part holds the whole of each of its groups.

    Attributes
    ----------
    n_units : int
        The number of groups, or else of rows.
    weight, total : float
        The sums of the units' weights ``w``, and of their weighted totals ``t``.
    total_squares, products, weight_squares : float
        The sums over units of ``t^2``, ``t w`` and ``w^2``.
    floor : float
        The least variance of the total that the standard error allows for.
    by_period : ndarray or None
        With a time, the (2, periods) totals and weights.
    """

    n_units: int
    weight: float
    total: float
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
        """Return the mean of ``values[i, labels[i]]``, with a floor on its variance.

        ``values`` and ``null`` are (rows, classes).

        The floor is the variance that the total would have if the labels were drawn from the
        probabilities ``null``. Without it, a holdout with no rare event would show almost no
        variance.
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
        """Return the mean that ``of`` gives, for one event in place of several classes.

        ``chances``, ``events`` and ``weights`` are (rows,).

        ``values`` is (rows, 2): a row's value without the event, and with it.
        """
        labels = events.astype(np.intp)
        split_weights = None if weights is None else Weights.of(weights, labels, 2, rescaled=False)
        return cls.of(values, np.c_[1 - chances, chances], labels, units, split_weights)

    @classmethod
    def of_rows(cls, values: np.ndarray, units: Units, weights: np.ndarray | None = None) -> Mean:
        """Return the mean of (rows,) ``values``, with no floor on its variance."""
        row_weights = np.ones(len(values)) if weights is None else weights
        totals, sizes = units.by_group(row_weights * values), units.by_group(row_weights)
        return cls(
            n_units=len(totals),
            weight=float(sizes.sum()),
            total=float(totals.sum()),
            total_squares=float(totals @ totals),
            products=float(totals @ sizes),
            weight_squares=float(sizes @ sizes),
            floor=0.0,
            by_period=units.by_period(row_weights * values, row_weights),
        )

    @property
    def value(self) -> float:
        return self.total / self.weight

    @property
    def degrees_of_freedom(self) -> float:
        """Kish's effective number of units less 1, or the periods' degrees of freedom if fewer."""
        effective_units = self.weight**2 / self.weight_squares
        return min(max(effective_units - 1, 1), long_run_variance(self.by_period)[1])

    @property
    def standard_error(self) -> float:
        mean = self.value
        squares = self.total_squares - 2 * mean * self.products + mean**2 * self.weight_squares
        spread = squares * self.n_units / max(self.n_units - 1, 1)
        return sqrt(max(spread, self.floor, long_run_variance(self.by_period)[0])) / self.weight

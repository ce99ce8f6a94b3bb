"""Conditions on one column, such as ``age > 61`` or ``region = north``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import floor, log10
from typing import Any

import numpy as np
import pandas as pd

from ...features.columns import as_scale, category_codes, levels_of, weekday_and_hour
from ...features.encoding import Encoder
from ...holdout.holdout import Holdout
from ...holdout.identifiers import identifiers
from ...stats.binning import bin_of, quantile_cuts, rounded_times
from ...stats.formatting import shortened

# Numbers are cut at every 5% and near both ends. A finer grid would place a cut better, but raise
# the search's penalty. A column with at most _FEW_VALUES whole numbers may hold codes, so those are
# also tried as levels.
_SHARES = np.r_[0.02, np.arange(1, 20) / 20, 0.98]
_FEW_VALUES = 64
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


@dataclass(frozen=True)
class Variable:
    """A column cut into bins. The last bin is for missing values, or for rare levels."""

    position: int
    name: Any
    kind: str  # "number", "time" or "category"; or a time's "weekday" or "hour"
    cuts: np.ndarray
    levels: tuple[str, ...] = ()
    pattern: str | None = None  # of a time

    @property
    def n_bins(self) -> int:
        return len(self.levels) + 1 if self.levels else len(self.cuts) + 2

    def bins(self, frame: pd.DataFrame) -> np.ndarray:
        """Return each row's bin, as (rows,) integers."""
        series = frame.iloc[:, self.position]
        if self.kind == "category":
            return category_codes(series, self.levels)
        values = as_scale(series, self.pattern)
        if self.kind == "weekday":
            return np.nan_to_num(weekday_and_hour(values)[:, 0], nan=len(_WEEKDAYS)).astype(int)
        if self.kind == "hour":
            values = weekday_and_hour(values)[:, 1] // 3600
        return bin_of(values, self.cuts)

    def ranges(self) -> np.ndarray:
        """Return the ``begin`` and ``end`` of every condition to try, as (2, conditions).

        There is one for each level, or else one for each side of each cut and one for missing
        values.
        """
        last = self.n_bins - 1
        if self.levels:
            return np.array([np.arange(last), np.arange(last) + 1])
        cuts = np.arange(1, last)
        below, above = [np.zeros_like(cuts), cuts], [cuts, np.full_like(cuts, last)]
        return np.hstack([below, above, [[last], [last + 1]]])


@dataclass(frozen=True)
class Condition:
    """A variable's bins from ``begin`` up to but not including ``end``."""

    variable: Variable
    begin: int
    end: int

    def holds(self, bins: np.ndarray) -> np.ndarray:
        return (bins >= self.begin) & (bins < self.end)

    def without_values(self) -> str:
        """Word a condition on an identifier, whose values must not be stored."""
        variable, name = self.variable, shortened(self.variable.name)
        if str(self) == f"{name} is missing":
            return str(self)
        if variable.levels:
            return f"one value of {name}"
        return f"the {'lower' if self.begin == 0 else 'higher'} values of {name}"

    def __str__(self) -> str:
        variable, name = self.variable, shortened(self.variable.name)
        if variable.kind in ("weekday", "hour"):
            name = f"the {variable.kind} of {name}"
        if variable.levels:
            level = variable.levels[self.begin]
            return f"{name} = {shortened(level)}" if level else f"{name} is missing"
        if self.end == variable.n_bins:
            return f"{name} is missing"
        sign, edge = ("<=", self.end) if self.begin == 0 else (">", self.begin)
        cut = variable.cuts[edge - 1]
        if variable.kind == "time":
            return f"{name} {sign} {str(pd.Timestamp(cut, unit='s')).removesuffix(' 00:00:00')}"
        return f"{name} {sign} {cut + 0:.15g}"


def rule_text(conditions: Sequence[Condition], holdout: Holdout) -> str:
    """Return the conditions in words, which may name an identifier and never its values."""
    private = identifiers(holdout, [condition.variable.name for condition in conditions])
    return " and ".join(
        c.without_values() if c.variable.name in private else str(c) for c in conditions
    )


def variables_of(frame: pd.DataFrame, cyclic: list[Any]) -> list[Variable]:
    """Return the variables on which rules can be stated. A column may give several.

    Free text, vectors and columns with no common level are left out, as unreadable.
    """
    encoder, names, variables = Encoder.fit(frame, cyclic), list(frame.columns), []
    no_cuts = np.zeros(0)
    for position in map(int, encoder.number_positions):
        series = frame.iloc[:, position]
        values = as_scale(series, None)
        distinct = pd.unique(values[np.isfinite(values)])
        may_be_codes = 1 < len(distinct) <= _FEW_VALUES and not (distinct % 1).any()
        if may_be_codes or len(distinct) == 2:  # for which only "=" makes sense
            levels = tuple(levels_of(series)[1])
            variables.append(Variable(position, names[position], "category", no_cuts, levels))
        if len(distinct) > 2 or np.isnan(values).any() or np.isinf(values).any():
            variables.append(Variable(position, names[position], "number", _round_cuts(values)))
    for column in encoder.others:
        series, name = frame.iloc[:, column.position], names[column.position]
        if column.kind == "category":
            variables.append(Variable(column.position, name, "category", no_cuts, column.levels))
        elif column.kind == "cycle":
            weekday = Variable(column.position, name, "weekday", no_cuts, _WEEKDAYS, column.pattern)
            variables += [weekday, replace(weekday, kind="hour", cuts=np.arange(23.0), levels=())]
        elif column.kind == "time" and "timedelta" not in pd.api.types.infer_dtype(series):
            cuts = quantile_cuts(as_scale(series, column.pattern), _SHARES)
            cuts = rounded_times(cuts, np.ptp(cuts) if len(cuts) else 0)
            variables.append(Variable(column.position, name, "time", cuts, pattern=column.pattern))
    return variables


def _round_cuts(values: np.ndarray) -> np.ndarray:
    """Return quantiles of (rows,) ``values``, rounded to the digits that keep neighbours apart.

    A rule is tested with the rounded cut, so its text is exact.
    """
    cuts = quantile_cuts(values, _SHARES)
    if len(cuts) < 2:
        return cuts
    gaps = np.minimum(np.r_[np.inf, np.diff(cuts)], np.r_[np.diff(cuts), np.inf])
    digits = [-floor(log10(gap / 2)) for gap in gaps]
    return np.unique([round(float(cut), n) for cut, n in zip(cuts, digits, strict=True)])

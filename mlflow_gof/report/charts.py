"""Lines and points on two axes, laid out for the template ``chart.svg``.

The charts within pages are drawn this way because matplotlib takes about 60 ms for each, which was
a fifth of a check of 10,000 rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.ticker import MaxNLocator

BLUE, GREEN, ORANGE, GREY, RED = "#1f5fa8", "#2e8b6a", "#c2610c", "#6b7280", "#b42318"
# As coordinates, these reach from one edge of a chart to the other.
ACROSS = (-np.inf, np.inf)
# In pixels: the height of a line of text, and two margins.
_LINE, _RIGHT, _BOTTOM = 16, 16, 42

Kind = Literal["line", "thin line", "dashes", "dots", "line and dots", "area"]


@dataclass(frozen=True)
class Mark:
    """``x`` and ``y`` are broadcast together. A NaN in either breaks a line."""

    kind: Kind
    x: Any
    y: Any
    colour: str = BLUE
    label: str = ""

    @property
    def points(self) -> np.ndarray:
        """(2, points) coordinates."""
        return np.array(np.broadcast_arrays(self.x, self.y), float).reshape(2, -1)


def apart(starts: Any, ends: Any) -> np.ndarray:
    """One coordinate of a separate line from each start to its end."""
    return np.column_stack(np.broadcast_arrays(starts, ends, np.nan)).ravel()


@dataclass(frozen=True)
class Axis:
    """Without ``limits`` it fits the marks, and without ``ticks`` it gets round numbers."""

    title: str = ""
    limits: tuple[float, float] | None = None
    ticks: dict[float, str] | None = None
    as_text: Callable[[float], str] = "{:g}".format
    is_count: bool = False

    def fitted(self, values: np.ndarray) -> tuple[tuple[float, float], dict[float, str]]:
        """Its limits, and the ticks that lie within them."""
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
        spare = 0.05 * (high - low or abs(high) or 1)
        limits = self.limits or (low - spare, high + spare)
        low, high = sorted(limits)
        locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=self.is_count, min_n_ticks=1)
        round_numbers = np.round(locator.tick_values(low, high), 15) + 0.0  # no "-0"
        ticks = self.ticks or {value: self.as_text(value) for value in round_numbers}
        return limits, {value: text for value, text in ticks.items() if low <= value <= high}


class Chart:
    """Everything that the template reads is in pixels, from the top left."""

    def __init__(self, marks: Sequence[Mark], x: Axis, y: Axis, size: tuple[int, int]) -> None:
        self.marks, self.x, self.y, (self.width, self.height) = marks, x, y, size
        xs, ys = np.hstack([mark.points for mark in marks])
        (self._x_limits, x_ticks), (self._y_limits, y_ticks) = x.fitted(xs), y.fitted(ys)
        longest = max(map(_width, y_ticks.values()), default=0)
        self.left = round(12 + longest + (_LINE + 4 if y.title else 0))
        self.right, self.bottom = self.width - _RIGHT, self.height - _BOTTOM
        self.legend = list(self._legend())
        self.top = 12 + max((place for _, place, _ in self.legend), default=0)
        self.x_ticks = [(self._pixels(value, 0)[0], text) for value, text in x_ticks.items()]
        self.y_ticks = [(self._pixels(0, value)[1], text) for value, text in y_ticks.items()]

    def runs(self, mark: Mark) -> list[str]:
        """The points of each unbroken run, as SVG lists them."""
        points = [f"{x},{y}" for x, y in zip(*self._pixels(*mark.points), strict=True)]
        runs = " ".join("|" if "nan" in point else point for point in points).split("|")
        return [run.strip() for run in runs if run.strip()]

    def _pixels(self, x: Any, y: Any) -> tuple[Any, Any]:
        across = np.clip((x - self._x_limits[0]) / np.diff(self._x_limits)[0], 0, 1)
        up = np.clip((y - self._y_limits[0]) / np.diff(self._y_limits)[0], 0, 1)
        return (
            np.round(self.left + across * (self.right - self.left), 1),
            np.round(self.bottom - up * (self.bottom - self.top), 1),
        )

    def _legend(self) -> Iterator[tuple[float, float, Mark]]:
        """The labelled marks and their places, in rows above the axes."""
        x, y = float(self.left), _LINE // 2
        for mark in (mark for mark in self.marks if mark.label):
            width = 34 + _width(mark.label)
            if x > self.left and x + width > self.width:
                x, y = self.left, y + _LINE
            yield x, y, mark
            x += width


def _width(text: str) -> float:
    """An estimate in pixels, on the wide side, since the browser chooses the font."""
    return sum(12 if c in "MWmw%" or not c.isascii() else 9 if c.isupper() else 7 for c in text)

"""The one description of a chart, and its layout as shapes and labels.

The template ``chart.svg`` draws that layout for a page, and ``png.py`` for an artifact, so the two
look alike. Matplotlib's own axes take about 60 ms for each chart, which would add a fifth to a
check of 10,000 rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..stats.formatting import printable

BLUE, GREEN, ORANGE, GREY, RED = "#1f5fa8", "#2e8b6a", "#c2610c", "#6b7280", "#b42318"
INK, PALE_BLUE = "#1f2937", "#b1c7e1"
# As coordinates, these reach from one edge of a chart to the other.
ACROSS = (-np.inf, np.inf)
# In pixels: the size of the text, the height of its line, and the room for a horizontal axis.
FONT_SIZE, _LINE, _AXIS = 12, 16, 42
_RIGHT_MARGIN = 20

Kind = Literal["line", "thin line", "dashes", "dots", "line and dots", "area", "bar"]
_OPACITY = {"area": 0.18, "bar": 1.0}


@dataclass(frozen=True)
class Mark:
    """A line, an area or a set of dots, in the units of the data.

    ``x`` and ``y`` are broadcast together. A NaN in either breaks a line.
    """

    kind: Kind
    x: Any
    y: Any
    colour: str = BLUE
    label: str = ""

    @property
    def points(self) -> np.ndarray:
        """Return the coordinates, of shape (2, points)."""
        return np.array(np.broadcast_arrays(self.x, self.y), float).reshape(2, -1)


def apart(starts: Any, ends: Any) -> np.ndarray:
    """Return one coordinate of a line from each start to its end, with NaNs to separate them."""
    return np.column_stack(np.broadcast_arrays(starts, ends, np.nan)).ravel()


@dataclass(frozen=True)
class Axis:
    """An axis's title, limits and ticks.

    Without ``limits`` it fits the marks, and without ``ticks`` it gets round numbers.
    """

    title: str = ""
    limits: tuple[float, float] | None = None
    ticks: dict[float, str] | None = None
    as_text: Callable[[float], str] = "{:g}".format
    is_count: bool = False

    def fitted(self, values: np.ndarray) -> tuple[tuple[float, float], dict[float, str]]:
        """Return the limits for these values, and the ticks that lie within them."""
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
        spare = 0.05 * (high - low or abs(high) or 1)
        limits = self.limits or (low - spare, high + spare)
        low, high = sorted(limits)
        locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=self.is_count, min_n_ticks=1)
        round_numbers = np.round(locator.tick_values(low, high), 15) + 0.0  # no "-0"
        ticks = self.ticks
        if ticks is None:
            ticks = {value: self.as_text(value) for value in round_numbers}
        return limits, {value: text for value, text in ticks.items() if low <= value <= high}


@dataclass(frozen=True)
class Shape:
    """A line, a polygon or a set of dots, in pixels.

    ``points`` has shape (n, 2). ``size`` is a line's width or a dot's radius.
    """

    kind: Literal["line", "dashes", "dots", "polygon"]
    points: np.ndarray
    colour: str
    size: float = 1.0
    opacity: float = 1.0


@dataclass(frozen=True)
class Label:
    """A text, placed in pixels.

    ``y`` is the text's baseline. A vertical label is turned about its anchor.
    """

    text: str
    x: float
    y: float
    anchor: Literal["start", "middle", "end"] = "middle"
    is_vertical: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", printable(self.text).replace("\n", " "))


class Chart:
    """Marks on two axes, laid out as ``shapes`` and ``labels`` in pixels from the top left.

    ``upper`` marks the horizontal axis a second time, above the chart, with ticks that are placed
    in the units of ``x``.
    """

    def __init__(
        self,
        marks: Sequence[Mark],
        x: Axis,
        y: Axis,
        size: tuple[int, int],
        upper: Axis | None = None,
    ) -> None:
        self.marks, self.upper, (self.width, self.height) = marks, upper, size
        self.description = "Chart: " + " against ".join(filter(None, [y.title, x.title]))
        self.shapes: list[Shape] = []
        self.labels: list[Label] = []
        xs, ys = np.hstack([mark.points for mark in marks])
        (self._x_limits, x_ticks), (self._y_limits, y_ticks) = x.fitted(xs), y.fitted(ys)
        longest = max(map(_width, y_ticks.values()), default=0)
        self._left = round(12 + longest + (_LINE + 4 if y.title else 0))
        self._right, self._bottom = self.width - _RIGHT_MARGIN, self.height - _AXIS
        self._top = 12 + self._add_legend() + (_AXIS if upper else 0)
        for mark in marks:
            self._add_mark(mark, np.column_stack(self.pixels(*mark.points)))
        self._add_vertical_axis(y.title, y_ticks)
        self._add_horizontal_axis(x.title, x_ticks, self._bottom, outwards=1)
        if upper:
            self._add_horizontal_axis(upper.title, upper.ticks or {}, self._top, outwards=-1)

    def pixels(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Return the place of each point. One beyond the limits is put on the edge."""
        (left, right), (bottom, top) = self._x_limits, self._y_limits
        across = np.clip((x - left) / (right - left), 0, 1)
        up = np.clip((y - bottom) / (top - bottom), 0, 1)
        return (
            np.round(self._left + across * (self._right - self._left), 1),
            np.round(self._bottom - up * (self._bottom - self._top), 1),
        )

    def _add_mark(self, mark: Mark, points: np.ndarray) -> None:
        """Add the shapes that draw a mark at these ``points``, in pixels, of shape (n, 2)."""
        is_missing = np.isnan(points).any(axis=1)
        for part in np.split(points, np.flatnonzero(is_missing)):
            run = part[~np.isnan(part).any(axis=1)]
            if not len(run) or mark.kind == "dots":
                continue
            if mark.kind in _OPACITY:
                self.shapes.append(Shape("polygon", run, mark.colour, opacity=_OPACITY[mark.kind]))
            elif mark.kind == "dashes":
                self.shapes.append(Shape("dashes", run, mark.colour, 1.2))
            else:
                width = 2 if mark.kind == "line" else 1.2
                self.shapes.append(Shape("line", run, mark.colour, width))
        if "dots" in mark.kind:
            radius = 4 if mark.kind == "dots" else 2.5
            self.shapes.append(Shape("dots", points[~is_missing], mark.colour, radius))

    def _add_legend(self) -> int:
        """Add the labelled marks in rows above the axes, and return the last row's height."""
        x, y = float(self._left), 0
        for mark in (mark for mark in self.marks if mark.label):
            width = 30 + _width(mark.label)
            if not y or (x > self._left and x + width > self.width):
                x, y = self._left, y + (_LINE if y else _LINE // 2)
            if mark.kind in _OPACITY:
                sample = [(0, -5), (18, -5), (18, 5), (0, 5)]
            elif mark.kind == "dots":
                sample = [(9, 0)]
            else:
                sample = [(0, 0), (18, 0)]
            self._add_mark(mark, np.add(sample, (x, y), dtype=float))
            self.labels.append(Label(mark.label, x + 24, y + 4, "start"))
            x += width
        return y

    def _add_vertical_axis(self, title: str, ticks: dict[float, str]) -> None:
        self._add_rule((self._left, self._top), (self._left, self._bottom))
        for value, text in ticks.items():
            y = self.pixels(0, value)[1]
            self._add_rule((self._left - 4, y), (self._left, y))
            self.labels.append(Label(text, self._left - 7, y + 4, "end"))
        self.labels.append(Label(title, 13, (self._top + self._bottom) / 2, is_vertical=True))

    def _add_horizontal_axis(
        self, title: str, ticks: dict[float, str], y: float, outwards: int
    ) -> None:
        """Add the axis, without any tick whose text would run into that of the one before."""
        self._add_rule((self._left, y), (self._right, y))
        (low, high), taken = sorted(self._x_limits), -np.inf
        for value, text in sorted(ticks.items()):
            x, half = self.pixels(value, 0)[0], _width(text) / 2
            if low <= value <= high and x - half >= taken:
                self._add_rule((x, y), (x, y + 4 * outwards))
                self.labels.append(Label(text, min(x, self.width - half), y + 4 + 14 * outwards))
                taken = x + half + 8
        self.labels.append(Label(title, (self._left + self._right) / 2, y + 4 + 31 * outwards))

    def _add_rule(self, start: tuple[float, float], end: tuple[float, float]) -> None:
        self.shapes.append(Shape("line", np.array([start, end]), GREY))


def _width(text: str) -> float:
    """Estimate a text's width in pixels, on the wide side, since the browser chooses the font."""
    width = 0
    for character in text:
        if character in "MWmw%" or not character.isascii():
            width += 12
        elif character.isupper():
            width += 9
        else:
            width += 7
    return width

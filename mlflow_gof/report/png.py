"""Charts as PNG files, for the artifacts that MLflow displays as images.

Matplotlib only paints the layout of ``charts.py``. It does so without pyplot, so the user's figures
and backend are left alone.
"""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Iterator
from typing import Literal

from matplotlib import style
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.text import Text
from matplotlib.transforms import Affine2D

from .charts import FONT_SIZE, INK, Chart

_ZOOM = 2  # so that the picture is sharp on a dense screen
_POINTS_PER_INCH = 72  # at this resolution, matplotlib's points are the chart's pixels
_DRAWING = threading.Lock()  # matplotlib's settings are global
_STYLE = {
    "font.size": FONT_SIZE,
    "text.color": INK,
    "text.parse_math": False,  # a "$" in a user's name is not a formula
    "text.hinting": "none",  # which takes time, and adds little at this resolution
}
_ALIGNMENTS: dict[str, Literal["left", "center", "right"]] = {
    "start": "left",
    "middle": "center",
    "end": "right",
}


def as_png(*charts: Chart) -> bytes:
    """Return one picture of the charts, side by side."""
    width, height = sum(chart.width for chart in charts), max(chart.height for chart in charts)
    buffer, left = io.BytesIO(), 0
    with _DRAWING, style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        inches = width / _POINTS_PER_INCH, height / _POINTS_PER_INCH
        figure = Figure(figsize=inches, dpi=_ZOOM * _POINTS_PER_INCH)
        for chart in charts:
            from_top_left = Affine2D().translate(left, -height).scale(_ZOOM, -_ZOOM)
            for artist in _artists(chart):
                artist.set(transform=from_top_left, zorder=1)
                figure.add_artist(artist)
            left += chart.width
        figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _artists(chart: Chart) -> Iterator[Artist]:
    """Yield a matplotlib artist for each of the chart's shapes and labels."""
    for shape in chart.shapes:
        (x, y), colour, size = shape.points.T, shape.colour, shape.size
        if shape.kind == "polygon":
            yield Polygon(shape.points, color=colour, alpha=shape.opacity, linewidth=0)
        elif shape.kind == "dots":
            yield Line2D(x, y, color=colour, linestyle="", marker="o", markersize=2 * size, mew=0)
        else:
            pattern: Literal["--", "-"] = "--" if shape.kind == "dashes" else "-"
            yield Line2D(x, y, color=colour, linewidth=size, linestyle=pattern)
    for label in chart.labels:
        yield Text(
            label.x,
            label.y,
            label.text,
            horizontalalignment=_ALIGNMENTS[label.anchor],
            rotation=90 * label.is_vertical,
            rotation_mode="anchor",
        )

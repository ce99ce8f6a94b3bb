"""Plots as PNG bytes. They avoid pyplot, so the user's figures and backend are left alone."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from ..result import GofResult

BLUE, ORANGE, GREY = "#1f5fa8", "#c2610c", "#6b7280"
_STYLE = {
    "text.parse_math": False,  # a "$" in a user's name is not a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


def render(
    draw: Callable[[Any], None], size: tuple[float, float] = (4.6, 4.2), left: float = 0.15
) -> bytes:
    buffer = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, dpi=130)
        # Fixed margins: automatic layout would draw everything twice.
        bottom, top = 0.55 / size[1], 0.15 / size[1]
        draw(figure.add_axes((left, bottom, 0.96 - left, 1 - bottom - top)))
        figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def roc_plot(result: GofResult, table: pd.DataFrame) -> bytes:
    looks = {
        "mean": {"color": BLUE, "lw": 2, "label": f"mean of folds, area {result.statistic:.3f}"},
        "split": {"color": ORANGE, "lw": 1.2, "label": f"split, area {result.split.statistic:.3f}"},
        "fold 1": {"color": BLUE, "lw": 0.7, "alpha": 0.35, "label": "each fold"},
    }

    def draw(axes: Any) -> None:
        for name, curve in table.groupby("curve", sort=False):
            look = looks.get(str(name), {**looks["fold 1"], "label": None})
            axes.plot(curve["fpr"], curve["tpr"], **look)
        axes.plot([0, 1], [0, 1], color=GREY, lw=1, ls="--", label="a correct model")
        axes.set(xlabel="Share of real labels flagged", ylabel="Share of model's labels flagged")
        axes.legend(loc="lower right")

    return render(draw)

"""Plots as PNG or SVG. They avoid pyplot, so the user's figures and backend are left alone."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from ..diagnostics.rates import Rate
from ..result import GofResult
from ..stats.formatting import shortened
from .text import printable, readouts

BLUE, GREEN, ORANGE, GREY, RED = "#1f5fa8", "#2e8b6a", "#c2610c", "#6b7280", "#b42318"
_MOST_SEGMENTS = 60  # more would not fit a screen; the table has them all
_SVG_METADATA = ("Creator", "Date", "Format", "Type")  # all are left out
_DRAWING = threading.Lock()  # matplotlib's settings are global
_STYLE = {
    "text.parse_math": False,  # a "$" in a user's name is not a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.fonttype": "none",  # the browser sets the text, which saves drawing each letter
    "svg.hashsalt": "gof",  # the same plot gives the same bytes
}


def render(
    draw: Callable[[Any], None],
    size: tuple[float, float] = (4.6, 4.2),
    left: float = 0.15,
    as_png: bool = False,
) -> bytes:
    """SVG is quicker to make. A plot that is also an artifact is a PNG, which MLflow displays."""
    buffer = io.BytesIO()
    with _DRAWING, style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, dpi=130)
        # Fixed margins: automatic layout would draw everything twice.
        bottom, top = 0.55 / size[1], 0.15 / size[1]
        draw(figure.add_axes((left, bottom, 0.96 - left, 1 - bottom - top)))
        if as_png:
            figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
        else:
            figure.savefig(buffer, format="svg", metadata=dict.fromkeys(_SVG_METADATA))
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

    return render(draw, as_png=True)


def p_value_plot(result: GofResult) -> bytes:
    alpha, delta = result.options["alpha"], result.options["delta"]
    reach = max(r.statistic - 0.5 + 3 * r.standard_error for r in readouts(result).values())
    deltas = np.linspace(0, min(max(reach, 1.2 * delta, 0.01), 0.5), 150)

    def draw(axes: Any) -> None:
        for (name, readout), colour in zip(
            readouts(result).items(), (BLUE, GREEN, ORANGE), strict=True
        ):
            p_values = [readout.p_value_at(value) for value in deltas]
            axes.plot(
                deltas, p_values, color=colour, lw=2 if readout is result else 1.2, label=name
            )
        axes.axhline(alpha, color=GREY, lw=1, ls="--", label=f"alpha {alpha:g}")
        if result.delta_min > 0:
            label = f"delta_min {result.delta_min:.3f}"
            axes.plot(result.delta_min, alpha, "o", color=BLUE, label=label)
        axes.set(xlabel="Tolerance, delta", ylabel="p-value", ylim=(-0.02, 1.02))
        axes.locator_params(axis="x", nbins=5)
        axes.legend(loc="upper left" if result.p_value < 0.3 else "lower right")

    return render(draw)


def reliability_plot(bins: Sequence[Rate]) -> bytes:
    predicted = [rate.predicted for rate in bins]
    ends = [min(*predicted, *(r.low for r in bins)), max(*predicted, *(r.high for r in bins))]

    def draw(axes: Any) -> None:
        axes.plot(ends, ends, color=GREY, lw=1, ls="--")
        axes.vlines(predicted, [r.low for r in bins], [r.high for r in bins], color=BLUE, lw=1)
        axes.plot(predicted, [rate.observed for rate in bins], "o-", color=BLUE, ms=4, lw=1)
        axes.set(xlabel="The model's probability", ylabel="Share in the data")
        axes.locator_params(nbins=5)

    return render(draw)


def decision_plot(curve: pd.DataFrame) -> bytes:
    """Beyond 0.9 a false case weighs so much that its noise would flatten the rest."""
    changing = np.flatnonzero(curve["changed"])
    shown = curve.iloc[max(changing[0] - 1, 0) : changing[-1] + 2]
    shown = shown[
        (shown["threshold"] <= 0.9) | (shown["at_least"] > 0) | (shown["threshold"].min() >= 0.8)
    ]
    thresholds = shown["threshold"]

    def draw(axes: Any) -> None:
        axes.axhline(0, color=GREY, lw=1)
        axes.plot(thresholds, 1000 * shown["net_benefit_lost"], ".-", color=BLUE, label="estimate")
        axes.fill_between(
            thresholds, 1000 * shown["at_least"], color=BLUE, alpha=0.25, lw=0, label="at least"
        )
        axes.set(xlabel="Threshold", ylabel="Net true cases lost in 1,000 rows")
        if thresholds.median() < 0.05:
            axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend()

    return render(draw, size=(6.4, 3.0), left=0.12)


def segments_plot(segments: pd.DataFrame) -> bytes:
    """The worst are shown, if there are too many."""
    table = segments.assign(excess=(segments["delta_min"] - segments["delta"]).fillna(-1))
    table = table.nlargest(_MOST_SEGMENTS, "excess").sort_index()
    titles = [f"{shortened(r.column)[:16]} = {shortened(r.value)[:24]}" for r in table.itertuples()]
    places = np.arange(len(table))

    def draw(axes: Any) -> None:
        for verdict, colour in (("fail", RED), ("pass", GREEN), ("inconclusive", GREY)):
            own = table["verdict"] == verdict
            if own.any():
                found, low = (table["statistic"][own] - 0.5).clip(lower=0), table["delta_min"][own]
                axes.hlines(places[own], low, found, color=colour, lw=2)
                axes.plot(found, places[own], "o", color=colour, ms=5, label=verdict)
        axes.plot(table["delta"], places, "|", color="black", ms=9, label="tolerance")
        sizes = [
            f"{r.n_rows:,}" + ", too small" * (r.verdict == "too small") for r in table.itertuples()
        ]
        names = [printable(f"{title} ({size})") for title, size in zip(titles, sizes, strict=True)]
        axes.set_yticks(places, names, fontsize=8)
        axes.set(
            xlabel="Misfit found, with a line to its lower bound", ylim=(len(table) - 0.5, -1.8)
        )
        axes.legend(loc="upper center", ncols=4, borderaxespad=0)

    return render(draw, size=(8.6, 1.3 + 0.2 * len(table)), left=0.4)

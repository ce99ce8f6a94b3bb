"""A result's plots: charts for its page, and PNG files for the artifacts that MLflow displays.

They avoid pyplot, so the user's figures and backend are left alone.
"""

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
from .charts import ACROSS, BLUE, GREEN, GREY, ORANGE, RED, Axis, Chart, Kind, Mark, apart
from .text import printable, readouts

_MOST_SEGMENTS = 60  # more would not fit a screen; the table has them all
_SQUARE = (320, 292)  # pixels; three fit side by side
_DRAWING = threading.Lock()  # matplotlib's settings are global
_STYLE = {
    "text.parse_math": False,  # a "$" in a user's name is not a formula
    "text.hinting": "none",  # which takes time, and adds little at this resolution
    "axes.titley": 1.0,  # or matplotlib would measure every label to place a title
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


def as_png(draw: Callable[[Any], None], size: tuple[float, float], left: float) -> bytes:
    """``size`` is in inches, and ``left`` is the share of the width that the margin takes."""
    buffer = io.BytesIO()
    with _DRAWING, style.context(["default", _STYLE]), warnings.catch_warnings():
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
        axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        axes.legend(loc="lower right")

    return as_png(draw, (4.6, 4.2), left=0.15)


def p_value_plot(result: GofResult) -> Chart:
    alpha, delta = result.options["alpha"], result.options["delta"]
    reach = max(r.statistic - 0.5 + 3 * r.standard_error for r in readouts(result).values())
    deltas = np.linspace(0, min(max(reach, 1.2 * delta, 0.01), 0.5), 150)
    marks, colours = [], (BLUE, GREEN, ORANGE)
    for (name, readout), colour in zip(readouts(result).items(), colours, strict=True):
        p_values = [readout.p_value_at(value) for value in deltas]
        kind: Kind = "line" if readout is result else "thin line"
        marks += [Mark(kind, deltas, p_values, colour, name)]
    marks += [Mark("dashes", ACROSS, alpha, GREY, f"alpha {alpha:g}")]
    if result.delta_min > 0:
        marks += [Mark("dots", result.delta_min, alpha, label=f"delta_min {result.delta_min:.3f}")]
    return Chart(marks, Axis("Tolerance, delta"), Axis("p-value", (-0.02, 1.02)), _SQUARE)


def reliability_plot(bins: Sequence[Rate]) -> Chart:
    predicted, observed, low, high = np.array(
        [(rate.predicted, rate.observed, rate.low, rate.high) for rate in bins]
    ).T
    ends = [min(*predicted, *low), max(*predicted, *high)]
    marks = [
        Mark("dashes", ends, ends, GREY),
        Mark("thin line", apart(predicted, predicted), apart(low, high)),
        Mark("line and dots", predicted, observed),
    ]
    return Chart(marks, Axis("The model's probability"), Axis("Share in the data"), _SQUARE)


def decision_plot(curve: pd.DataFrame) -> Chart:
    """Beyond 0.9 a false case weighs so much that its noise would flatten the rest."""
    changing = np.flatnonzero(curve["changed"])
    shown = curve.iloc[max(changing[0] - 1, 0) : changing[-1] + 2]
    shown = shown[
        (shown["threshold"] <= 0.9) | (shown["at_least"] > 0) | (shown["threshold"].min() >= 0.8)
    ]
    x, ticks = shown["threshold"].to_numpy(), None
    if np.median(x) < 0.05:  # a rare event needs a logarithmic scale
        steps = (1, 2, 5) if x[-1] < 1000 * x[0] else (1,)
        round_numbers = [step * 10.0**power for power in range(-9, 0) for step in steps]
        x, ticks = np.log(x), {np.log(value): f"{value:g}" for value in round_numbers}
    lost, at_least = 1000 * shown["net_benefit_lost"], 1000 * shown["at_least"]
    marks = [
        Mark("thin line", ACROSS, 0, GREY),
        Mark("line and dots", x, lost, label="estimate"),
        Mark("area", np.r_[x[0], x, x[-1]], np.r_[0, at_least, 0], label="at least"),
    ]
    y_axis = Axis("Net true positives in 1,000 rows")
    return Chart(marks, Axis("Threshold", ticks=ticks), y_axis, (600, 280))


def segments_plot(segments: pd.DataFrame) -> Chart:
    """The worst are shown, if there are too many."""
    table = segments.assign(excess=(segments["delta_min"] - segments["delta"]).fillna(-1))
    table = table.nlargest(_MOST_SEGMENTS, "excess").sort_index()
    places, marks = np.arange(len(table)), []
    for verdict, colour in (("fail", RED), ("pass", GREEN), ("inconclusive", GREY)):
        own = table["verdict"] == verdict
        if own.any():
            found, low = (table["statistic"][own] - 0.5).clip(lower=0), table["delta_min"][own]
            marks += [Mark("line", apart(low, found), apart(places[own], places[own]), colour)]
            marks += [Mark("dots", found, places[own], colour, verdict)]
    tolerances = apart(table["delta"], table["delta"]), apart(places - 0.35, places + 0.35)
    marks += [Mark("thin line", *tolerances, "black", "tolerance")]
    names = {float(k): _segment_name(row) for k, row in enumerate(table.itertuples())}
    x_axis = Axis("Misfit found, with a line to its lower bound")
    y_axis = Axis(limits=(len(table) - 0.5, -0.5), ticks=names)
    return Chart(marks, x_axis, y_axis, (860, 70 + 20 * len(table)))


def _segment_name(row: Any) -> str:
    size = f"{row.n_rows:,}, too small" if row.verdict == "too small" else f"{row.n_rows:,}"
    return printable(f"{shortened(row.column)[:16]} = {shortened(row.value)[:24]} ({size})")

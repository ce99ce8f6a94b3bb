"""The charts of a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.tolerance import OddsScale
from ..diagnostics.rates import Rate
from ..result import GofResult
from ..stats.formatting import shortened
from .charts import (
    ACROSS,
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE_BLUE,
    RED,
    Axis,
    Chart,
    Kind,
    Mark,
    apart,
)
from .justification import digits_of, misfit_range, range_text
from .sentences import tolerance_phrase
from .text import printable, readouts

# In pixels. A wide chart fills a printed page, and stays legible in a pane of 600.
WIDE, HALF = 680, (330, 290)
_MOST_SEGMENTS = 40  # more would not fit a printed page; the table has them all
_ODDS_FACTORS = (1.01, 1.02, 1.05, 1.1, 1.2, 1.3, 1.5, 1.75, 2, 3, 5, 10, 30, 100)


def misfit_plot(result: GofResult) -> Chart:
    """Return the misfit's range as a bar, against the tolerance.

    The bar has one colour for every verdict, since a segment or a baseline may have decided that.
    """
    (low, high), delta = misfit_range(result), result.judged_at.delta
    end = min(1.25 * max(high, delta), 0.5) or 0.5
    bar_end = max(high, low + end / 300)  # a very narrow range must still show
    tolerance = tolerance_phrase(replace(result.judged_at, odds_factor=None), digits_of(result))
    bar_label = f"the misfit's range, {range_text(result)}"
    marks = [
        Mark("area", [0, delta, delta, 0], [0, 0, 1, 1], GREY),
        Mark("bar", [low, bar_end, bar_end, low], [0.3, 0.3, 0.7, 0.7], BLUE, bar_label),
        Mark("line", delta, ACROSS, INK, tolerance),
    ]
    upper = _odds_axis(result.odds_scale, end) if result.odds_scale else None
    x_axis, y_axis = Axis("Misfit", (0, end)), Axis(limits=(0, 1), ticks={})
    return Chart(marks, x_axis, y_axis, (WIDE, 166 if upper else 124), upper)


def _odds_axis(scale: OddsScale, end: float) -> Axis | None:
    """Return an axis that marks misfits up to ``end`` as errors in the odds, if any tick fits."""
    ticks = {0.0: "0"}
    for factor in _ODDS_FACTORS:
        misfit = scale.misfit_of(factor)
        # Ticks that crowd at 0 would push out the ones that a reader needs.
        if end / 15 < misfit <= end and scale.factor_of(misfit):
            text = f"{factor - 1:.0%}" if factor < 2 else f"\N{MULTIPLICATION SIGN}{factor}"
            ticks.setdefault(misfit, text)
    return Axis("Like odds that are off by", ticks=ticks) if len(ticks) > 1 else None


def roc_plot(result: GofResult, table: pd.DataFrame) -> Chart:
    """Return the distinguisher's ROC curves, from their ``roc_table``."""
    curves = {name: (rows["fpr"], rows["tpr"]) for name, rows in table.groupby("curve", sort=False)}
    mean, split = curves.pop("mean"), curves.pop("split")
    fpr, tpr = (np.concatenate([np.r_[c[k], np.nan] for c in curves.values()]) for k in (0, 1))
    marks = [
        Mark("dashes", [0, 1], [0, 1], GREY, "a correct model"),
        Mark("thin line", fpr, tpr, PALE_BLUE, "each fold"),
        Mark("thin line", *split, ORANGE, f"split, area {result.split.statistic:.3f}"),
        Mark("line", *mean, BLUE, f"mean of folds, area {result.statistic:.3f}"),
    ]
    x_axis = Axis("Share of real labels flagged", (0, 1))
    return Chart(marks, x_axis, Axis("Share of model's labels flagged", (0, 1)), (HALF[0], 340))


def p_value_plot(result: GofResult) -> Chart:
    """Draw each readout's p-value against the tolerance."""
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
    return Chart(marks, Axis("Tolerance, delta"), Axis("p-value", (-0.02, 1.02)), (HALF[0], 340))


def reliability_plot(*curves: Sequence[Rate], labels: Sequence[str] = ("",)) -> Chart:
    """Draw the curve of one model, or of two with their ``labels``."""
    points = [np.array([(r.predicted, r.observed, r.low, r.high) for r in bins]) for bins in curves]
    ends = [min(map(np.min, points)), max(map(np.max, points))]
    marks = [Mark("dashes", ends, ends, GREY)]
    for curve, colour, label in zip(points, (BLUE, ORANGE), labels, strict=False):
        predicted, observed, low, high = curve.T
        marks += [
            Mark("thin line", apart(predicted, predicted), apart(low, high), colour),
            Mark("line and dots", predicted, observed, colour, label),
        ]
    x_axis = Axis("The model's probability", as_text=in_percent)
    return Chart(marks, x_axis, Axis("Share in the data", as_text=in_percent), HALF)


def in_percent(share: float) -> str:
    return f"{100 * share:g}%"


def decision_plot(curve: pd.DataFrame) -> Chart:
    """Draw the net benefit that the model loses at each threshold, with its lower bound."""
    changing = np.flatnonzero(curve["changed"])
    shown = curve.iloc[max(changing[0] - 1, 0) : changing[-1] + 2]
    # Beyond 0.9 a false case weighs so much that its noise would flatten the rest.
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
    return Chart(marks, Axis("Threshold", ticks=ticks), y_axis, (WIDE, 270))


def segments_plot(segments: pd.DataFrame) -> Chart:
    """Draw each segment's misfit, lower bound and tolerance. Of too many, show the worst."""
    table = segments.assign(excess=(segments["delta_min"] - segments["delta"]).fillna(-1))
    table = table.nlargest(_MOST_SEGMENTS, "excess").sort_index()
    places, marks = np.arange(len(table)), []
    for verdict, colour in (("fail", RED), ("pass", GREEN), ("inconclusive", GREY)):
        has_verdict = table["verdict"] == verdict
        if has_verdict.any():
            misfit = (table["statistic"][has_verdict] - 0.5).clip(lower=0)
            low, y = table["delta_min"][has_verdict], places[has_verdict]
            marks += [
                Mark("line", apart(low, misfit), apart(y, y), colour),
                Mark("dots", misfit, y, colour, verdict),
            ]
    tolerances = apart(table["delta"], table["delta"]), apart(places - 0.35, places + 0.35)
    marks += [Mark("thin line", *tolerances, INK, "tolerance")]
    names = {float(k): _segment_name(row) for k, row in enumerate(table.itertuples())}
    x_axis = Axis("Misfit found, with a line to its lower bound")
    y_axis = Axis(limits=(len(table) - 0.5, -0.5), ticks=names)
    return Chart(marks, x_axis, y_axis, (WIDE, 70 + 20 * len(table)))


def _segment_name(row: Any) -> str:
    size = f"{row.n_rows:,}, too small" if row.verdict == "too small" else f"{row.n_rows:,}"
    return printable(f"{shortened(row.column)[:16]} = {shortened(row.value)[:24]} ({size})")

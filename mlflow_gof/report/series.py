"""The page of a monitored series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.ticker import FixedLocator, MaxNLocator, PercentFormatter

from ..result import GofResult
from . import sentences
from .advice import drivers_sentence
from .pages import as_page, fragment
from .plots import BLUE, GREY, ORANGE, RED, render
from .sentences import joined

_SIZE = (5.6, 3.4)  # inches; two fit side by side
_EVIDENCE_TICKS = [-10, -5, -2, -1, 0, 1, 2, 5, 10, 30, 100, 300, 1000, 10_000, 100_000]


@dataclass(frozen=True)
class History:
    """``batches`` has the columns number, name, evidence, predicted and observed."""

    batches: pd.DataFrame
    threshold: float
    onset: int | None  # of the drift, after an alarm
    subject: str  # the event whose rates are shown
    suspects: list[str]


def series_page(
    news: str, action: str, figures: str, history: History, latest: GofResult, subject: str
) -> bytes:
    names = history.batches.set_index("number")["name"].dropna()
    onset = f" ({names[history.onset]})" if history.onset in names.index else ""
    body = fragment(
        "series.html",
        news=news,
        subject=subject,
        action=action,
        figures=figures,
        history=history,
        onset=history.onset and f"batch {history.onset}{onset}",
        suspects=sentences.names(history.suspects),
        latest=latest,
        summary=joined(*sentences.summary_parts(latest, with_size=False), drivers_sentence(latest)),
        evidence=_evidence_plot(history),
        rates=_rates_plot(history),
    )
    return as_page(body)


def _evidence_plot(history: History) -> bytes:
    batches = history.batches

    def draw(axes: Any) -> None:
        axes.plot(batches["number"], batches["evidence"], ".-", color=BLUE, label="evidence")
        axes.axhline(history.threshold, color=RED, lw=1, ls="--", label="alarm level")
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_locator(FixedLocator(_EVIDENCE_TICKS))
        axes.yaxis.set_major_formatter(lambda power, _: _as_e_value(power))
        _finish(axes, history, "Evidence of a misfit (e-value)")

    return render(draw, _SIZE)


def _as_e_value(power: float) -> str:
    return f"{10.0**power:g}" if abs(power) <= 2 else f"1e{power:g}"


def _rates_plot(history: History) -> bytes:
    def draw(axes: Any) -> None:
        for name, colour in (("predicted", BLUE), ("observed", ORANGE)):
            axes.plot(
                history.batches["number"], history.batches[name], ".-", color=colour, label=name
            )
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        _finish(axes, history, "Rate")

    return render(draw, _SIZE)


def _finish(axes: Any, history: History, label: str) -> None:
    if history.onset is not None and history.onset >= history.batches["number"].min():
        axes.axvline(history.onset, color=GREY, lw=1, ls=":", label="drift began")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Batch", ylabel=label)
    axes.legend()

"""The page of a monitored series."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..result import GofResult
from . import sentences
from .answer import summary
from .charts import ACROSS, BLUE, GREY, ORANGE, RED, Axis, Chart, Mark
from .details import drivers_sentence
from .facts import Subject
from .pages import as_page, fragment
from .plots import HALF, in_percent
from .sentences import joined

_POWERS_OF_TEN = [-30, -10, -5, -2, -1, 0, 1, 2, 5, 10, 30, 100, 300, 1000, 10_000, 100_000]


@dataclass(frozen=True)
class History:
    """A series' evidence and rates by batch, with the onset and the columns of any drift.

    ``batches`` has the columns number, name, evidence, predicted, observed, log_loss and roc_auc.
    The evidence and ``threshold`` are logarithms to base 10.
    """

    batches: pd.DataFrame
    threshold: float
    onset: int | None  # of the drift, after an alarm
    subject: str  # the event whose rates are shown
    suspects: list[str]
    accepted: dict[str, float]  # the scores in the check that accepted the model
    has_alarmed: bool


def series_page(
    news: str, action: str, figures: str, history: History, latest: GofResult, subject: Subject
) -> bytes:
    """Return a series' page, from its status in words, its history and the latest result."""
    names = history.batches.set_index("number")["name"].dropna()
    onset = f" ({names[history.onset]})" if history.onset in names.index else ""
    facts = {**replace(subject, data=None).facts(), "Latest batch": subject.data}
    facts["Batches"] = f"{history.batches['number'].max():,}"
    body = fragment(
        "series.html",
        news=news,
        facts=facts,
        action=action,
        figures=figures,
        history=history,
        onset=history.onset and f"batch {history.onset}{onset}",
        suspects=sentences.names(history.suspects),
        latest=latest,
        summary=joined(
            summary(latest, with_size=False, with_advice=False), drivers_sentence(latest)
        ),
        evidence=_evidence_plot(history),
        rates=_rates_plot(history),
        scores={
            title: _score_plot(history, name, title)
            for name, title in (("log_loss", "Log loss"), ("roc_auc", "AUC"))
            if history.batches[name].notna().any()
        },
    )
    return as_page(body)


def _evidence_plot(history: History) -> Chart:
    """Draw the evidence after each batch, against the alarm level.

    The evidence is a power of ten. ``arcsinh`` keeps a huge one from flattening the rest.
    """
    numbers, evidence = history.batches["number"], history.batches["evidence"].astype(float)
    marks = [
        Mark("line and dots", numbers, np.arcsinh(evidence), BLUE, "evidence"),
        Mark("dashes", ACROSS, np.arcsinh(history.threshold), RED, "alarm level"),
    ]
    ticks = {
        np.arcsinh(power): f"{10.0**power:g}" if abs(power) <= 2 else f"1e{power}"
        for power in _POWERS_OF_TEN
    }
    return _by_batch(marks, history, Axis("Evidence for an alarm", ticks=ticks))


def _score_plot(history: History, name: str, title: str) -> Chart:
    """Draw a score in each batch, against the level at which the model was accepted."""
    known = history.batches.dropna(subset=[name])
    marks = [Mark("line and dots", known["number"], known[name], BLUE, "batches")]
    if name in history.accepted:
        marks.append(Mark("dashes", ACROSS, history.accepted[name], ORANGE, "accepted"))
    return _by_batch(marks, history, Axis(title))


def _rates_plot(history: History) -> Chart:
    """Draw the event's predicted and observed rate in each batch."""
    marks = [
        Mark("line and dots", history.batches["number"], history.batches[name], colour, name)
        for name, colour in (("predicted", BLUE), ("observed", ORANGE))
    ]
    return _by_batch(marks, history, Axis("Rate", as_text=in_percent))


def _by_batch(marks: list[Mark], history: History, y_axis: Axis) -> Chart:
    """Return a chart of the marks by batch number, with a line where the drift began."""
    if history.onset is not None and history.onset >= history.batches["number"].min():
        marks = [*marks, Mark("dashes", history.onset, ACROSS, GREY, "drift began")]
    return Chart(marks, Axis("Batch", is_count=True), y_axis, HALF)

"""The rows of the tables on a result's page, as text."""

from __future__ import annotations

from ..result import GofResult
from ..stats.formatting import p_value_text, significant
from .details import SCORE_NAMES, with_interval
from .text import readouts


def usual_figures(result: GofResult) -> list[tuple[str, str, str]]:
    """Return the name, the value and the aim of each figure that the result has."""
    rows = []
    for name, title in SCORE_NAMES.items():
        if name in result.scores:
            aim = "high" if name == "roc_auc" else "low"
            rows.append((title[0].upper() + title[1:], f"{result.scores[name]:.4g}", aim))
    if (calibration := result.calibration) is not None:
        estimates = [
            ("Calibration slope", calibration.slope, "1"),
            ("Calibration intercept", calibration.intercept, "0"),
            ("Observed over expected", calibration.observed_over_expected, "1"),
        ]
        rows += [
            (title, with_interval(estimate), aim) for title, estimate, aim in estimates if estimate
        ]
        rows.append(("Binned error (ECE)", significant(calibration.ece), "low"))
    return rows


def paper_readouts(result: GofResult) -> list[tuple[str, ...]]:
    """Return each readout's name, T, standard error, delta_min, p-value and decision."""
    rows = []
    for name, readout in readouts(result).items():
        figures = (readout.statistic, readout.standard_error, readout.delta_min)
        texts = [f"{value:.4f}" for value in figures]
        decision = "yes" if readout.reject else "no"
        rows.append((name, *texts, p_value_text(readout.p_value), decision))
    return rows


def reference_weights(result: GofResult) -> list[tuple[str, str]]:
    """Return each reference's name, and the weight that the distinguisher gave it."""
    return [(name, f"{round(weight, 2) + 0:.2f}") for name, weight in result.references.items()]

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
    if (usual := result.calibration) is not None:
        estimates = [
            ("Calibration slope", usual.slope, "1"),
            ("Calibration intercept", usual.intercept, "0"),
            ("Observed over expected", usual.observed_over_expected, "1"),
        ]
        rows += [(title, with_interval(found), aim) for title, found, aim in estimates if found]
        rows.append(("Binned error (ECE)", significant(usual.ece), "low"))
    return rows


def paper_readouts(result: GofResult) -> list[tuple[str, ...]]:
    """Return each readout's name, T, standard error, delta_min, p-value and decision."""
    return [
        (
            name,
            *(f"{value:.4f}" for value in (found.statistic, found.standard_error, found.delta_min)),
            p_value_text(found.p_value),
            "yes" if found.reject else "no",
        )
        for name, found in readouts(result).items()
    ]


def reference_weights(result: GofResult) -> list[tuple[str, str]]:
    return [(name, f"{round(weight, 2) + 0:.2f}") for name, weight in result.references.items()]

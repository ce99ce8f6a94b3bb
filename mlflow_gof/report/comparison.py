"""A comparison as text, as a plot and as a page."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..holdout.violations import Violation
from ..result import GofResult
from ..stats.formatting import p_value_text
from ..stats.tails import critical_value
from .charts import BLUE, GREY
from .pages import as_page, fragment
from .plots import as_png
from .sentences import (
    has_lost_rows,
    hypothesis,
    joined,
    references_sentence,
    retest_sentence,
    time_sentence,
    too_few_sentence,
    withheld_sentence,
)
from .text import bullets, paragraphs, printable, wrapped

_CAVEAT = (
    "Models are ranked by a paired test on the Brier score. That does not prove that any of them "
    "fits, and a smaller delta_min does not prove a better model."
)


class Ranking(Protocol):
    """What a report needs of a comparison."""

    table: pd.DataFrame
    best: Any
    results: list[GofResult | None]
    options: dict[str, Any]
    violations: tuple[Violation, ...]
    retested_for: tuple[Violation, ...]


def comparison_text(comparison: Ranking) -> str:
    return paragraphs(
        wrapped(f"{comparison_sentence(comparison)} {_CAVEAT}"),
        printable(_shown(comparison).to_string(index=False)),
        wrapped(_legend(comparison)),
        bullets("Not tested", _errors(comparison)),
        bullets("Warnings", _warnings(comparison)),
    )


def comparison_html(comparison: Ranking, plot: bytes | None = None, subject: str = "") -> str:
    return fragment(
        "comparison.html",
        subject=subject,
        comparison=comparison,
        ranking=_ranking_sentence(comparison),
        notes=_notes(comparison),
        caveat=_CAVEAT,
        legend=_legend(comparison),
        table=_shown(comparison),
        plot=plot or _plot(comparison),
        errors=_errors(comparison),
        warnings=_warnings(comparison),
    )


def comparison_files(comparison: Ranking, subject: str) -> dict[str, bytes]:
    plot = _plot(comparison)
    page = as_page(comparison_html(comparison, plot, subject))
    return {"comparison_plot.png": plot, "report.html": page}


def comparison_sentence(comparison: Ranking) -> str:
    return joined(_ranking_sentence(comparison), _notes(comparison))


def _notes(comparison: Ranking) -> str:
    first = next(result for result in comparison.results if result is not None)
    has_too_few = not first.degrees_of_freedom and first.periods is not None
    too_few = too_few_sentence(first.periods) if has_too_few else ""
    lost = ""
    if has_lost_rows(first):
        lost = (
            f"{first.n_dropped:,} other rows lack a label or some model's prediction; the warnings "
            "say whose."
        )
    withheld = withheld_sentence(comparison.violations)
    failed = [result for result in comparison.results if result and result.verdict == "fail"]
    of_fits = [violation for result in failed for violation in result.retested_for]
    retests = (
        retest_sentence(comparison.retested_for, "The paired scores"),
        retest_sentence(of_fits, "The figures of a failed fit test", with_causes=False),
    )
    references = references_sentence(*failed)
    return joined(withheld, *retests, references, too_few, lost, time_sentence(first.periods))


def _ranking_sentence(comparison: Ranking) -> str:
    tested = [result for result in comparison.results if result is not None]
    rows = f"{tested[0].n_rows:,} rows"
    if len(tested) == 1:
        return f"Only one model was tested on these {rows}, so there is nothing to rank."
    if comparison.best is None:
        return f"These {rows} cannot tell which of the {len(tested)} models tested is the best."
    return (
        f"On these {rows}, {comparison.best} has the best probabilities of the "
        f"{len(tested)} models tested."
    )


def _best_first(comparison: Ranking) -> pd.DataFrame:
    verdicts = [result.verdict if result else "-" for result in comparison.results]
    exact = np.array([result and result.exact_p_value for result in comparison.results], float)
    table = comparison.table.assign(verdict=verdicts, exact_p_value=exact)
    return table.sort_values("brier", kind="stable", ignore_index=True)


def _shown(comparison: Ranking) -> pd.DataFrame:
    table = _best_first(comparison)
    shown = pd.DataFrame({"#": np.arange(1, len(table) + 1), "model": table["model"]})
    for name in ("version", "aliases"):
        if table[name].fillna("").ne("").any():
            shown[name] = table[name].fillna("")
    is_exact = table["exact_p_value"].notna().any() and not comparison.options["delta"]
    p_value = "exact_p_value" if is_exact else "p_value"
    for name in ("accuracy", "log_loss", "brier", "T", "delta_min", p_value):
        form = p_value_text if name == p_value else "{:.4f}".format
        shown[name] = ["-" if np.isnan(value) else form(value) for value in table[name]]
    return shown.assign(verdict=table["verdict"])


def _legend(comparison: Ranking) -> str:
    claim = hypothesis(comparison.options["delta"])
    return (
        f"The lowest Brier score is first. Each p-value and verdict is about that model alone: the "
        f'p-value tests "{claim}", and the verdict is that of `check`.'
    )


def _errors(comparison: Ranking) -> list[str]:
    failed = comparison.table.dropna(subset="error")
    return [f"{row.model}: {row.error}" for row in failed.itertuples()]


def _warnings(comparison: Ranking) -> list[str]:
    pairs = zip(comparison.table["model"], comparison.results, strict=True)
    return [f"{model}: {text}" for model, result in pairs if result for text in result.warnings]


def _plot(comparison: Ranking) -> bytes:
    table, alpha = _best_first(comparison), comparison.options["alpha"]
    rows = np.arange(len(table))
    names = [printable(name if len(name) < 28 else f"...{name[-25:]}") for name in table["model"]]
    misfit_margin = critical_value(alpha) * table["standard_error"]
    panels = [
        (table["brier_gap"], table["brier_gap_margin"], "Brier score above the lowest"),
        (table["T"] - 0.5, misfit_margin, "Misfit found, T - 1/2"),
    ]

    def draw(left: Any) -> None:
        x, y, width, height = left.get_position().bounds
        left.set_position((x, y, 0.46 * width, height))
        right = left.figure.add_axes((x + 0.54 * width, y, 0.46 * width, height))
        for axes, (centre, margin, label) in zip((left, right), panels, strict=True):
            axes.axvline(0, color=GREY, lw=1, ls="--")
            axes.errorbar(centre, rows, xerr=margin, fmt="o", color=BLUE, capsize=3)
            axes.set(xlabel=label, ylim=(len(table) - 0.5, -0.5), yticks=[])
            axes.locator_params(axis="x", nbins=4)
        left.set_yticks(rows, [f"{k + 1}. {name}" for k, name in enumerate(names)], fontsize=9)

    return as_png(draw, (8.6, min(1.2 + 0.32 * len(table), 60)), left=0.27)

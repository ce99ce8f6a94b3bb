"""A comparison as text, as a plot and as a page."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..diagnostics.pairs.head_to_head import HeadToHead
from ..holdout.violations import Violation
from ..result import GofResult
from ..stats.formatting import counted, p_value_text
from ..stats.tails import critical_value
from .charts import ACROSS, GREY, Axis, Chart, Mark, apart
from .facts import Subject
from .pages import as_page, fragment
from .plots import WIDE
from .png import as_png
from .sentences import (
    base_rate_sentence,
    has_lost_rows,
    hypothesis,
    joined,
    names,
    references_sentence,
    retest_sentence,
    time_sentence,
    too_few_sentence,
    withheld_sentence,
)
from .side_by_side import SideBySide
from .text import bullets, paragraphs, printable, side_by_side_text, wrapped

_TALLEST = 4000  # pixels, which caps the memory that the PNG file of very many models takes
_UNDER_THE_NAME = {
    "version": "\nversion {}",
    "aliases": "\n{}",
    "algorithm": "\n{}",
    "date": "\n{}",
}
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
    side_by_side: HeadToHead | None


def comparison_text(comparison: Ranking) -> str:
    """Return the printed summary of a comparison."""
    return paragraphs(
        wrapped(f"{comparison_sentence(comparison)} {_CAVEAT}"),
        *(printable(part.to_string(index=False)) for part in _text_tables(comparison)),
        wrapped(_legend(comparison)),
        side_by_side_text(comparison.side_by_side),
        bullets("Not tested", _errors(comparison)),
        bullets("Warnings", _warnings(comparison)),
    )


def comparison_html(comparison: Ranking, subject: Subject | None = None) -> str:
    """Return a comparison's page as an HTML fragment."""
    tested = [result for result in comparison.results if result is not None]
    counts = {"Rows": f"{tested[0].n_rows:,}", "Models": f"{len(comparison.results):,}"}
    return fragment(
        "comparison.html",
        facts={**(subject or Subject()).facts(), **counts},
        comparison=comparison,
        ranking=_ranking_sentence(comparison),
        notes=_notes(comparison),
        contenders=joined(
            _action_sentence(comparison), _contenders_sentence(comparison), _next_step(comparison)
        ),
        sides=comparison.side_by_side and SideBySide(comparison.side_by_side),
        caveat=_CAVEAT,
        legend=_legend(comparison),
        table=_page_table(comparison),
        charts=_charts(comparison),
        errors=_errors(comparison),
        warnings=_warnings(comparison),
    )


def comparison_files(comparison: Ranking, subject: Subject) -> dict[str, bytes]:
    """Return the content of a comparison's plot and page, by file name."""
    page = as_page(comparison_html(comparison, replace(subject, model=None)))
    return {"comparison_plot.png": as_png(*_charts(comparison)), "report.html": page}


def comparison_sentence(comparison: Ranking) -> str:
    """Return the ranking, the contenders, the next step and the caveats as one paragraph."""
    parts = _ranking_sentence, _action_sentence, _contenders_sentence, _next_step, _notes
    return joined(*(part(comparison) for part in parts))


def _action_sentence(comparison: Ranking) -> str:
    """Say what follows from the ranking, with no code and no figure."""
    tested = [result for result in comparison.results if result is not None]
    untested = ""
    if n_untested := len(comparison.results) - len(tested):
        more = counted(n_untested, "more model", "more models")
        untested = f"{more} could not be tested and may be better, so mend that before you choose."
    if all(map(base_rate_sentence, tested)):
        none = "No model does better than the base rate, so none is worth serving yet."
        return joined(none, untested)
    if n_untested or comparison.violations:
        return untested
    if comparison.best is not None:
        return "It should replace the one that serves." if _next_step(comparison) else "Prefer it."
    return "Choose among the contenders on other grounds, or gather more rows."


def _next_step(comparison: Ranking) -> str:
    """Say how to replace a version that holds an alias, if it is ruled out."""
    table = _best_first(comparison).dropna(subset="brier")
    beaten = table[~table["is_contender"].astype(bool) & table["aliases"].fillna("").astype(bool)]
    if beaten.empty:
        return ""
    leader, (holder, aliases) = table["model"].iloc[0], beaten[["model", "aliases"]].iloc[0]
    alias = aliases.split(", ")[0]
    return (
        f"{names([holder])} holds the alias {names([alias])}, although it is beaten. To replace "
        f'it, pass {names([leader])} to `check`, with rule="better" and promote="{alias}". With '
        "baseline in place of promote, that only shows what would change."
    )


def _notes(comparison: Ranking) -> str:
    """Return the caveats on a ranking: violations, retests, references, lost rows and time."""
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
    retested = {
        model: result.retested_for
        for model, result in zip(comparison.table["model"], comparison.results, strict=True)
        if result and result.verdict == "fail" and result.retested_for
    }
    of_fits = [violation for violations in retested.values() for violation in violations]
    fit_figures = f"The figures of the failed fit test of {names(list(retested))}"
    retests = (
        retest_sentence(comparison.retested_for, "The paired scores"),
        retest_sentence(of_fits, fit_figures, with_causes=False),
    )
    references = references_sentence(*failed)
    return joined(withheld, *retests, references, too_few, lost, time_sentence(first.periods))


def _ranking_sentence(comparison: Ranking) -> str:
    """Name the best model, or else say how far the rows narrow the choice."""
    tested = [result for result in comparison.results if result is not None]
    rows = f"{tested[0].n_rows:,} rows"
    if len(tested) == 1:
        return f"Only one model was tested on these {rows}, so there is nothing to rank."
    n_contenders = comparison.table["is_contender"].sum()
    if comparison.best is None and n_contenders < len(tested):
        return f"These {rows} rule out {len(tested) - n_contenders} of the {len(tested)} models."
    if comparison.best is None:
        return f"These {rows} cannot tell which of the {len(tested)} models tested is the best."
    return (
        f"On these {rows}, {comparison.best} has the best probabilities of the "
        f"{len(tested)} models tested."
    )


def _contenders_sentence(comparison: Ranking) -> str:
    """Name the contenders and the models that are ruled out, if there is no single best."""
    table = _best_first(comparison).dropna(subset="brier")
    remaining, ruled_out = (
        list(table["model"][table["is_contender"] == flag]) for flag in (True, False)
    )
    if comparison.best is not None or not ruled_out:
        return ""
    if len(remaining) == 1:
        contenders = (
            f"The only contender is {names(remaining)}, although it does not pass the stricter "
            "test against every other model that would name it the best."
        )
    else:
        contenders = (
            f"The contenders are {names(remaining)}; the rows cannot tell which is the best."
        )
    return (
        f"{contenders} Ruled out, since another model is significantly better: {names(ruled_out)}."
    )


def _best_first(comparison: Ranking) -> pd.DataFrame:
    """Return the table sorted by Brier score, with each model's verdict and exact p-value."""
    verdicts = [result.verdict if result else "-" for result in comparison.results]
    exact = np.array([result and result.exact_p_value for result in comparison.results], float)
    table = comparison.table.assign(verdict=verdicts, exact_p_value=exact)
    return table.sort_values("brier", kind="stable", ignore_index=True)


def _formatted_table(comparison: Ranking) -> pd.DataFrame:
    """Return the table as readers see it: numbered, formatted, and without blank columns."""
    table = _best_first(comparison)
    shown = pd.DataFrame({"#": np.arange(1, len(table) + 1), "model": table["model"]})
    # A URI of the registry already shows its version, unless it is an alias.
    is_in_uri = [
        str(m).endswith(f"/{v}") for m, v in zip(table["model"], table["version"], strict=True)
    ]
    table["version"] = table["version"].mask(is_in_uri)
    for name in ("version", "aliases", "algorithm", "date"):
        if any(values := ["" if pd.isna(value) else value for value in table[name]]):
            shown[name] = values
    is_exact = table["exact_p_value"].notna().any() and not _has_tolerance(comparison)
    p_value = "exact_p_value" if is_exact else "p_value"
    for name in ("roc_auc", "brier", "log_loss", "delta_min", p_value):
        form = p_value_text if name == p_value else "{:.4f}".format
        shown[name] = ["-" if np.isnan(value) else form(value) for value in table[name]]
    is_contender = (
        table["is_contender"].map({True: "yes", False: "no"}).where(table["brier"].notna(), "-")
    )
    shown = shown.assign(contender=is_contender, verdict=table["verdict"])
    return shown.rename(columns={"roc_auc": "AUC", "exact_p_value": "p_value"})


def _has_tolerance(comparison: Ranking) -> bool:
    return bool(comparison.options["delta"] or comparison.options.get("odds_factor"))


def _legend(comparison: Ranking) -> str:
    """Say how the table is ordered, and what its p-values and verdicts test."""
    claim = hypothesis(comparison.options["delta"])
    if (factor := comparison.options.get("odds_factor")) is not None:
        claim = f"the misfit is at most that of odds off by a factor of {factor:g}"
    return (
        "The lowest Brier score is first. A p-value or verdict is about that model's fit, and is "
        f'no comparison: the p-value tests "{claim}". Where the other models serve as references, '
        "more misfit may be found than by `check` alone."
    )


def _errors(comparison: Ranking) -> list[str]:
    failed = comparison.table.dropna(subset="error")
    return [f"{row.model}: {row.error}" for row in failed.itertuples()]


def _warnings(comparison: Ranking) -> list[str]:
    pairs = zip(comparison.table["model"], comparison.results, strict=True)
    return [f"{model}: {text}" for model, result in pairs if result for text in result.warnings]


def _text_tables(comparison: Ranking) -> list[pd.DataFrame]:
    """Return the table, in two parts if it says what the models are, so that it fits a terminal."""
    shown = _formatted_table(comparison)
    descriptors = [name for name in _UNDER_THE_NAME if name in shown]
    if not descriptors:
        return [shown]
    return [shown[["#", "model", *descriptors]], shown.drop(columns=["model", *descriptors])]


def _page_table(comparison: Ranking) -> pd.DataFrame:
    """Return the table with what each model is under its name, to save width."""
    shown = _formatted_table(comparison)
    for name, form in _UNDER_THE_NAME.items():
        if name in shown:
            shown["model"] += [form.format(value) if value else "" for value in shown.pop(name)]
    return shown


def _charts(comparison: Ranking) -> list[Chart]:
    """Draw two panels: each model's Brier score above the lowest, and its misfit."""
    table, alpha = _best_first(comparison), comparison.options["alpha"]
    rows = np.arange(len(table))
    labels = [printable(name if len(name) < 24 else f"...{name[-21:]}") for name in table["model"]]

    def panel(centre: Any, margin: Any, title: str, ticks: list[str], width: int) -> Chart:
        marks = [
            Mark("dashes", 0, ACROSS, GREY),
            Mark("line", apart(centre - margin, centre + margin), apart(rows, rows)),
            Mark("dots", centre, rows),
        ]
        y_axis = Axis(limits=(len(rows) - 0.5, -0.5), ticks=dict(enumerate(ticks)))
        height = min(60 + 26 * len(rows), _TALLEST)
        return Chart(marks, Axis(title), y_axis, (width, height))

    numbers = [f"{row + 1}." for row in rows]
    titles = [f"{number} {name}" for number, name in zip(numbers, labels, strict=True)]
    misfit_margin = critical_value(alpha) * table["standard_error"]
    gaps = table["brier_gap"], table["brier_gap_margin"]
    return [
        panel(*gaps, "Brier score above the lowest", titles, 430),
        panel(table["T"] - 0.5, misfit_margin, "Misfit found, T - 1/2", numbers, WIDE - 430),
    ]

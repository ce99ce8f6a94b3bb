"""Results in plain words, for terminals and for the top of a page."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

from ..core.readouts import Readout
from ..diagnostics.pairs.head_to_head import HeadToHead
from ..result import GofResult
from ..stats.formatting import printable
from . import details
from .answer import Verdict, answer_of
from .conclusion import is_shown_wrong
from .justification import p_values_sentence
from .sentences import joined, reading_sentence
from .side_by_side import SideBySide

_RATES = "A subgroup's rates come from the half of its rows that confirmed it."


def readouts(result: GofResult) -> dict[str, Readout]:
    """Return the result's three readouts, by the names under which they are shown."""
    return {"headline": result, "cross-fit": result.cross, "split": result.split}


def result_text(result: GofResult, check: Verdict | None = None) -> str:
    """Return the answer, what to do and why, the usual figures, and where the misfit is."""
    answer = answer_of(result, check)
    statistic = (
        f"T {result.statistic:.4f}, delta_min {result.delta_min:.4f}, {result.n_rows:,} rows."
    )
    figures = [
        details.scores_sentence(result),
        details.calibration_sentence(result),
        statistic,
    ]
    where = [details.drivers_sentence(result), details.noise_sentence(result)]
    has_subgroups = any(finding.kind == "subgroup" for finding in result.findings)
    return paragraphs(
        wrapped(f"{answer.verdict.upper()}. {answer.headline}"),
        wrapped(answer.action),
        wrapped(answer.justification),
        side_by_side_text(check.side_by_side if check else None),
        wrapped(joined(*figures, p_values_sentence(result))),
        bullets(
            "Findings" if is_shown_wrong(result) else "Possible findings", map(str, result.findings)
        ),
        wrapped(joined(_RATES if has_subgroups else "", *where, details.cost_sentence(result))),
        bullets("Warnings", result.warnings),
        wrapped(result.reading if check else reading_sentence(result)),
    )


def side_by_side_text(pair: HeadToHead | None) -> str:
    """Return what changed between two models as text, or nothing without a pair."""
    if pair is None:
        return ""
    sides = SideBySide(pair)
    return paragraphs(
        aligned(sides.columns, sides.figures),
        wrapped(joined(sides.note, sides.cause, sides.decisions, sides.where)),
        bullets("Where they differ", map(str, pair.differences)),
        aligned(sides.segment_columns, sides.segments),
    )


def aligned(titles: Sequence[str], rows: Sequence[Sequence[str]], are_words: bool = False) -> str:
    """Return a table, or nothing if it has no rows. Figures after the first column go right."""
    lines = [[printable(cell).replace("\n", " ") for cell in line] for line in (titles, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    pad = str.ljust if are_words else str.rjust
    padded = ([line[0].ljust(first), *map(pad, line[1:], widths)] for line in lines)
    return "\n".join("  ".join(line).rstrip() for line in padded) if rows else ""


def wrapped(text: str, indent: str = "") -> str:
    """Return the text made printable and wrapped, with ``indent`` before each later line."""
    return textwrap.fill(
        printable(text),
        96,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def bullets(title: str, items: Iterable[str]) -> str:
    """Return a titled list, or nothing if it has no items."""
    lines = [wrapped(f"- {item}", "  ") for item in items]
    return "\n".join([f"{title}:", *lines]) if lines else ""


def paragraphs(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part)

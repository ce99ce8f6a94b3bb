"""Results in plain words, for terminals and for the top of a page."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

from ..core.readouts import Readout
from ..result import GofResult
from ..stats.formatting import p_value_text
from .advice import advice_below, calibration_sentence, cost_sentence, drivers_sentence
from .sentences import (
    exact_sentence,
    joined,
    reading_sentence,
    readouts_sentence,
    summary_parts,
    width_sentence,
)


def readouts(result: GofResult) -> dict[str, Readout]:
    return {"headline": result, "cross-fit": result.cross, "split": result.split}


def result_text(result: GofResult, said: str = "") -> str:
    """What a verdict above it has ``said`` is not repeated."""
    next_step = advice_below(result, is_check=bool(said))
    opening = [
        "" if said else f"{result.verdict.upper()}.",
        *summary_parts(result, with_size=not said, with_caveat=True),
        width_sentence(result.tolerance),
        next_step.action,
    ]
    lines = [f"{'':<10}{'T':>8}{'std. error':>12}{'delta_min':>11}{'p-value':>10}  reject"]
    lines += [
        f"{name:<10}{r.statistic:>8.4f}{r.standard_error:>12.4f}{r.delta_min:>11.4f}"
        f"{p_value_text(r.p_value):>10}  {'yes' if r.reject else 'no'}"
        for name, r in readouts(result).items()
    ]
    return paragraphs(
        wrapped(joined(*(sentence for sentence in opening if sentence not in said))),
        wrapped(joined(cost_sentence(result), drivers_sentence(result))),
        bullets("Findings", map(str, result.findings)),
        "\n".join([*lines, wrapped(joined(readouts_sentence(result), exact_sentence(result)))]),
        wrapped(calibration_sentence(result)),
        bullets("Warnings", result.warnings),
        wrapped(reading_sentence(result)),
        wrapped(next_step.sentence),
    )


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        printable(text),
        96,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def bullets(title: str, items: Iterable[str]) -> str:
    lines = [wrapped(f"- {item}", "  ") for item in items]
    return "\n".join([f"{title}:", *lines]) if lines else ""


def paragraphs(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part)

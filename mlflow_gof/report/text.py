"""Results in plain words, for terminals and for the top of a page."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from math import floor

from ..result import GofResult
from ..stats.formatting import p_value_text, percent
from ..stats.readouts import Readout


def verdict_sentence(result: GofResult) -> str:
    rows, delta = f"On these {result.n_rows:,} rows", result.options["delta"]
    if result.delta_min == 0:
        return f"{rows}, the test found no sign that the model's probabilities are wrong."
    if not result.reject:
        return (
            f"{rows}, the model's probabilities are off, but not provably by more than the "
            f"tolerance of {delta:g}."
        )
    beyond = f", by more than the tolerance of {delta:g}" if delta else ""
    return f"{rows}, the model's probabilities are wrong{beyond}."


def caveat_sentence(result: GofResult) -> str:
    if result.delta_min == 0:
        return "That does not prove them right: more rows or other features may show a misfit."
    confidence = percent(1 - result.options["alpha"], 3)
    return (
        "A checker tells real labels from labels drawn from the model at least "
        f"{floor(1e4 * (0.5 + result.delta_min)) / 100:g}% of the time ({confidence} confidence), "
        "where a correct model allows 50%. That does not prove that the misfit is no larger, or "
        "that the model is inaccurate."
    )


def readouts(result: GofResult) -> dict[str, Readout]:
    return {"headline": result, "cross-fit": result.cross, "split": result.split}


def result_text(result: GofResult) -> str:
    lines = [f"{'':<10}{'T':>8}{'std. error':>12}{'delta_min':>11}{'p-value':>10}  reject"]
    lines += [
        f"{name:<10}{r.statistic:>8.4f}{r.standard_error:>12.4f}{r.delta_min:>11.4f}"
        f"{p_value_text(r.p_value):>10}  {'yes' if r.reject else 'no'}"
        for name, r in readouts(result).items()
    ]
    return paragraphs(
        wrapped(f"{verdict_sentence(result)} {caveat_sentence(result)}"),
        "\n".join(lines),
        bullets("Findings", map(str, result.findings)),
        bullets("Warnings", result.warnings),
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

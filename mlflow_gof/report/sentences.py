"""What a result means, a sentence at a time."""

from __future__ import annotations

from collections.abc import Sequence
from math import floor
from typing import Any

from ..result import GofResult
from ..stats.formatting import percent, shortened, significant
from ..stats.tolerance import Tolerance


def summary(result: GofResult) -> str:
    return joined(omission_sentence(result), verdict_sentence(result))


def verdict_sentence(result: GofResult) -> str:
    rows, tolerance = f"On these {result.n_rows:,} rows", result.tolerance
    if result.delta_min == 0:
        return f"{rows}, the test found no sign that the model's probabilities are wrong."
    if not result.reject:
        return (
            f"{rows}, the model's probabilities are off, but not provably by more than "
            f"{tolerance_phrase(tolerance)}."
        )
    beyond = f", by more than {tolerance_phrase(tolerance)}" if tolerance.delta else ""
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


def tolerance_phrase(tolerance: Tolerance) -> str:
    size = significant(tolerance.delta) if tolerance.is_scaled else f"{tolerance.delta:g}"
    factor = tolerance.odds_factor
    notes = ["scaled to the model's uncertainty"] if tolerance.is_scaled else []
    if factor is not None:
        error = f"{factor - 1:.0%}" if factor < 2 else f"a factor of {significant(factor)}"
        notes.append(f"like odds that are off by {error}")
    return f"the tolerance of {size}" + (f" ({'; '.join(notes)})" if notes else "")


def width_sentence(tolerance: Tolerance) -> str:
    if not tolerance.is_too_wide:
        return ""
    return (
        f"The tolerance of {tolerance.delta:g} is so wide that a model which never predicts the "
        "rarer classes could pass. Leave delta out to scale it, here to "
        f"{significant(tolerance.default)}."
    )


def omission_sentence(result: GofResult) -> str:
    if result.omission is None:
        return ""
    columns = result.omission.columns
    own = (
        "is not provably beyond the tolerance"
        if result.omission.own_delta_min
        else "shows no misfit"
    )
    others = (
        f"{names(columns)}, which it does not take," if columns else "Columns that it does not take"
    )
    return f"On its own inputs the model {own}. {others} would improve it."


def reading_sentence(result: GofResult) -> str:
    return joined(result.reading, left_out_sentence(result))


def left_out_sentence(result: GofResult) -> str:
    by_reason: dict[str, list[Any]] = {}
    for name, reason in result.left_out.items():
        by_reason.setdefault(reason, []).append(name)
    parts = [f"{names(columns)} ({reason})" for reason, columns in by_reason.items()]
    return f"Left out: {'; '.join(parts)}." if parts else ""


def names(columns: Sequence[Any], limit: int = 6) -> str:
    """
    >>> names(["a", "b", "c"]), names(range(9), 2)
    ('`a`, `b` and `c`', '`0`, `1` and 7 more')
    """
    shown = ["`{}`".format(shortened(name).replace("`", "'")) for name in columns[:limit]]
    shown += [f"{len(columns) - limit:,} more"] * (len(columns) > limit)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))

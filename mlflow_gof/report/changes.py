"""What a monitor says of a change: what it is, since when, what it costs, and what to do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..monitoring.growth import Growth
from ..monitoring.inputs import DEAD, MOVED, NEW_LEVELS, UNRELATED
from ..monitoring.state import Batch
from ..stats.formatting import percent
from .monitor import NEW_SERIES, RETRAIN, Words, unless_in_doubt
from .sentences import joined, names

_HAPPENED = {
    DEAD: "Empty or stuck at one value",
    MOVED: "Moved far from the usual range",
    NEW_LEVELS: "With new levels",
    UNRELATED: "No longer tied to the other inputs",
}
_NO_LEARNING = "Do not retrain or adapt on these rows."
_MEND = f"{_NO_LEARNING} Once it is mended, pass {NEW_SERIES}."
_ADAPT = "A correction can mend that, and the model can stay. `adapt` keeps one up to date."


def alarm_words(
    alarm: Growth,
    batches: Mapping[int, Batch],
    alarm_at: int,
    accepted: Mapping[str, float],
) -> Words:
    """Word an alarm that was raised at the batch numbered ``alarm_at``.

    ``batches`` are the latest ones by number, and ``accepted`` has the scores of the check.
    """
    onset = alarm.onset or 1
    name = batches[onset].name if onset in batches else None
    since = f"since batch {onset}" + (f" ({name})" if name else "")
    cost = _cost_clause(
        [batch for number, batch in batches.items() if number < onset],
        [batch for number, batch in batches.items() if number >= onset],
        accepted,
    )
    columns = names(alarm.columns)
    if alarm.cause == "input":
        has, it = ("has", "it") if len(alarm.columns) == 1 else ("have", "them")
        news = f"ALARM. {columns} {has} been empty or stuck {since}, and the model relies on {it}"
        return Words(f"{news}{cost}.", f"Mend the feed of {columns}. {_MEND}", advice="mend")
    up_to_it = [batch for number, batch in batches.items() if number <= alarm_at]
    if alarm.cause == "misfit":
        news = "ALARM. The model's rate or confidence has been far off from the start."
        words = Words(news, _ADAPT, advice="adapt")
    elif not alarm.columns:
        news = f"ALARM. The model's rate or confidence has shifted {since}{cost}."
        words = Words(news, _ADAPT, advice="adapt")
    elif up_to_it and alarm.columns[0] in up_to_it[-1].changed:
        news = f"ALARM. {columns} changed, and the model's errors have grown {since}{cost}."
        action = f"Check the feed of {columns}, and mend it before anything else."
        action += " If the new values are right, the model must learn them."
        words = Words(news, action, advice="mend")
    else:
        news = f"ALARM. The model's errors along {columns} have grown {since}{cost}."
        words = Words(news, RETRAIN, advice="retrain")
    return unless_in_doubt(words, up_to_it)


def with_the_inputs_now(words: Words, alarm: Growth, dead: Sequence[str]) -> Words:
    """Put a dead input before the advice of an earlier alarm, which would have it learned."""
    if not (others := [n for n in dead if alarm.cause != "input" or n not in alarm.columns]):
        return words
    first = f"First mend the feed of {names(others)}, which is now empty or stuck."
    action = joined(first, words.action if alarm.cause == "input" else _NO_LEARNING)
    return replace(words, action=action, advice="mend")


def changes_sentence(changes: Mapping[str, str], with_advice: bool) -> str:
    """Name the inputs that have changed, by what happened to them."""
    by_kind = {
        title: [name for name, what in changes.items() if what == kind]
        for kind, title in _HAPPENED.items()
    }
    found = [f"{title}: {names(columns)}." for title, columns in by_kind.items() if columns]
    return joined(
        *found, "Unless you expected that, check the feed." * (with_advice and any(found))
    )


def _cost_clause(
    before: Sequence[Batch], after: Sequence[Batch], accepted: Mapping[str, float]
) -> str:
    old, new = _log_loss(before) or accepted.get("log_loss"), _log_loss(after)
    return f"; its error is {percent(new / old - 1)} higher" if old and new and new > old else ""


def _log_loss(batches: Sequence[Batch]) -> float | None:
    known = [(b.scores["log_loss"], b.n_rows) for b in batches if "log_loss" in b.scores]
    return (
        float(np.average(np.array(known)[:, 0], weights=np.array(known)[:, 1])) if known else None
    )

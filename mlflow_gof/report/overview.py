"""The overview of the registry, as text and as a page."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..stats.formatting import counted
from .pages import fragment
from .sentences import joined
from .text import aligned, paragraphs, wrapped

_ACTIONS = {
    "alarm": "Start with the alarms, whose runs say what to do.",
    "alarm in doubt": "Start with the alarms in doubt, and mend their data.",
    "failed": "Start with the failed checks, whose runs say what to do.",
    "monitor quiet": "Find out why batches have stopped coming.",
    "never tested": "Check the versions that were never tested.",
}
_TITLES = ["Model", "Aliases", "State", "Gate", "Fit", "Checked", "Monitor", "Last batch"]


def overview_text(table: pd.DataFrame) -> str:
    rows = [[*_cells(row), _text(row.link)] for row in table.itertuples()]
    return paragraphs(wrapped(joined(*_opening(table))), aligned([*_TITLES, "Run"], rows, True))


def overview_html(table: pd.DataFrame) -> str:
    headline, action = _opening(table)
    rows = [(_cells(row), _text(row.link), row.needs_attention) for row in table.itertuples()]
    tone = "fail" if table["needs_attention"].any() else "pass" if rows else ""
    values = {"headline": headline, "action": action, "tone": tone}
    return fragment("overview.html", titles=_TITLES, rows=rows, **values)


def _opening(table: pd.DataFrame) -> tuple[str, str]:
    """Return what needs attention, and what to do first."""
    if table.empty:
        return "No version holds an alias.", "A version shows here once it is promoted."
    versions = f"{counted(len(table), 'version', 'versions')} with an alias"
    counts = table.loc[table["needs_attention"], "state"].value_counts(sort=False)
    if counts.empty:
        return f"Of {versions}, none needs attention.", ""
    kinds = ", ".join(f"{count:,} {state}" for state, count in counts.items())
    needs = "needs" if counts.sum() == 1 else "need"
    return f"Of {versions}, {counts.sum():,} {needs} attention: {kinds}.", _ACTIONS[counts.index[0]]


def _cells(row: Any) -> list[str]:
    state = row.state.upper() if row.needs_attention else row.state
    monitor = _text(row.monitor) + (f" ({row.cause})" if pd.notna(row.cause) else "")
    of_check = _text(row.gate), _text(row.fit), _age(row.check_age_days)
    model = f"{row.model} v{row.version}"
    return [model, row.aliases, state, *of_check, monitor, _age(row.batch_age_days)]


def _text(value: Any) -> str:
    return "-" if pd.isna(value) else str(value)


def _age(days: float) -> str:
    if pd.isna(days):
        return "-"
    return f"{int(max(days, 0) * 24)} h ago" if days < 2 else f"{int(days):,} days ago"

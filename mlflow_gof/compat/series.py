"""Migrate what a monitor stored in an earlier format."""

from __future__ import annotations

from typing import Any

# The keys of a series in formats 1 to 3.
_RENAMED_KEYS = {
    "course": "period_sums",
    "judgement": "period_evidence",
    "swings": "is_overdispersed",
    "wealth": "e_process",
}


def with_current_keys(stored: dict[str, Any]) -> dict[str, Any]:
    """For a batch or a ledger, and the parts within it whose keys are not users' names."""
    renamed = {_RENAMED_KEYS.get(key, key): value for key, value in stored.items()}
    inner = [key for key in ("opening", "period_evidence") if renamed.get(key)]
    return renamed | {key: with_current_keys(renamed[key]) for key in inner}


def with_sums_by_time(stored: dict[str, Any], name: str) -> dict[str, Any]:
    """For a batch or a ledger. Format 3 had sums by the series' one time, which has this name."""
    rest = {key: value for key, value in stored.items() if key != "period_sums"}
    sums = stored.get("period_sums")
    return {**rest, "sums_by_time": {name: sums}} if sums and sums["periods"] else rest

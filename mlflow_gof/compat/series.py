"""Migrate what a monitor stored, with one function for each kind of JSON value in a series.

One series may hold values of several formats, and a batch does not record its own. So each function
goes by the keys that it finds, and leaves a current value as it is.

======  ============================================================================
Format  What it added
======  ============================================================================
2       Ledgers, the online learner, and a tolerance that is scaled by default
3       The series' time, sums by that one time, and a test for each rare class
4       Sums by every possible time, with the choice among them made for each batch
5       Each batch's errors and changed inputs, the past, and no tolerance by default
======  ============================================================================

Format 4 may also have ``odds_factor`` in the settings, and a tag of constant columns beside each
batch, which is not read.

What was never recorded, such as the label counts of an old batch, stays unknown.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

Json = dict[str, Any]

# The keys of formats 1 to 3.
_RENAMED_KEYS = {
    "course": "period_sums",
    "judgement": "period_evidence",
    "swings": "is_overdispersed",
    "wealth": "e_process",
}
_BY_BATCH = ""  # the name of the time if each batch is a period


def current_settings(stored: Json) -> Json:
    """Return a series' settings with every key of today's. ``format_version`` stays as stored.

    A series that recorded no time takes its rows as independent.
    """
    defaults = {
        "began_in_format": stored["format_version"],
        "time": {"by": "rows", "is_found": False},
        "subject": None,
        "odds_factor": None,
    }
    return defaults | stored


def upgraded_settings(settings: Json, format_version: int, subject: Json | None) -> Json | None:
    """Return the settings to store before a batch of this format is added, if they must change.

    The new number stops an older release, which could not read that batch.
    """
    if settings["format_version"] >= format_version:
        return None
    return settings | {"format_version": format_version, "subject": subject}


def was_upgraded(settings: Json) -> bool:
    """Return whether a later release has rewritten the settings, and with them the subject."""
    return bool(settings["began_in_format"] < settings["format_version"])


def has_fixed_default_delta(settings: Json) -> bool:
    """Return whether the series began when the default tolerance was fixed, and not scaled."""
    return bool(settings["began_in_format"] == 1)


def has_a_tolerance_by_default(settings: Json) -> bool:
    """Return whether the series began when a misfit raised the alarm even with no ``delta``."""
    return bool(settings["began_in_format"] < 5)


def has_old_digests(settings: Json) -> bool:
    """Return whether some of the series' batches are stored under ``holdout.old_digests``."""
    return bool(settings["began_in_format"] < 5)


def tests_rare_classes(settings: Json) -> bool:
    """Return whether the series has had a share of alpha for rare classes from its start."""
    return bool(settings["began_in_format"] >= 3)


def recorded_subject(settings: Json, last_parameters: Callable[[], Mapping[str, str]]) -> Json:
    """Return what the series watches. An old one has only the targets, in its last batch's run."""
    if settings["subject"] is None:
        return {"targets": last_parameters().get("targets")}
    return settings["subject"]


def current_batch(stored: Json, time_name: str) -> Json:
    """Return a batch in today's format. ``time_name`` names the time in the series' settings."""
    batch = _renamed(stored)
    if batch.get("period_evidence"):
        batch["period_evidence"] = _renamed(batch["period_evidence"])
    sums = batch.pop("period_sums", None)
    if sums and sums["periods"]:
        batch["sums_by_time"] = {time_name: sums}
    return batch


def current_ledger(stored: Json, time_name: str, track_of: Callable[[Json], Json]) -> Json:
    """Return a ledger's header in today's format. ``track_of`` begins a track from period sums."""
    header: Json = {"tracks": {}, **_renamed(stored)}
    header["opening"] = _renamed(header["opening"])
    sums = header.pop("period_sums", None)
    if sums and sums["periods"]:
        track = track_of(sums)
        if time_name == _BY_BATCH:  # the next batch must follow the last one, not the median one
            track["median"] = sums["periods"][-1]
        header["tracks"] = {time_name: track}
    return header


def current_learners(stored: Json, untrained: Json) -> Json:
    """Return a batch's online learners in today's format.

    Old batches lack the learner by periods, and the sums of the batch alone. The latter become
    those of an ``untrained`` learner.
    """
    return {"lessons": None, "batch": untrained} | stored


def _renamed(stored: Json) -> Json:
    """Rename only the outer keys, since inner ones may be a user's classes or columns."""
    return {_RENAMED_KEYS.get(key, key): value for key, value in stored.items()}

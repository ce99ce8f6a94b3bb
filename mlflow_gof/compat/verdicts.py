"""Judge the results of earlier releases, which stored less than a verdict now uses."""

from __future__ import annotations

from importlib import import_module
from math import inf
from typing import Any


def why_no_pass_without_evidence(
    stored: dict[str, Any], delta: float | None, alpha: float
) -> str | None:
    """Return what keeps a stored result from a pass, or ``None`` if it passes.

    It is for release 0.4 or earlier, whose results lack the key ``evidence``. Before 0.4 they have
    no verdict either, and are judged by their metrics alone.
    """
    if "verdict" not in stored:
        return None
    evaluate_again = (
        "An earlier release saved this result, so evaluate again to judge it on other terms."
    )
    tolerance, dropped = stored["tolerance"], stored["dropped"]
    was_scaled = tolerance["is_scaled"] or tolerance["delta"] != stored["verdict_delta"]
    has_parts = bool(stored["segments"]) or len(stored["classes"]) > 2
    # A lower alpha makes a pass harder, and a higher one lets a segment or a class fail sooner.
    stored_alpha = stored["options"]["alpha"]
    if alpha < stored_alpha or (alpha > stored_alpha and has_parts):
        return evaluate_again
    if delta == (None if was_scaled else stored["verdict_delta"]):
        return None if stored["verdict"] == "pass" else f"It is {stored['verdict']}."
    if delta is None and has_parts:
        return evaluate_again
    delta = delta or tolerance["default"]
    lost = dropped["unknown"], dropped["unpredicted"]
    has_lost_rows = max(lost) > (stored["n_rows"] + sum(lost)) * delta / 2
    return evaluate_again if has_lost_rows or delta < (stored["delta_to_pass"] or 1) else None


def evidence_of_old_pickle(result: Any) -> Any:
    """Rebuild a ``GofResult``'s ``Evidence``, for use at the result's own alpha only.

    Each segment's lower bound stands in for its estimate, with no error.
    """
    # They are imported by name, since they lie above this package.
    core = import_module("..core.evidence", __package__)
    default, table = result.judged_at.default, result.segments
    bounds = () if table is None else table["delta_min"].dropna()
    return core.Evidence(
        overall=core.Misfit.of(result, default),
        size=core.SampleSize.of(result.totals),
        segments=tuple(core.Misfit(bound, 0.0, inf, default) for bound in bounds),
        rare_classes=None,
        dropped=result.dropped or core.Dropped(),
        violations=result.violations,
    )

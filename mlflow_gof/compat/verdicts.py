"""Judge the results of earlier releases, which stored less than a verdict now uses."""

from __future__ import annotations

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

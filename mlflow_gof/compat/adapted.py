"""Migrate the state that an adapted version stores.

Format 2 adds the brake and sketches of the batches' rows, which both start empty, and keeps the
gain's sums in an object of their own. Format 3 adds the brake's precedent, without which a new
model has no allowance. The correction that a version serves is the same in all.
"""

from __future__ import annotations

from typing import Any


def current_state_fields(stored: dict[str, Any], gain_class: type) -> dict[str, Any]:
    """Return the fields of an ``AdaptationState`` of any format, as those of today's."""
    if "original_loss" not in stored:
        return stored
    fields = dict(stored)
    # Format 1 scored every batch but the first.
    n_scored = fields["adapter"].n_batches - 1 if fields["adapter"] else 0
    savings = gain_class(fields.pop("original_loss"), fields.pop("saved_loss"), n_scored)
    return {**fields, "savings": savings}

"""What an adapted model has saved, and what its correction does."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..adaptation.brake import Brake
from ..adaptation.state import AdaptationState
from ..diagnostics.events import Event
from ..holdout.holdout import Holdout
from ..stats.formatting import percent
from ..stats.weights import of_rows
from .sentences import joined, names

# Changes under these go unsaid: in a logit's slope, and in a logit by one column.
_NOTABLE_SLOPE, _NOTABLE_SHIFT = 0.05, 0.05


def gain_sentence_of(state: AdaptationState) -> str:
    """Return the total gain in words, and beside it that of each recent batch."""
    gain = state.savings
    if not gain.n_batches:
        return "What it saves will show on the next batch of new rows."
    count = f"{gain.n_batches} batches, each" if gain.n_batches > 1 else "1 batch,"
    total = (
        f"On {count} scored before it was learned from, the correction "
        f"{_saved_or_added(gain.share)} of the log loss."
    )
    if gain.n_batches == 1 or not gain.recent_shares:
        return total
    latest, *earlier = map(_saved_or_added, reversed(gain.recent_shares))
    before = f"; before that it {' and '.join(earlier)}" if earlier else ""
    return f"{total} On the latest of them it {latest}{before}."


def outlying_sentence(state: AdaptationState) -> str:
    """Return a warning if the latest batch's loss is far above the usual, and else nothing."""
    if not state.savings.is_latest_outlying:
        return ""
    return (
        "The model's log loss on this batch is over three times the usual, so the batch is left "
        "out of the gain. Check its labels and its inputs' units."
    )


def _saved_or_added(share: float) -> str:
    return f"{'saved' if share >= 0 else 'added'} {percent(abs(share))}"


def brake_sentences(brake: Brake) -> str:
    """Return what the brake did with the latest batch, which is nothing for most."""
    earlier = held = ""
    if brake.has_confirmed:
        earlier = "The step that was held back is confirmed by this batch."
    elif brake.n_forgotten:
        count = brake.n_forgotten
        which = "the last batch, which is" if count == 1 else f"the last {count} batches, which are"
        earlier = (
            f"The step that was held back is forgotten: this batch fits better without {which} "
            "no longer part of the correction. Check the labels and the inputs' units there."
        )
    if brake.is_holding:
        held = (
            "This batch's step is held back: it is large enough to come from corrupt data, so only "
            f"{percent(brake.share)} of it is served until the next batch confirms it."
        )
    return joined(earlier, held)


def brake_tags(brake: Brake) -> dict[str, str]:
    """Return a version's tags for its own step, and for an earlier one that its batch decided."""
    tags = {"gof.step": "held back"} if brake.is_holding else {}
    if brake.has_confirmed or brake.n_forgotten:
        tags["gof.earlier_step"] = "confirmed" if brake.has_confirmed else "forgotten"
    return tags


def correction_sentence(
    state: AdaptationState, inputs: pd.DataFrame, rows: Holdout, event: Event
) -> str:
    """Say how far the correction moves these rows' probabilities, and in what ways."""
    assert state.adapter is not None
    correction, proba = state.adapter.correction, rows.distribution()
    effects = []
    if event.label is not None:
        both = np.c_[proba[:, event.label], correction.corrected(inputs, proba)[:, event.label]]
        old, new = map(percent, np.average(both, axis=0, weights=of_rows(rows.weights)))
        if old != new:
            effects.append(f"moves the mean probability of {event.name} from {old} to {new}")
    slope, by_column = correction.effects(inputs)
    if abs(slope) > _NOTABLE_SLOPE:
        effects.append(f"makes the model {'more' if slope > 0 else 'less'} confident")
    if columns := [name for name, shift in by_column.items() if shift > _NOTABLE_SHIFT]:
        columns.sort(key=lambda name: -by_column[name])
        effects.append(f"depends most on {names(columns[:3])}")
    size = f"It now changes the average row's probability by {100 * state.sizes[-1]:.1f} points"
    sentence = f"{size}: it {', and '.join(effects)}." if effects else f"{size}."
    if state.keeps_growing:
        return f"{sentence} The correction keeps growing, which is the sign to retrain."
    return sentence

"""What an adapted model has saved, and what its correction does."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..adaptation.state import AdaptationState
from ..diagnostics.events import Event
from ..holdout.holdout import Holdout
from ..stats.formatting import percent
from ..stats.weights import of_rows
from .sentences import names

# Changes under these go unsaid: in a logit's slope, and in a logit by one column. Judgements.
_NOTABLE_SLOPE, _NOTABLE_SHIFT = 0.05, 0.05


def gain_sentence_of(state: AdaptationState) -> str:
    if state.n_batches < 2:
        return "What it saves will show on the next batch."
    count = f"{state.n_batches - 1} batches, each" if state.n_batches > 2 else "1 batch,"
    verb = "saved" if state.gain >= 0 else "added"
    return (
        f"On {count} scored before it was learned from, the correction {verb} "
        f"{percent(abs(state.gain))} of the log loss."
    )


def correction_sentence(
    state: AdaptationState, inputs: pd.DataFrame, rows: Holdout, event: Event
) -> str:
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

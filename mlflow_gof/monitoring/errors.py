"""A batch's simple errors, which are all that the comparison with its past keeps of its labels.

For an event with probability ``p`` and indicator ``y``, let ``r = y - p`` and ``v = p (1 - p)``.
Each effect ``x`` (a constant, the logit, a column's rank, a step in it, or a level) has::

    error = sum(x r) / sqrt(V * sum(v))        V = (sum over groups of sum(x r)^2 + sum(x^2 v)) / 2

That is in root mean square logits, with variance ``1 / sum(v)``. All effects but the constant are
centred. Half of ``V`` is measured, so that one surprising label cannot make a large error.
With groups, ``V`` is at least the measured sum.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..stats.formatting import shortened
from ..stats.units import Units
from .inputs import N_BUCKETS, Profile, Profiles, by_name

# By event: its "information" sum(v), the errors of its "own" rate and logit, and those of its
# "columns". Errors are whole thousandths, and an effect that did not vary has 0.
Errors = dict[str, dict[str, Any]]
UNIT = 1000
# Caps on cost and on the stored state. With more classes, the one event is a right first choice.
_MOST_CLASSES, _MOST_COLUMNS, _MOST_ROWS = 12, 50, 200_000
_MOST_LEVELS, _MOST_STEPS = 8, 5
_FIRST_CHOICE = "the first choice"


def errors_of(
    table: pd.DataFrame,
    labels: np.ndarray,
    proba: np.ndarray,
    classes: list[Any],
    groups: np.ndarray | None,
    profiles: Profiles,
) -> Errors:
    """Return the errors of (rows, classes) ``proba``, for the columns that have ``profiles``."""
    some = slice(None, None, 1 + len(labels) // _MOST_ROWS)
    labels, proba, given = labels[some], proba[some], by_name(table.iloc[some])
    units = Units(None if groups is None else groups[some])
    names = [shortened(label) for label in classes]
    if len(classes) > _MOST_CLASSES:
        events = {_FIRST_CHOICE: (labels == proba.argmax(axis=1), proba.max(axis=1))}
    else:
        chosen = [names.index(max(names))] if len(classes) == 2 else range(len(classes))
        events = {names[k]: (labels == k, proba[:, k]) for k in chosen}
    followed = [name for name in profiles if name in given][: _MOST_COLUMNS // len(events)]

    def measured(effects: np.ndarray, event: str, are_centred: bool = True) -> list[int]:
        happened, chances = events[event]
        residuals, variances = happened - chances, chances * (1 - chances) + 1e-6
        if are_centred:
            effects = effects - variances @ effects / variances.sum()
        terms, expected = effects * residuals[:, None], variances @ effects**2
        by_unit = (
            terms if units.groups is None else np.column_stack([*map(units.by_group, terms.T)])
        )
        squares = (by_unit**2).sum(axis=0)
        spread = np.maximum((squares + expected) / 2, 0 if units.groups is None else squares)
        errors = terms.sum(axis=0) / np.sqrt(np.maximum(spread, 1e-12) * variances.sum())
        return np.where(expected > 1e-9, np.rint(UNIT * errors), 0).astype(int).tolist()

    errors: Errors = {}
    for event, (_, chances) in events.items():
        logits = special.logit(chances.clip(1e-4, 1 - 1e-4))[:, None]
        errors[event] = {
            "information": round(float((chances * (1 - chances) + 1e-6).sum()), 6),
            "own": measured(np.ones_like(logits), event, False) + measured(logits, event),
            "columns": {},
        }
    for name in followed:
        effects = _effects(given[name], profiles[name])
        for event in events:
            errors[event]["columns"][name] = measured(effects, event)
    return errors


def _effects(column: pd.Series, profile: Profile) -> np.ndarray:
    """Return a column's (rows, effects) values. The profile fixes what each effect is."""
    bins, shares = profile.bins(column), np.array(profile.shares)
    if profile.cuts is None:
        levels = np.argsort(-shares[:N_BUCKETS], kind="stable")[:_MOST_LEVELS]
        levels = levels[shares[levels] > 0]
        return np.c_[bins[:, None] == levels, ~np.isin(bins, levels)].astype(float)
    below, wanted = np.cumsum(shares[:-2]), (np.arange(_MOST_STEPS) + 0.5) / _MOST_STEPS
    steps = np.unique(np.searchsorted(below, wanted - 0.01).clip(max=max(len(below) - 1, 0)))
    return np.c_[profile.ranks(column, bins), bins[:, None] > steps, bins == len(shares) - 1]

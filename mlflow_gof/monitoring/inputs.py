"""What a model's inputs looked like, and what has happened to them since. No label is used.

A *profile* has a column's bins, its tie to the other columns, and how much the model relies on it.
A later batch's column is

* *dead* if it has one value or none, where it used to vary;
* *moved*, or has *new levels*, if a fifth of its rows are in bins that were nearly empty, or have
  left bins that never were;
* *unrelated* if its tie to the others has gone.

A category's levels are hashed into a few buckets, and cuts are rounded, so a profile holds no value
of a row. The rules are this project's own.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..features.columns import as_numbers, is_number, level_codes, levels_of, time_format
from ..features.dates import names_a_date_part
from ..features.identifiers import is_identifier
from ..stats.binning import bin_of, mid_ranks, quantile_cuts
from ..stats.formatting import shortened

DEAD, MOVED, NEW_LEVELS, UNRELATED = "dead", "moved", "new levels", "unrelated"
N_BUCKETS = 32
# Caps on cost and on the stored state.
_MOST_TRIED, _MOST_COLUMNS, _MOST_ROWS = 200, 50, 20_000
_SHARES = (0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.98)
SETTLED_ROWS = 300  # a profile of fewer rows gives way to that of a larger batch
_FEWEST_ROWS = 50
_RELIED_ON = 0.005  # of the variance of the model's logits
_EXPECTED = 15  # rows that should have shown something, so that chance is out of the question
_MANY, _NEARLY_NONE = 0.2, 0.1  # of the rows, and of a bin's share
_LEAST_TIE = 0.05
# How a column has behaved within batches.
_UNKNOWN, _VARIES, _CONSTANT = "unknown", "varies", "constant"


@dataclass(frozen=True)
class Profile:
    """One column on the rows that serve as its past."""

    cuts: list[float] | None  # None for a category
    shares: list[float]  # of each bin; the last is for missing values
    n_rows: int
    reliance: float = 0.0  # its share of the variance of the model's logits
    tie: float = 0.0  # the share of its own variance that the other columns explain
    # A holdout spans many days, so it cannot show that a column is the same within each day.
    habit: str = _UNKNOWN

    def bins(self, column: pd.Series) -> np.ndarray:
        if self.cuts is not None:
            return bin_of(as_numbers(column).to_numpy(), self.cuts)
        codes, names = levels_of(column)
        buckets = [zlib.crc32(n.encode("utf-8", "replace")) % N_BUCKETS for n in names]
        buckets[names.index("")] = N_BUCKETS
        return np.array(buckets)[codes]

    def ranks(self, column: pd.Series, bins: np.ndarray) -> np.ndarray:
        """Return centred (rows,) ranks: of the numbers, or of how common each level was."""
        values = np.take(self.shares, bins) if self.cuts is None else as_numbers(column).to_numpy()
        return np.nan_to_num(mid_ranks(values) - 0.5)


Profiles = Mapping[str, Profile]  # by the column's name, the most relied on first


def to_json(profiles: Profiles) -> dict[str, Any]:
    return {name: asdict(profile) for name, profile in profiles.items()}


def from_json(stored: dict[str, Any]) -> Profiles:
    return {name: Profile(**values) for name, values in stored.items()}


def by_name(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the columns by the names under which they are stored."""
    return {shortened(name): column for name, column in table.iloc[:, :_MOST_TRIED].items()}


def profiles_of(table: pd.DataFrame, scores: np.ndarray | None, is_batch: bool) -> Profiles:
    """Describe the columns. Without the model's (rows, outputs) ``scores``, it relies on all."""
    if len(table) < _FEWEST_ROWS:
        return {}
    some = slice(None, None, 1 + len(table) // _MOST_ROWS)
    columns = {n: c for n, c in by_name(table.iloc[some]).items() if _can_be_followed(c)}
    profiles = {name: _profile(column, is_batch) for name, column in columns.items()}
    bins = {name: profiles[name].bins(column) for name, column in columns.items()}
    if not bins:
        return {}
    reliance = dict.fromkeys(bins, 1.0) if scores is None else _reliance(bins, scores[some])
    kept = sorted(bins, key=lambda name: -reliance[name])[:_MOST_COLUMNS]
    ties = _ties({name: profiles[name].ranks(columns[name], bins[name]) for name in kept})
    return {
        name: replace(profiles[name], reliance=round(reliance[name], 4), tie=round(ties[name], 3))
        for name in kept
    }


def inherited(own: Profiles, earlier: Profiles) -> Profiles:
    """Return a model's profiles with its predecessor's habits, or else that one's, for a start."""
    if not own:
        return {name: replace(profile, n_rows=0) for name, profile in earlier.items()}
    return {name: replace(p, habit=earlier.get(name, p).habit) for name, p in own.items()}


def changes_in(table: pd.DataFrame, profiles: Profiles) -> tuple[dict[str, str], Profiles]:
    """Return what has happened to each column that changed, and the profiles with new habits."""
    given = by_name(table.iloc[:: 1 + len(table) // _MOST_ROWS])
    columns = {name: given[name] for name in profiles if name in given}
    bins = {name: profiles[name].bins(column) for name, column in columns.items()}
    ties = _ties({name: profiles[name].ranks(columns[name], bins[name]) for name in columns})
    changes: dict[str, str] = {}
    updated = dict(profiles)
    for name, column in columns.items():
        profile, n_rows = profiles[name], len(column)
        shares = np.bincount(bins[name], minlength=len(profile.shares)) / n_rows
        should_vary = n_rows * (1 - max(profile.shares)) >= _EXPECTED
        if should_vary and shares.max() == 1 and not level_codes(column).any():
            is_dead, habit = _when_constant(name, column, profile.habit)
            updated[name] = replace(profile, habit=habit)
            changes |= {name: DEAD} if is_dead else {}
            continue
        if should_vary and profile.habit != _CONSTANT:
            updated[name] = replace(profile, habit=_VARIES)
        # A rare flag's tie rests on the few rows that have it.
        n_telling = n_rows * min(2.5 * (1 - max(profile.shares)), 1)
        has_lost_tie = ties[name] < profile.tie / 4 and n_telling * profile.tie > 3 * _EXPECTED
        if moved := _displacement(profile, shares, n_rows):
            changes[name] = moved
        elif has_lost_tie and profile.tie >= _LEAST_TIE and len(columns) == len(profiles):
            changes[name] = UNRELATED
    if DEAD in changes.values():  # its partners lose their ties through no fault of their own
        changes = {name: what for name, what in changes.items() if what != UNRELATED}
    return changes, updated


def alarming(changes: Mapping[str, str], profiles: Profiles) -> list[str]:
    """Return the dead columns that the model relies on."""
    dead = [name for name, what in changes.items() if what == DEAD and name in profiles]
    return [name for name in dead if profiles[name].reliance >= _RELIED_ON]


def _when_constant(name: str, column: pd.Series, habit: str) -> tuple[bool, str]:
    """Return whether a column with one value is dead, and its habit from now on."""
    value = levels_of(column.iloc[:1])[1][0]
    if value == "":
        return True, habit
    if habit == _CONSTANT or names_a_date_part(name):
        return False, _CONSTANT
    held = f"held {zlib.crc32(value.encode('utf-8', 'replace')) % 256}"
    if habit in (_VARIES, held) or (habit == _UNKNOWN and value == "0"):
        return True, habit
    return False, held if habit == _UNKNOWN else _CONSTANT


def _displacement(profile: Profile, shares: np.ndarray, n_rows: int) -> str | None:
    """Return how a column's rows have moved between its bins, if many have."""
    before = np.array(profile.shares)
    if n_rows * _MANY < _EXPECTED:
        return None
    was_empty = (before < _NEARLY_NONE * shares) | (before <= 1.5 * _SHARES[0])
    if (shares - before)[was_empty].clip(0).sum() - before[was_empty].sum() >= _MANY:
        return NEW_LEVELS if profile.cuts is None and shares[-1] < _MANY else MOVED
    is_left = (shares < _NEARLY_NONE * before) & (n_rows * before >= _EXPECTED / 2)
    return MOVED if before[is_left].sum() >= _MANY else None


def _can_be_followed(column: pd.Series) -> bool:
    """Return whether it is a number or a category. Dates and serial numbers are due to move."""
    if is_number(column):
        return column.dtype.kind == "f" or not is_identifier(column)
    head = column.dropna().iloc[:200]
    return all(map(pd.api.types.is_scalar, head)) and time_format(head) is None


def _profile(column: pd.Series, is_batch: bool) -> Profile:
    cuts = None
    if is_number(column):
        exact = quantile_cuts(as_numbers(column).to_numpy(), _SHARES)
        spread = np.ptp(exact) if len(exact) > 1 else 1.0
        step = 10.0 ** np.floor(np.log10(min(spread, 10 * np.diff(exact).min(initial=spread))) - 2)
        cuts = np.unique([float(f"{c:.12g}") for c in np.ceil(exact / step) * step]).tolist()
    bins = Profile(cuts, [], 0).bins(column)
    shares = np.bincount(bins, minlength=N_BUCKETS + 1 if cuts is None else len(cuts) + 2)
    habit = _VARIES if is_batch else _UNKNOWN
    return Profile(cuts, (shares / len(bins)).round(4).tolist(), len(bins), habit=habit)


def _reliance(bins: dict[str, np.ndarray], scores: np.ndarray) -> dict[str, float]:
    """Return each column's share of the variance of the logits, in an additive fit."""
    scores = scores[:, np.argsort(-np.nanstd(scores, axis=0))[:5]]
    if np.nanmin(scores) >= 0 and np.nanmax(scores) <= 1:
        scores = special.logit(scores.clip(1e-4, 1 - 1e-4))
    scores = np.nan_to_num(scores - np.nanmean(scores, axis=0))
    parts = np.zeros(len(bins))
    for logits in scores.T:
        means = [(np.bincount(b, logits) / np.bincount(b).clip(1))[b] for b in bins.values()]
        matrix = np.column_stack(means)
        gram = matrix.T @ matrix
        ridge = np.diag(0.01 * gram.diagonal() + 1e-9)  # which shares a weight between copies
        parts += np.linalg.solve(gram + ridge, matrix.T @ logits) ** 2 * gram.diagonal()
    return dict(zip(bins, (parts / max((scores**2).sum(), 1e-9)).tolist(), strict=True))


def _ties(ranks: dict[str, np.ndarray]) -> dict[str, float]:
    """Return each column's adjusted R squared on the others' ranks."""
    if not ranks:
        return {}
    matrix = np.column_stack(list(ranks.values()))
    matrix = (matrix - matrix.mean(axis=0)) / np.maximum(matrix.std(axis=0), 1e-9)
    correlations = matrix.T @ matrix / len(matrix)
    np.fill_diagonal(correlations, 1 + 1e-6)
    left = 1 / np.linalg.inv(correlations).diagonal()
    adjusted = 1 - left * len(matrix) / max(len(matrix) - len(ranks), 1)
    return dict(zip(ranks, adjusted.clip(0).tolist(), strict=True))

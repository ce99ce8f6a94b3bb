"""Sets of columns from which a fitted correction all but determines the label.

Errors are wrong first choices under two-fold cross-validation. If a fit on all columns removes most
of the model's errors, the suspect columns are ranked by permutation importance (Breiman, 2001,
"Random forests"). The first few are a leak if adding them takes the errors on n rows from
``before`` to at most

    min(_DETERMINED * before + sqrt(n) / 2, before / 5)

The search is then repeated without them. The rule is this project's own heuristic.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd

from ...features.encoding import encode_features
from ...stats.relevance import permutation_importance
from ...stats.units import Units
from ...stats.weights import among_kept_rows
from ..holdout import Holdout

# Cost caps: the rows of the first fit and of later ones, the classes, and the columns that are
# permuted.
_SCREENING_ROWS = 1000
_ROWS = 4000
_MOST_CLASSES = 30
_MOST_TRIED = 100
# Of the rest, stricter values miss more leaks, and looser ones drop real features.
# With fewer errors than this to remove, a fall could be chance.
_FEWEST_ERRORS = 20
# The search goes on if a fit on all columns leaves at most this share of the errors.
_SUSPICIOUS = 0.45
# The share of the errors that a leak may leave.
_DETERMINED = 0.04
# The columns in one set, and the sets. With more sets, the label is taken to be easy to predict,
# and nothing is reported.
_MOST_TOGETHER = 4
_MOST_SETS = 3

# Fits a corrected model, with a method log_proba(features, proba). It comes from a higher layer.
Learn = Callable[[Holdout, np.random.Generator], Any]


def determining_columns(holdout: Holdout, learn: Learn, rng: np.random.Generator) -> list[Any]:
    """Return the suspects that together determine the label.

    A suspect to which the model turns out to react is trusted, and so is no leak.
    """
    suspects = list(holdout.selection.suspects)
    if not suspects or not _can_be_searched(holdout):
        return []
    validate = partial(_CrossValidation, learn, rng)
    if not validate(_balanced(holdout, _SCREENING_ROWS, rng)).is_suspicious():
        return []
    rows = _balanced(holdout, _ROWS, rng)
    table = rows.features.original
    leaks: list[Any] = []
    for _ in range(_MOST_SETS + 1):
        left = [name for name in table.columns if name not in leaks]
        fitted = validate(_with_columns(rows, left))
        if not fitted.is_suspicious():
            return leaks
        ranked = fitted.by_importance([name for name in suspects if name in left])
        taken = [name for name in ranked[: 2 * _MOST_TOGETHER] if holdout.selection.is_taken(name)]
        trusted = [name for name in left if name not in suspects or name in taken]
        candidates = [name for name in ranked[: 2 * _MOST_TOGETHER] if name not in taken]
        leaking_set = _smallest_set(rows, trusted, candidates[:_MOST_TOGETHER], validate)
        if not leaking_set:
            return leaks
        leaks += leaking_set
    return []


def partners_of(
    leaks: list[Any], holdout: Holdout, learn: Learn, rng: np.random.Generator
) -> list[Any]:
    """Return the suspect, if any, that determines the label with ``leaks``, which alone do not.

    Of "lost" and "drew" beside a win, a small table may show only one as a leak by itself, and the
    other would then fail a correct model. ``holdout`` still has the ``leaks`` among its columns.
    """
    others = [name for name in holdout.selection.suspects if name not in leaks]
    if not leaks or not others or not _can_be_searched(holdout):
        return []
    validate = partial(_CrossValidation, learn, rng)
    rows = _balanced(holdout, _SCREENING_ROWS, rng)
    if not (fitted := validate(rows)).is_suspicious():
        return []
    ranked = fitted.by_importance(others)[:_MOST_TOGETHER]
    candidates = [name for name in ranked if not holdout.selection.is_taken(name)]
    trusted = [name for name in rows.features.original.columns if name not in others]
    return _smallest_set(rows, trusted, candidates[:1], validate)


def _can_be_searched(holdout: Holdout) -> bool:
    if holdout.proba is None or len(holdout.classes) > _MOST_CLASSES:
        return False
    return not holdout.features.source.columns.has_duplicates


def _smallest_set(
    rows: Holdout,
    trusted: list[Any],
    candidates: list[Any],
    validate: Callable[[Holdout], _CrossValidation],
) -> list[Any]:
    """Return the first few ``candidates`` if they determine what the ``trusted`` columns do not."""
    before = validate(_with_columns(rows, trusted)).errors
    if before < _FEWEST_ERRORS:
        return []
    # A fit on few rows makes some errors even on a rule that has none.
    allowed = min(_DETERMINED * before + sqrt(rows.n_rows) / 2, before / 5)
    for count in range(1, len(candidates) + 1):
        if validate(_with_columns(rows, [*trusted, *candidates[:count]])).errors <= allowed:
            return candidates[:count]
    return []


class _CrossValidation:
    """Two fits, and the number of their wrong first choices on each other's rows."""

    def __init__(self, learn: Learn, rng: np.random.Generator, rows: Holdout) -> None:
        self.rows, self.rng = rows, rng
        self.fits = [
            (learn(rows.take(np.flatnonzero(s.is_training)), rng), rows.take(s.is_held_out))
            for s in rows.splits(2, rng)
        ]
        self.errors = sum(
            np.count_nonzero(_first_choices(fit, held.features, held.distribution()) != held.labels)
            for fit, held in self.fits
        )

    def is_suspicious(self) -> bool:
        """Return whether the fits remove most of the errors that are made without them.

        Those are the errors of the model or of always choosing the commonest label, if fewer.
        """
        labels = self.rows.labels
        of_model = np.count_nonzero(self.rows.distribution().argmax(axis=1) != labels)
        before = min(of_model, len(labels) - np.bincount(labels).max())
        return bool(before >= _FEWEST_ERRORS and self.errors <= _SUSPICIOUS * before)

    def by_importance(self, names: list[Any]) -> list[Any]:
        """Return the columns whose permutation adds errors, the most important first."""
        fit, rows = self.fits[0]
        rows = rows.take(np.arange(min(rows.n_rows, _SCREENING_ROWS)))
        table, encoder = rows.features.original, rows.features.encoder
        assert encoder is not None
        proba, order = rows.distribution(), self.rng.permutation(rows.n_rows)

        def errors(shuffled: pd.DataFrame, sources: np.ndarray) -> np.ndarray:
            chosen = _first_choices(fit, encoder(shuffled), proba[sources])
            return (chosen != rows.labels[sources]).astype(int)

        orders = {table.columns.get_loc(name): order for name in names[:_MOST_TRIED]}
        if not orders:
            return []
        added = permutation_importance(table, errors, [(j,) for j in orders], orders).sum(axis=1)
        return [names[k] for k in np.argsort(-added, kind="stable") if added[k] > 0]


def _first_choices(fit: Any, features: Any, proba: np.ndarray) -> np.ndarray:
    return fit.log_proba(features, proba).argmax(axis=1)


def _balanced(holdout: Holdout, limit: int, rng: np.random.Generator) -> Holdout:
    """Return a sample of up to about ``limit`` rows, with the probabilities adjusted to it.

    Common classes are thinned first, so that a rare event keeps its rows.
    """
    counts = np.bincount(holdout.labels, minlength=len(holdout.classes))
    quota = limit if holdout.n_rows <= limit else limit / np.count_nonzero(counts)
    rates = np.minimum(1, quota / np.maximum(counts, 1))
    rows = holdout.as_sampled().take(
        np.flatnonzero(rng.random(holdout.n_rows) < rates[holdout.labels])
    )
    proba = among_kept_rows(rows.distribution(), 1 / rates)
    # A column that only marks groups or periods must not look as if it knew their outcome.
    units = rows.units
    together = units.groups if units.groups is not None or not units.are_in_time else units.periods
    return replace(rows, proba=proba, weights=None, units=Units(together))


def _with_columns(rows: Holdout, columns: list[Any]) -> Holdout:
    """Return the holdout with only these columns as its features."""
    table = rows.features.original[columns]
    return replace(rows, features=encode_features(table, cyclic=rows.features.cyclic))

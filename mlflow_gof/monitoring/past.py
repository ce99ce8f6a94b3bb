"""A batch set against the model's own past: its inputs first, and then its errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.frames import as_frame
from ..holdout.holdout import Holdout
from . import inputs
from .errors import Errors, errors_of
from .growth import Growth, Luck, Period, growth_of, luck_in
from .inputs import Profiles


@dataclass(frozen=True)
class Past:
    """What a series keeps beside its batches."""

    profiles: Profiles = field(default_factory=dict)
    errors: Errors | None = None  # on the rows of the check that accepted the model
    scores: dict[str, float] = field(default_factory=dict)  # on those rows
    luck: Luck | None = None  # the period effects that the model's predecessor met

    @classmethod
    def accepted_on(cls, rows: Holdout, scores: dict[str, float]) -> Past:
        profiles = inputs.profiles_of(table_of(rows), rows.proba, is_batch=False)
        return cls(profiles, _errors(rows, profiles), scores)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "profiles": inputs.to_json(self.profiles)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Past:
        profiles = inputs.from_json(stored["profiles"])
        return cls(profiles, stored["errors"], stored["scores"], stored.get("luck"))

    def following(self, earlier: Past, healthy: Sequence[Period]) -> Past:
        """Return this past with what a predecessor's series learned of the periods and inputs."""
        profiles = inputs.inherited(self.profiles, earlier.profiles)
        return replace(self, profiles=profiles, luck=luck_in(healthy, earlier.luck))

    def needs_profiles(self, n_rows: int) -> bool:
        """Return whether a batch of this size should serve as the inputs' past from now on."""
        has_rows = max((profile.n_rows for profile in self.profiles.values()), default=0)
        return has_rows < inputs.SETTLED_ROWS and n_rows >= 2 * has_rows and not self.errors

    def after_inputs(
        self, table: pd.DataFrame, scores: np.ndarray | None
    ) -> tuple[Past, dict[str, str]]:
        """Return the past after a batch's inputs, and what has happened to those that changed."""
        changes, profiles = inputs.changes_in(table, self.profiles)
        # A new model has learned the inputs as they are now, however far they have moved.
        is_inherited = not any(profile.n_rows for profile in self.profiles.values())
        is_typical = inputs.DEAD not in changes.values() if is_inherited else not changes
        if self.needs_profiles(len(table)) and is_typical:
            changes = {}
            profiles = inputs.profiles_of(table, scores, is_batch=True)
        return replace(self, profiles=profiles), changes

    def dead_input(self, changes: dict[str, str], number: int) -> Growth | None:
        """Return the alarm that these changes raise by themselves, if they do."""
        dead = inputs.alarming(changes, self.profiles)
        return Growth(cause="input", onset=number, columns=dead) if dead else None

    def after(
        self,
        rows: Holdout,
        earlier: Sequence[Period],
        number: int,
        *,
        are_independent: bool,
        tests_level: bool,
    ) -> tuple[Past, Period, Growth]:
        """Return the past after a labelled batch, that batch as a period, and the evidence."""
        past, changes = self.after_inputs(table_of(rows), rows.proba)
        period = Period(number, _errors(rows, past.profiles), changes)
        accepted = [Period(0, self.errors)] if self.errors else []
        growth, periods = Growth(), [*accepted, *earlier, period]
        if period.errors:
            growth = growth_of(periods, are_independent, tests_level and not accepted, self.luck)
        if dead := past.dead_input(changes, number):
            growth = replace(dead, log_evidence=growth.log_evidence)
        return past, period, growth


def table_of(rows: Holdout) -> pd.DataFrame:
    """Return the tested columns. Those of a sparse matrix or of images are not followed."""
    source = rows.features.source
    is_table = isinstance(source, pd.DataFrame | np.ndarray) and source.ndim == 2
    return as_frame(rows.features.original) if is_table else pd.DataFrame(index=range(rows.n_rows))


def _errors(rows: Holdout, profiles: Profiles) -> Errors:
    proba = rows.distribution()
    if proba.max(axis=1).min() == 1:  # labels, whose errors have no scale in logits
        return {}
    return errors_of(table_of(rows), rows.labels, proba, rows.classes, rows.units.groups, profiles)

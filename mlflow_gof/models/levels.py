"""The levels of a categorical input, as a corrected model keeps them for its original."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..features.identifiers import FEWEST_TO_STORE, is_identifier


@dataclass(frozen=True)
class Levels:
    """A column's levels in the order of their codes, by which some models read it."""

    values: list[Any]
    are_digests: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> Levels:
        return cls(list(column.cat.categories))

    def as_digests(self) -> Levels:
        return Levels(list(map(_digest, self.values)), True)

    def dtype_for(self, column: pd.Series) -> pd.CategoricalDtype:
        """Return a categorical type with these levels first, and then the column's new values."""
        present, known = list(column.dropna().unique()), self.values
        if self.are_digests:  # a digest keeps the place of a level that the column lacks
            by_digest = {_digest(value): value for value in present}
            known = [by_digest.get(digest, digest) for digest in known]
        return pd.CategoricalDtype(list(dict.fromkeys([*known, *present])))


def has_private_levels(column: pd.Series) -> bool:
    """Return whether a categorical column is an identifier, or has a rare level."""
    return bool((column.value_counts() < FEWEST_TO_STORE).any()) or is_identifier(column)


def _digest(value: Any) -> str:
    return hashlib.sha256(str(value).encode()).hexdigest()[:16]

"""The option ``cv``: which fold each row is in, and which rows each fold's model learns from.

Given the rows outside a fold, that fold is a fresh holdout for its own model. So a reference for it
may use those rows' features and labels, and never their scores.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..data.limits import MIN_ROWS
from ..errors import GofError
from ..stats.sampling import assign_folds, stream

_NOT_TESTED = -1
_MOST_FOLDS = 50  # a cap on cost, since each has fits of its own
_FEWER = "Use 5 or 10 folds."


@dataclass(frozen=True)
class CrossValidation:
    """What a cross-validated result is about.

    Attributes
    ----------
    n_folds : int
        The number of models whose mean misfit was tested.
    n_training_rows : int
        The mean number of rows that each of them learned from.
    """

    n_folds: int
    n_training_rows: int


@dataclass(frozen=True)
class Folds:
    """Each row's fold, or -1 if it only trains, and for each fold the mask of its training rows."""

    codes: np.ndarray
    training: list[np.ndarray]

    @classmethod
    def named(cls, names: pd.Series, times: np.ndarray | None) -> Folds:
        """Return the folds of a column. If they are in time order, each learns from the past."""
        codes, distinct = pd.factorize(names)
        if (codes < 0).any():
            raise GofError(
                f"cv is missing in {(codes < 0).sum():,} rows. Give each row its fold, or leave "
                "out the rows that have no out-of-fold score."
            )
        _require_count(len(distinct), len(codes))
        training = [codes != k for k in range(len(distinct))]
        if times is not None:
            spans = pd.Series(times).groupby(codes).agg(["min", "max"]).sort_values("min")
            if (spans["min"].to_numpy()[1:] >= spans["max"].to_numpy()[:-1]).all():
                training = [times < spans["min"][k] for k in range(len(distinct))]
        return cls(codes, training)

    @classmethod
    def dealt(
        cls, count: int, n_rows: int, groups: np.ndarray | None, times: np.ndarray | None, seed: int
    ) -> Folds:
        """Deal the rows into folds. In time order, the oldest rows only train."""
        _require_count(count, n_rows)
        if times is None:
            codes = assign_folds(n_rows, count, groups, stream(seed, "cv"))
            return cls._of_tested(codes, [codes != k for k in range(count)])
        ranks = pd.Series(times).rank(method="min").to_numpy() - 1
        codes = (ranks * (count + 1) // n_rows).astype(int) - 1
        training = [codes < k for k in range(count)]
        if groups is not None:
            training = [
                rows & ~np.isin(groups, groups[codes == k]) for k, rows in enumerate(training)
            ]
        return cls._of_tested(codes, training)

    @classmethod
    def split_by(cls, splitter: Any, table: Any, labels: np.ndarray, groups: Any) -> Folds:
        """Return the folds of a scikit-learn splitter."""
        given = {} if groups is None else {"groups": groups}
        try:
            count = splitter.get_n_splits(table, labels, **given)
            _require_count(count, len(labels))
            splits = list(splitter.split(table, labels, **given))
        except ValueError as error:
            raise GofError(f"cv could not split these rows: {error}") from None
        codes, rows = np.full(len(labels), _NOT_TESTED), np.arange(len(labels))
        for k, (_, tested) in enumerate(splits):
            if (codes[tested] != _NOT_TESTED).any():
                raise GofError(
                    "cv tests some rows more than once, as repeated or shuffled splits do, and "
                    "those would not be independent. Pass one repeat, such as KFold."
                )
            codes[tested] = k
        return cls._of_tested(codes, [np.isin(rows, training) for training, _ in splits])

    @classmethod
    def _of_tested(cls, codes: np.ndarray, training: list[np.ndarray]) -> Folds:
        """Return the folds without those that have no rows."""
        present = np.unique(codes[codes != _NOT_TESTED])
        if not len(present) or min(training[k].sum() for k in present) < MIN_ROWS:
            raise GofError(
                f"A fold of cv would learn from under {MIN_ROWS} rows. Pass more rows, groups or "
                "times, or fewer folds."
            )
        renumbered = np.where(codes == _NOT_TESTED, codes, np.searchsorted(present, codes))
        return cls(renumbered, [training[k] for k in present])

    @property
    def summary(self) -> CrossValidation:
        sizes = [rows.sum() for rows in self.training]
        return CrossValidation(len(sizes), round(np.mean(sizes)))

    def require_apart(self, groups: np.ndarray | None, times: np.ndarray | None) -> None:
        """Raise if a fold's model learns from that fold's groups, or from later ``times``."""
        for k, training in enumerate(self.training):
            is_tested = self.codes == k
            if groups is not None and np.isin(groups[is_tested], groups[training]).any():
                raise GofError(
                    "A group has rows in several folds of cv, so a model has seen the groups that "
                    "it is tested on. Keep each group in one fold, as GroupKFold does."
                )
            if times is not None and times[training].max() > times[is_tested].min():
                raise GofError(
                    "A fold of cv learns from rows that come after it in time. Pass a number of "
                    "folds, or sort the rows and use TimeSeriesSplit."
                )


def is_count(cv: Any) -> bool:
    return isinstance(cv, Integral) and not isinstance(cv, bool)


def is_splitter(cv: Any) -> bool:
    return hasattr(cv, "get_n_splits")


def _require_count(n_folds: int, n_rows: int) -> None:
    if n_folds < 2:
        raise GofError(f"cv has {n_folds} fold, and needs at least 2. {_FEWER}")
    if n_folds > _MOST_FOLDS or n_rows < MIN_ROWS * n_folds:
        raise GofError(
            f"cv has {n_folds:,} folds for {n_rows:,} rows, and takes at most {_MOST_FOLDS}, of "
            f"{MIN_ROWS} rows each. In smaller folds, as with leave-one-out, a score gives its own "
            f"label away. {_FEWER}"
        )

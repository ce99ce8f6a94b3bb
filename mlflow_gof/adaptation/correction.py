"""The correction that an adapted model adds to its logits.

For two classes the logit becomes ``z + b . (1, z, features)``. For more, class k's log probability
gets ``b_k . (1, features)``, and all of them share one change of temperature. A number enters by
its rank ``u`` in (-1, 1), as ``1.7 u`` and ``1.5 (u^2 - 1/3)``, so that an outlier cannot move it
far. A category enters by a centred flag for each of its commonest levels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..distinguishers.residual import link
from ..features.columns import as_numbers, category_codes, is_number, plan_column
from ..features.identifiers import FEWEST_TO_STORE
from ..stats.binning import mid_ranks

# Caps on the state's size, and on what a small batch must estimate.
_LEVELS = 12
_KNOTS = 33
_MOST_TERMS = 120
_MOST_CLASSES = 30  # with more, only base rates and the temperature are corrected
_LINEAR, _SQUARE = 1.7, 1.5  # these give the two terms of a number a similar spread


@dataclass(frozen=True)
class Term:
    """One column's part of the basis. A category has ``levels``, and a number has none."""

    levels: tuple[str, ...]
    knots: np.ndarray  # a number's quantiles; or each level's share of the rows
    ranks: np.ndarray  # of those quantiles

    @classmethod
    def fit(cls, column: pd.Series) -> Term | None:
        """Fit a column's term, or return ``None`` if it can have none.

        That holds for a constant, a date, free text, a vector and a column with no common level.
        """
        if is_number(column):
            values = as_numbers(column).to_numpy()
            values = values[np.isfinite(values)]
            if not len(values) or values.min() == values.max():
                return None
            # An adapted model stores no rows, so it interpolates between the ranks of these knots.
            n_knots = min(_KNOTS, 2 + len(values) // 5)
            knots = np.unique(np.quantile(values, np.linspace(0, 1, n_knots)))
            return cls((), knots, 2 * mid_ranks(knots, values) - 1)
        plan = plan_column(column, 0, fewest=FEWEST_TO_STORE)
        if plan is None or plan.kind != "category":
            return None
        levels = plan.levels[:_LEVELS]
        counts = np.bincount(category_codes(column, levels), minlength=len(levels))
        return cls(levels, counts[: len(levels)] / len(column), np.zeros(0))

    @property
    def width(self) -> int:
        return len(self.levels) or 2

    def basis(self, column: pd.Series) -> np.ndarray:
        """Return the column's basis, of shape (rows, width).

        A missing number gets no effect, and a new level gets that of the rare ones.
        """
        if self.levels:
            flags = category_codes(column, self.levels)[:, None] == np.arange(self.width)
            return flags - self.knots
        u = np.interp(as_numbers(column).to_numpy(), self.knots, self.ranks)
        return np.nan_to_num(np.column_stack([_LINEAR * u, _SQUARE * (u**2 - 1 / 3)]))


def fit_terms(table: pd.DataFrame, proba: np.ndarray) -> dict[Any, Term]:
    """Fit a term for each usable column, with no look at the labels.

    If they exceed ``_MOST_TERMS``, the columns that the probabilities follow most are kept.
    """
    if proba.shape[1] > _MOST_CLASSES or table.shape[1] > 2 * _MOST_TERMS:  # such as pixels
        return {}
    terms = {name: term for name, column in table.items() if (term := Term.fit(column))}
    centred = proba - proba.mean(axis=0)
    association = {k: np.abs(term.basis(table[k]).T @ centred).max() for k, term in terms.items()}
    ranked = sorted(terms, key=lambda name: -association[name])
    fits = np.cumsum([terms[name].width for name in ranked]) <= _MOST_TERMS
    kept = {name for name, is_kept in zip(ranked, fits, strict=True) if is_kept}
    return {name: term for name, term in terms.items() if name in kept}


@dataclass(frozen=True)
class Predictors:
    """A batch's logits, and the values in which the correction is linear.

    Two classes have one column of logits.
    """

    logits: np.ndarray  # (rows, classes)
    basis: np.ndarray  # (rows, terms): 1, the logit if there is only one, and the features
    sharpness: np.ndarray  # (rows, classes): the logits less their mean under the model

    @classmethod
    def of(cls, terms: dict[Any, Term], table: pd.DataFrame, proba: np.ndarray) -> Predictors:
        logits = link.to_logits(proba).astype(float)
        is_binary = logits.shape[1] == 1
        logit_column = [logits] if is_binary else []
        features = (term.basis(table[name]) for name, term in terms.items())
        basis = np.hstack([np.ones((len(logits), 1)), *logit_column, *features])
        mean = logits if is_binary else np.einsum("ij,ij->i", proba, logits)[:, None]
        return cls(logits, basis, logits - mean)

    def shift(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the change in the logits that these coefficients make.

        ``coefficients`` is flat: the temperature's, and then each class's for the basis.
        """
        by_class = coefficients[1:].reshape(self.logits.shape[1], -1)
        return coefficients[0] * self.sharpness + self.basis @ by_class.T

    def log_proba(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the corrected log probabilities, of shape (rows, classes)."""
        return link.log_proba(self.logits + self.shift(coefficients))


@dataclass(frozen=True)
class OnlineCorrection:
    """The terms and coefficients with which an adapted model corrects its probabilities."""

    terms: dict[Any, Term]
    coefficients: np.ndarray
    n_logits: int  # 1 for two classes, or else the number of classes

    def effects(self, table: pd.DataFrame) -> tuple[float, dict[Any, float]]:
        """Return the change in the logits' slope, and the spread of each column's shift.

        The spread is the standard deviation over these rows, for the class where it is largest.
        """
        widths = [term.width for term in self.terms.values()]
        by_class = self.coefficients[1:].reshape(self.n_logits, -1)
        starts = by_class.shape[1] - sum(widths) + np.cumsum([0, *widths])[:-1]
        calibration, *parts = np.split(by_class, starts, axis=1)
        spreads = {
            name: float((term.basis(table[name]) @ part.T).std(axis=0).max())
            for (name, term), part in zip(self.terms.items(), parts, strict=True)
        }
        return float(calibration[0, 1] if self.n_logits == 1 else self.coefficients[0]), spreads

    def corrected(self, table: pd.DataFrame, proba: np.ndarray) -> np.ndarray:
        """Return the corrected probabilities, which like ``proba`` have shape (rows, classes)."""
        return np.exp(Predictors.of(self.terms, table, proba).log_proba(self.coefficients))

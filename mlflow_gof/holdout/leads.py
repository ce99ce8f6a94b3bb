"""What a table's columns have to do with a model's errors, and with its scores.

Each column is cut into bins. Against the errors, it gets a chi-square statistic of the residuals
``r``, less their mean at each probability::

    sum over bins and classes of sum(r)^2 / sum(r^2)

Against the scores, it gets the share of the logits' variance that lies between its bins. The cube
root of Wilson and Hilferty (1931), "The distribution of chi-square", turns either into a z, so that
columns with different numbers of bins can be compared. Both rules are this project's own. They
choose columns, and no p-value rests on them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..features.columns import level_codes
from ..features.encoding import encode_features
from ..stats.binning import less_mean_by_chance, quantile_bins
from ..stats.uncertainty import uncertainties
from .holdout import Holdout

# These cap the cost. A wider table holds pixels or embeddings.
_MAX_ROWS, _MAX_COLUMNS, _MAX_CLASSES, _MAX_PARTS = 50_000, 300, 10, 100
# More bins would follow a finer shape, with fewer rows in each.
_BINS = 8
_LEAD_LEVEL = 0.01  # for all columns together
# The excess chi-square per row, as a share of the uncertainty. It is about 0.3% of the log loss.
_LEAST_GAIN = 0.01
# On real forecasts, inputs explain several percent of the logits' variance within labels, and a
# column that follows from the outcome about a thousandth.
_LEAST_SHARE, _SIGN_Z = 0.005, 3.0
_FEWEST_OF_A_LABEL = 20


def leads(holdout: Holdout, table: pd.DataFrame) -> list[Any]:
    """Return the columns that explain the model's errors, the strongest first.

    ``table`` has the holdout's rows. Of each group only one row counts.
    """
    if not 0 < table.shape[1] <= _MAX_COLUMNS:
        return []
    rows = np.arange(holdout.n_rows)
    if holdout.units.groups is not None:
        rows = np.unique(holdout.units.groups, return_index=True)[1]
    rows = rows[:: 1 + len(rows) // _MAX_ROWS]
    proba, labels = holdout.as_sampled().distribution()[rows], holdout.labels[rows]
    residuals = np.column_stack(
        [less_mean_by_chance((labels == k) - proba[:, k], proba[:, k]) for k in _commonest(proba)]
    )
    least = _LEAST_GAIN * uncertainties(proba).sum()
    strengths: dict[Any, float] = {}
    for name, column in table.iloc[rows].items():
        parts = _binned(column)
        bar = -special.ndtri(_LEAD_LEVEL / table.shape[1] / max(len(parts), 1))
        for bins in parts:
            sums, squares = (_by_bin(bins, residuals**power) for power in (1, 2))
            value, freedom = (sums**2 / np.maximum(squares, 1e-300)).sum(), (squares > 0).sum()
            if _z(value, freedom) > bar and value - freedom > max(least, strengths.get(name, 0)):
                strengths[name] = value - freedom
    return sorted(strengths, key=strengths.__getitem__, reverse=True)


def without_a_sign_of_use(holdout: Holdout, names: Sequence[Any]) -> list[Any]:
    """Return those of these features on which the scores do not seem to depend.

    Scores depend on an input among all rows, and among rows with one label too. They depend on a
    column that follows from the outcome mostly through the label, and on an honest column that the
    model lacks only within labels.
    """
    if len(names) > _MAX_COLUMNS:
        return []
    rows = holdout.take(np.arange(0, holdout.n_rows, 1 + holdout.n_rows // _MAX_ROWS))
    proba, labels = rows.distribution(), rows.labels
    logits = special.logit(proba[:, _commonest(proba)].clip(1e-4, 1 - 1e-4))
    within = logits - (_by_bin(labels, logits) / np.bincount(labels).clip(1)[:, None])[labels]

    def is_used(bins: np.ndarray) -> bool:
        explains_both = all(_explains(bins, v) for v in (logits - logits.mean(axis=0), within))
        return explains_both and not _varies_with_some_labels_only(bins, labels)

    table = rows.features.original[list(names)]
    return [name for name, column in table.items() if not any(map(is_used, _binned(column)))]


def _explains(bins: np.ndarray, centred: np.ndarray) -> bool:
    """Return whether the bins explain a notable share of (rows, classes) values, beyond chance."""
    sizes, whole = np.bincount(bins), (centred**2).sum()
    freedom, n_rows = int(np.count_nonzero(sizes)) - 1, len(bins)
    if not freedom or whole < 1e-12 * n_rows:
        return False
    share = (_by_bin(bins, centred) ** 2 / sizes.clip(1)[:, None]).sum() / whole
    return bool(share - freedom / n_rows > _LEAST_SHARE and _z(share * n_rows, freedom) > _SIGN_Z)


def _varies_with_some_labels_only(bins: np.ndarray, labels: np.ndarray) -> bool:
    """Return whether one label has a single value against all odds, as a refund of 0 does."""
    shares = np.bincount(bins) / len(bins)
    for label in np.flatnonzero(np.bincount(labels) >= _FEWEST_OF_A_LABEL)[:_MAX_CLASSES]:
        is_in = labels == label
        value = bins[is_in][0]
        is_unlikely = is_in.sum() * (1 - shares[value]) > _FEWEST_OF_A_LABEL / 2
        if is_unlikely and (bins[is_in] == value).all():
            return True
    return False


def _binned(column: pd.Series) -> list[np.ndarray]:
    """Return (rows,) bins for each part of the column's encoding. An identifier has none."""
    if getattr(column.dtype, "kind", "O") in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
        # A flag or an amount on few rows would share its quantiles with all the others.
        usual = np.nanmedian(values) if np.isfinite(values).any() else np.nan
        bins = np.zeros(len(values), np.intp)
        bins[values != usual] = 1 + quantile_bins(values[values != usual], _BINS)
        return [bins]
    features = encode_features(column.to_frame())
    if features.categories.shape[1]:
        return [level_codes(column)]
    return [quantile_bins(values, _BINS) for values in features.numbers.T[:_MAX_PARTS]]


def _commonest(proba: np.ndarray) -> np.ndarray:
    return np.argsort(-proba.sum(axis=0))[: 1 if proba.shape[1] == 2 else _MAX_CLASSES]


def _by_bin(bins: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the (bins, classes) sums of (rows, classes) values."""
    return np.column_stack([np.bincount(bins, column) for column in values.T])


def _z(chi_square: float, freedom: float) -> float:
    freedom = max(freedom, 1)
    return float((np.cbrt(chi_square / freedom) - 1 + 2 / (9 * freedom)) * np.sqrt(4.5 * freedom))

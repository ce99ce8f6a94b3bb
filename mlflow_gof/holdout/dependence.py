"""Warnings that rows which are taken as independent are not.

Three signs are checked: groups that share one outcome, duplicated rows, and residuals that are
overdispersed over a column or over the table's order. The rules are this project's own heuristics,
and their thresholds are set by judgement.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..config import Options
from ..errors import examples
from ..features.encoding import Features
from ..stats.arrays import blocks
from .cases import Cases
from .holdout import Holdout
from .leakage.alone import shares_outcomes
from .time.timeline import by_time, overdispersion_of
from .totals import event_residuals

# The level of each test for period effects. It is low since the tests run on every table.
_WARNING_LEVEL = 1e-4
# The table is cut into this many runs of rows. Several are tried, since the length of a period is
# unknown.
_STRETCHES = (25, 80, 200)
_TIME_NAME = re.compile(
    r"(?i)(^|[\W_])(day|week|month|period|date|time|timestamp|ts|dt)s?($|[\W_])"
)
# Cost caps on the search for groups.
_MOST_COLUMNS = 100
_MOST_ROWS = 30_000
# With fewer distinct rows, repeats are the levels of a category and not copies.
_FEWEST_PATTERNS = 20


def about_dependence(holdout: Holdout, cases: Cases, options: Options) -> Iterator[str]:
    """Only the likeliest cause is given, since each can bring on the signs of the next."""
    if holdout.units.groups is None and not cases.are_counted:
        found = [*_about_shared_outcomes(holdout, cases)] or [*_about_duplicates(holdout)]
        if found:
            yield from found
            return
    if options.time is None and holdout.timeline is None:
        yield from _about_period_effects(holdout, cases)


def _about_shared_outcomes(holdout: Holdout, cases: Cases) -> Iterator[str]:
    if not isinstance(cases.table, pd.DataFrame):
        return
    table, labels = cases.table.iloc[:_MOST_ROWS], holdout.labels[:_MOST_ROWS]
    proba = holdout.as_sampled().distribution()[:_MOST_ROWS]
    may_name = [j for j, dtype in enumerate(table.dtypes) if dtype.kind not in "bfmM"]
    for name, column in table.iloc[:, may_name[:_MOST_COLUMNS]].items():
        is_time = holdout.timeline is not None and name == holdout.timeline.periods.column
        if not is_time and shares_outcomes(column, labels, proba):
            yield (
                f"All rows with the same {examples([name])} share one outcome, so they are not "
                f"independent, and a correct model can fail. Pass groups={examples([name])}."
            )
            return


def _about_period_effects(holdout: Holdout, cases: Cases) -> Iterator[str]:
    residuals = event_residuals(holdout.labels, holdout.distribution())

    def p_value(times: np.ndarray) -> float:
        return overdispersion_of(by_time(times, residuals, holdout.units.groups, cases.weights))

    for name in getattr(cases.table, "columns", ()):
        column: Any = cases.table[name] if _TIME_NAME.search(str(name)) else None
        is_whole = isinstance(column, pd.Series) and column.dtype.kind in "iu"
        # A day of the week or a month of the year recurs, and is an ordinary feature.
        if is_whole and column.nunique() > 31 and p_value(column.to_numpy()) < _WARNING_LEVEL:
            yield (
                f"Rows with the same {examples([name])} share their errors, and a correct model "
                f"can then fail. If that column orders the rows in time, pass time={name!r}."
            )
            return
    places, groups = np.arange(holdout.n_rows), holdout.units.groups
    if groups is not None:  # which may well be neighbours, and are allowed for already
        places = np.unique(groups, return_index=True)[1][groups]
    counts = [count for count in _STRETCHES if count * 10 <= holdout.n_rows]
    for count in counts if cases.has_order else ():
        stretches = places * count // holdout.n_rows
        if p_value(stretches) * len(counts) < _WARNING_LEVEL:
            yield (
                "Neighbouring rows share their errors, as the rows of one day do, and a correct "
                "model can then fail. If the rows are in time order, pass time=True, or name the "
                "column of dates in time."
            )
            return


def _about_duplicates(holdout: Holdout) -> Iterator[str]:
    """Rows may share their features by chance, but copies share their labels too.

    Repeats whose label differs from the first row's are counted, against
    ``sum_i (1 - sum_k p_ik^2)``, which independent labels would give.
    """
    features, labels = holdout.features, holdout.labels
    if features.n_columns == 0:
        return
    codes, distinct = pd.factorize(row_hashes(holdout))
    first = np.empty(len(distinct), dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    repeats = np.flatnonzero(first[codes] != np.arange(len(codes)))
    if len(repeats) < max(5, len(codes) // 200):
        return
    disagreeing = np.count_nonzero(labels[repeats] != labels[first[codes[repeats]]])
    proba = holdout.as_sampled().distribution()
    expected = float((1 - (proba[repeats] ** 2).sum(axis=1)).sum())
    is_unmixed = expected > 8 and disagreeing < expected / 10 and len(distinct) >= _FEWEST_PATTERNS
    if is_unmixed or (disagreeing <= expected / 2 and _is_continuous(features.take(first[:2000]))):
        yield (
            f"{len(repeats):,} of {len(codes):,} rows look like duplicates of other rows. The test "
            "assumes independent rows, and copies can make a correct model fail. Remove them, or "
            "name the column that ties them together with groups."
        )


def _is_continuous(distinct_rows: Features) -> bool:
    numbers = distinct_rows.numbers
    if sparse.issparse(numbers) or len(numbers) < 30:
        return False
    n_values = (np.diff(np.sort(numbers, axis=0), axis=0) > 0).sum(axis=0) + 1
    return int((n_values > 0.9 * len(numbers)).sum()) >= 2


def row_hashes(holdout: Holdout) -> np.ndarray:
    """Hashes of shape (rows,), equal for rows with the same features and probabilities."""
    stated = holdout.distribution() @ np.random.default_rng(0).random(len(holdout.classes))
    own = (
        pd.util.hash_array(stated.astype(np.float32)) if holdout.proba is not None else np.uint64(0)
    )
    return pd.util.hash_array(_feature_hashes(holdout.features)) ^ own


def _feature_hashes(features: Features) -> np.ndarray:
    numbers = features.numbers
    rng = np.random.default_rng(0)
    if sparse.issparse(numbers):
        return numbers @ rng.random(numbers.shape[1])
    multipliers = rng.integers(2**63, size=features.n_columns, dtype=np.uint64) | np.uint64(1)
    # A serial number differs between copies, so it is left out.
    for column in np.flatnonzero((numbers[:1000] == np.rint(numbers[:1000])).all(axis=0)):
        head = numbers[:1000, column]
        if len(np.unique(head)) == len(head) and pd.Index(numbers[:, column]).is_unique:
            multipliers[column] = 0
    if not multipliers.any():
        return np.zeros(len(numbers), np.uint64)
    return np.concatenate(
        [
            np.hstack([numbers[block].view(np.uint32), features.categories[block]]) @ multipliers
            for block in blocks(*numbers.shape)
        ]
    )

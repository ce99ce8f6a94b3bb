"""Warnings that rows which are taken as independent are not.

Three signs are checked: groups that share one outcome, duplicated rows, and residuals that are
overdispersed over the table's own order. The rules are this project's own heuristics.
Looser thresholds would find weaker dependence, and withhold more verdicts on clean tables.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np
import pandas as pd
from scipy import sparse

from ..config import Options
from ..errors import examples
from ..features.columns import levels_of
from ..features.encoding import Features
from ..stats.uncertainty import uncertainties
from ..stats.units import Units
from .cases import Cases
from .digests import hashes_across
from .holdout import Holdout
from .leakage.alone import shares_outcomes
from .time.timeline import by_time, overdispersion_of
from .totals import event_residuals
from .violations import DEPENDENT_ROWS, Violation

# The level of each test for period effects. It is low since the tests run on every table.
_WARNING_LEVEL = 1e-4
# The table is cut into this many runs of rows. Several are tried, since the length of a period is
# unknown.
_STRETCHES = (25, 80, 200)
# Cost caps on the search for groups.
_MOST_COLUMNS = 100
_MOST_ROWS = 30_000
# With fewer distinct rows, repeats are the levels of a category and not copies.
_FEWEST_PATTERNS = 20


def dependence_violations(holdout: Holdout, cases: Cases, options: Options) -> Iterator[Violation]:
    """Yield at most one violation, for the likeliest cause of dependent rows.

    The causes are tried in order, since each can bring on the signs of the next.
    """
    checks = []
    if holdout.units.groups is None and not cases.are_counted:
        checks += [_shared_outcomes_violations(holdout, cases), _duplicates_violations(holdout)]
    if options.time is None and holdout.timeline is None:
        checks.append(_neighbours_violations(holdout, cases))
    return islice(chain(*checks), 1)


def _grouped(groups: np.ndarray, holdout: Holdout) -> Holdout:
    """Return the holdout with these ``groups``, which are indexed by row of the user's table."""
    return replace(holdout, units=replace(holdout.units, groups=groups[holdout.rows]))


def _in_periods(periods: np.ndarray, holdout: Holdout) -> Holdout:
    """Return the holdout with these ``periods``, which are indexed by row of the user's table."""
    units = Units(holdout.units.groups, periods[holdout.rows], int(periods.max()) + 1)
    return replace(holdout, units=units)


def _shared_outcomes_violations(holdout: Holdout, cases: Cases) -> Iterator[Violation]:
    """Yield a violation for each column whose equal values nearly always share one outcome."""
    if not isinstance(cases.table, pd.DataFrame):
        return
    proba = holdout.as_sampled().distribution()
    may_name = [j for j, dtype in enumerate(cases.table.dtypes) if dtype.kind not in "bfmM"]
    time = holdout.timeline.periods.column if holdout.timeline else None
    for name, column in cases.table.iloc[:, may_name[:_MOST_COLUMNS]].items():
        # The rows of one request may lie far apart, so such a column is read to its end.
        is_identifier = len(column) > _MOST_ROWS and len(levels_of(column.iloc[:1000])[1]) > 900
        some = slice(None if is_identifier else _MOST_ROWS)
        if name != time and shares_outcomes(column.iloc[some], holdout.labels[some], proba[some]):
            yield Violation(
                DEPENDENT_ROWS,
                f"Rows with the same {examples([name])} nearly always share one outcome, so they "
                "are not independent, and a correct model can fail.",
                f"Pass groups={examples([name])}.",
                partial(_grouped, holdout.by_table_row(levels_of(column)[0])),
            )


def _neighbours_violations(holdout: Holdout, cases: Cases) -> Iterator[Violation]:
    """Yield a violation if the residuals are overdispersed over runs of neighbouring rows."""
    if not cases.has_order:
        return
    residuals = event_residuals(holdout.labels, holdout.distribution())
    places, groups = np.arange(holdout.n_rows), holdout.units.groups
    if groups is not None:  # which may well be neighbours, and are allowed for already
        places = np.unique(groups, return_index=True)[1][groups]
    counts = [count for count in _STRETCHES if count * 10 <= holdout.n_rows]
    for count in counts:
        stretches = places * count // holdout.n_rows
        p_value = overdispersion_of(by_time(stretches, residuals, groups, cases.weights))
        if p_value * len(counts) < _WARNING_LEVEL:
            yield Violation(
                DEPENDENT_ROWS,
                "Neighbouring rows share their errors, as the rows of one day do, and a correct "
                "model can then fail.",
                "If the rows are in time order, pass time=True, or name the column of dates in "
                "time. If they are independent, pass time=False.",
                partial(_in_periods, holdout.by_table_row(stretches)),
            )


def _duplicates_violations(holdout: Holdout) -> Iterator[Violation]:
    """Yield a violation if rows look like copies of other rows.

    Rows may share their features by chance, but copies share their labels too.

    Repeats whose label differs from the first row's are counted, against
    ``sum_i (1 - sum_k p_ik^2)``, which independent labels would give. The labels' shares stand in
    for ``p`` if they give less, as they do for a model that overrates a rare class.
    """
    features, labels = holdout.features, holdout.labels
    if features.n_columns == 0:
        return
    codes = equal_rows(holdout)
    is_repeat = pd.Index(codes).duplicated()
    first, repeats = np.flatnonzero(~is_repeat), np.flatnonzero(is_repeat)
    if len(repeats) < max(5, len(codes) // 200):
        return
    disagreeing = np.count_nonzero(labels[repeats] != labels[first[codes[repeats]]])
    proba = holdout.as_sampled().distribution()
    shares = np.bincount(labels) / len(labels)
    expected = min(uncertainties(proba[repeats]).sum(), len(repeats) * (1 - shares @ shares))
    is_unmixed = expected > 8 and disagreeing < expected / 10 and len(first) >= _FEWEST_PATTERNS
    if is_unmixed or (disagreeing <= expected / 2 and _is_continuous(features.take(first[:2000]))):
        yield Violation(
            DEPENDENT_ROWS,
            f"{len(repeats):,} of {len(codes):,} rows look like duplicates of other rows. The test "
            "assumes independent rows, and copies can make a correct model fail.",
            "Remove them, or name the column that ties them together with groups.",
            partial(_grouped, holdout.by_table_row(codes)),
        )


def _is_continuous(distinct_rows: Features) -> bool:
    """Return whether at least two numeric features have a different value on nearly every row."""
    numbers = distinct_rows.numbers
    if sparse.issparse(numbers) or len(numbers) < 30:
        return False
    n_values = (np.diff(np.sort(numbers, axis=0), axis=0) > 0).sum(axis=0) + 1
    return int((n_values > 0.9 * len(numbers)).sum()) >= 2


def equal_rows(holdout: Holdout) -> np.ndarray:
    """Number the rows from 0, with one number for those of equal features and probabilities."""
    mixed = np.zeros(holdout.n_rows)
    if holdout.proba is not None:
        mixed = holdout.proba @ np.random.default_rng(0).random(len(holdout.classes))
    mixed = mixed.astype(np.float32)
    hashes = hashes_across([mixed], holdout.n_rows)
    # Most rows differ in their probabilities already, and their features need no hashing.
    tied = np.flatnonzero(pd.Index(hashes).duplicated(keep=False))
    if len(tied):
        columns = chain([mixed[tied]], _identifying_columns(holdout.features, tied))
        hashes[tied] = hashes_across(columns, len(tied))
    return pd.factorize(hashes)[0]


def _identifying_columns(features: Features, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield these rows of each feature but a serial number, which differs between copies."""
    numbers = features.numbers
    if sparse.issparse(numbers):
        mixed = numbers @ np.random.default_rng(0).random(numbers.shape[1])
        # As two whole numbers, since the hash would round a fraction to single precision.
        yield from mixed[rows].view(np.uint32).reshape(-1, 2).T
        return
    is_whole = (numbers[:1000] == np.rint(numbers[:1000])).all(axis=0)
    for column, may_be_serial in zip(numbers.T, is_whole, strict=True):
        parts = (column[:1000], column)  # the head alone settles most columns
        if not (may_be_serial and all(pd.Index(part).is_unique for part in parts)):
            yield column[rows]
    yield from features.categories[rows].T

"""Warnings that rows which are taken as independent are not.

Four signs are checked: groups that share one outcome, duplicated rows, groups that share their
errors, and residuals that are overdispersed over the table's own order. The rules are this
project's own heuristics. Looser thresholds would find weaker dependence, and withhold more
verdicts on clean tables.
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
from ..data.frames import as_frame
from ..errors import examples
from ..features.columns import level_codes, levels_of
from ..features.encoding import Features
from ..features.identifiers import holds_codes, is_identifier
from ..stats.arrays import pick
from ..stats.binning import less_mean_by_chance
from ..stats.uncertainty import uncertainties
from ..stats.units import Units
from ..stats.weights import of_rows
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
# Standard errors by which groups must share their errors. It is high since each column is tried.
_SHARED_ERRORS = 4.0
# With fewer values a column is a category. An attribute's value on more rows names no one.
_FEWEST_GROUPS, _LARGEST_GROUP, _FEWEST_ROWS = 50, 25, 200


def dependence_violations(holdout: Holdout, cases: Cases, options: Options) -> Iterator[Violation]:
    """Yield at most one violation, for the likeliest cause of dependent rows.

    The causes are tried in order, since each can bring on the signs of the next.
    """
    checks = []
    if holdout.units.groups is None and not cases.are_counted:
        checks += [_shared_outcomes_violations(holdout, cases), _duplicates_violations(holdout)]
        checks.append(_shared_errors_violations(holdout, cases))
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
                partial(_grouped, holdout.by_table_row(level_codes(column))),
            )


def _shared_errors_violations(holdout: Holdout, cases: Cases) -> Iterator[Violation]:
    """Yield a violation for the column whose equal values most clearly share their errors.

    It must be an identifier, or an attribute so fine that it names someone, such as an income.
    """
    table = cases.table
    if not isinstance(table, pd.DataFrame):
        table = as_frame(table) if isinstance(table, np.ndarray) and table.ndim == 2 else None
    if table is None or holdout.n_rows < _FEWEST_ROWS:
        return
    residuals, found = shared_errors(holdout), []
    for name, column in table.iloc[:, :_MOST_COLUMNS].items():
        if (codes := _fine_codes(column)) is not None:
            found.append((_excess_within(codes, residuals), name, codes))
    z, name, codes = max(found, key=lambda entry: entry[0], default=(0, None, None))
    if codes is not None and z > _SHARED_ERRORS:
        yield Violation(
            DEPENDENT_ROWS,
            f"Rows with the same {examples([name])} share their errors, as one customer's do, and "
            "a correct model can then fail.",
            f"Pass groups={examples([name])}, or the column that ties them together. If the model "
            "should tell those values apart, pass groups with a different value for each row.",
            partial(_grouped, holdout.by_table_row(codes)),
        )


def shared_errors(holdout: Holdout) -> np.ndarray:
    """Return the (rows,) residuals, less the miscalibration that rows with equal scores share."""
    proba, weights = holdout.as_sampled().distribution(), of_rows(holdout.weights)
    event = np.ones(len(proba), int) if proba.shape[1] == 2 else proba.argmax(axis=1)
    residuals = (holdout.labels == event) - pick(proba, event)
    return less_mean_by_chance(residuals * (1 if weights is None else weights), pick(proba, event))


def _fine_codes(column: pd.Series) -> np.ndarray | None:
    """Return (rows,) codes if the column could name groups of rows. Numbers keep their order.

    A row whose value is missing, or is a filler such as 0, is a group by itself.
    """
    head = column.iloc[:_MOST_ROWS]
    if column.dtype.kind in "bmM" or (column.dtype.kind == "f" and head.is_unique):
        return None
    if column.dtype.kind in "iuf":
        codes = pd.factorize(column, sort=True)[0] + 1
        is_alone = codes == 0
    elif holds_codes(head):
        codes, names = levels_of(column)
        is_alone = codes == names.index("")
    else:
        return None
    sizes = np.bincount(codes)
    if np.count_nonzero(sizes) < _FEWEST_GROUPS or sizes.max() < 2:
        return None
    if not is_identifier(column):
        is_alone |= sizes[codes] > _LARGEST_GROUP
        if is_alone.mean() > 0.5:
            return None
    return np.where(is_alone, len(sizes) + np.cumsum(is_alone), codes).astype(np.intp)


def _excess_within(codes: np.ndarray, residuals: np.ndarray) -> float:
    """Return the z by which residuals covary more within a value than between neighbouring values.

    The neighbours take out a smooth effect of the column, which is a misfit and no dependence.
    With ``S`` the sum of a value's ``n`` residuals, the two mean products are::

        within = sum(S^2 - sum(r^2)) / sum(n (n - 1))        between = sum(S S') / sum(n n')
    """
    sizes = np.bincount(codes)
    sums, squares, fourths = (np.bincount(codes, residuals**k)[sizes > 0] for k in (1, 2, 4))
    sizes = sizes[sizes > 0].astype(float)
    n_within, n_between = sizes @ (sizes - 1), sizes[1:] @ sizes[:-1]
    products = sums**2 - squares
    if n_within < 2 * _FEWEST_GROUPS:
        return 0.0
    excess = products.sum() / n_within - max(sums[1:] @ sums[:-1] / n_between, 0)
    # The second term keeps a few large groups from passing for many standard errors.
    variance = max(2 * (squares**2 - fourths).sum(), products @ products / 4) / n_within**2
    variance += squares[1:] @ squares[:-1] / n_between**2
    return float(excess / np.sqrt(max(variance, 1e-300)))


def _neighbours_violations(holdout: Holdout, cases: Cases) -> Iterator[Violation]:
    """Yield a violation if the residuals are overdispersed over runs of neighbouring rows."""
    is_sorted_by_label = np.count_nonzero(np.diff(holdout.labels)) < len(holdout.classes)
    if not cases.has_order or is_sorted_by_label:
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

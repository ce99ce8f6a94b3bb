"""``training_data`` as a Spark table: a bounded sample, and the rows that the holdout may share.

The holdout's rows in memory are sent to the executors as hashes, and every training row is looked
up among them. This semi-join runs in Python, so that cells are equal just when they are in memory.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from pyspark.sql import types
from scipy import stats

from ..config import Options
from ..holdout.cases import Cases
from ..holdout.comparable import SharedColumn
from ..holdout.digests import hashes_across
from ..holdout.overlap import Overlap
from ..holdout.training_rows import TrainingRows
from .blocks import Blocks
from .frames import CONTENT, KEPT_AT, frame_of
from .table import SparkTable, open_spark_table

# Of the test against chance; a higher level finds smaller overlaps, and raises more false alarms.
_ALPHA = 0.01


@dataclass(frozen=True)
class SampledTrainingRows(TrainingRows):
    """A sample of a large training table, with the rows that the holdout may share.

    ``cases`` is a random sample. The two larger tables begin with it, and serve the overlap.
    """

    with_same_keys: TrainingRows  # and the rows that have one of the holdout's identifiers
    with_equals: TrainingRows  # and also those that equal a holdout row in the other columns
    is_repeated: np.ndarray | None  # sampled rows with an equal; None if chance is ruled out

    def overlap_with(self, cases: Cases, classes: list[Any]) -> Overlap | None:
        """Return the overlap with the whole table, or else with rows that were not picked as equal.

        Rows that were picked for being equal would pass for an overlap even if chance made them so.
        They count only if holdout rows have an equal more often than training rows have one.
        """
        rows = self.with_equals
        overlap = rows.overlap_with(cases, classes)
        if overlap is not None and self.is_repeated is not None:
            overlap = _beyond_chance(overlap, self.is_repeated)
        if overlap is None:
            rows = self.with_same_keys
            overlap = rows.overlap_with(cases, classes)
        if overlap is None:
            return None
        shared = rows.cases.origin[overlap.in_training]
        return replace(overlap, in_training=np.isin(self.cases.origin, shared))


def read_training_rows(
    data: Any, targets: Any, holdout: pd.DataFrame, options: Options
) -> TrainingRows:
    """Return the training rows that the driver needs beside these rows of a holdout."""
    trials = options.trials if isinstance(options.trials, str) else None
    settings = Options(seed=options.seed, trials=trials if trials in data.columns else None)
    # Spark gives times as the session's wall time, and a time without a zone is compared as UTC.
    has_zone = {str(name) for name in holdout.select_dtypes("datetimetz")}
    in_utc = {
        field.name: F.convert_timezone(None, F.lit("UTC"), data[f"`{field.name}`"])
        for field in data.schema
        if field.name in has_zone and isinstance(field.dataType, types.TimestampType)
    }
    with open_spark_table(data.withColumns(in_utc) if in_utc else data, targets, settings) as table:
        assert isinstance(table, SparkTable)
        sample = TrainingRows.read(table.rows, table.whole[targets], holdout, options)
        if table.census is None:
            return sample
        by_name = {str(name): cells for name, cells in holdout.items()}
        shared = {n: SharedColumn.of(by_name[n], table.rows[n]) for n in table.rows if n in by_name}
        keys = [name for name, column in shared.items() if _may_be_key(column)]
        contents = {name: column for name, column in shared.items() if name not in keys}
        lookups = [_Lookup.of({name: shared[name]}) for name in keys]
        content = _Lookup.of(contents)
        sampled = content.hashes(table.rows)
        distinct, positions = np.unique(sampled, return_inverse=True)
        step = partial(_look_up, table.everything.names, targets, [content, *lookups], distinct)
        matched = Blocks(table.everything.for_arrow(), iter, table.caches).sum(step)

    labelled = {**shared, targets: SharedColumn.of(table.whole[targets], table.whole[targets])}
    in_sample = _hashes(labelled, table.whole)

    def extended(matches: pd.DataFrame) -> TrainingRows:
        """Return the sample, followed by the distinct matches that it lacks."""
        is_new = ~np.isin(_hashes(labelled, matches), in_sample)
        more = matches[is_new & ~matches.index.get_level_values(CONTENT).duplicated()]
        rows = pd.concat([table.whole, more], ignore_index=True) if len(more) else table.whole
        return TrainingRows.read(rows.drop(columns=[targets]), rows[targets], holdout, options)

    cases = sample.cases
    rates = table.keys[KEPT_AT].to_numpy()[cases.origin]
    if np.ptp(rates):  # the sample has extra rows of rare classes
        cases = replace(cases, weights=(1 if cases.weights is None else cases.weights) / rates)
    by_key = matched.rows[matched.rows.index.get_level_values("lookup") > 0]
    is_repeated = None if _rules_out_chance(contents, sampled) else matched.counts[positions] > 1
    return SampledTrainingRows(cases, extended(by_key), extended(matched.rows), is_repeated)


@dataclass(frozen=True)
class _Lookup:
    """Some columns, without their cells, and the hashes that the holdout's rows have in them."""

    columns: dict[str, SharedColumn]
    wanted: np.ndarray

    @classmethod
    def of(cls, columns: dict[str, SharedColumn]) -> _Lookup:
        holdout = pd.DataFrame({name: c.holdout.array for name, c in columns.items()})
        empty = pd.Series([], dtype=float)
        bare = {name: replace(c, holdout=empty, training=empty) for name, c in columns.items()}
        return cls(bare, np.unique(_hashes(bare, holdout)))

    def hashes(self, rows: pd.DataFrame) -> np.ndarray:
        return _hashes(self.columns, rows)


class _Matches:
    """The training rows that some lookup matched, which add up over batches.

    One row is kept for each lookup, hash and label, which bounds what the driver collects.
    """

    def __init__(self, rows: pd.DataFrame, counts: np.ndarray) -> None:
        rows = rows.iloc[np.argsort(rows.index.get_level_values(CONTENT), kind="stable")]
        self.rows = rows[~rows.index.droplevel(CONTENT).duplicated()]
        self.counts = counts  # how often each distinct row of the sample occurs

    def __add__(self, other: _Matches) -> _Matches:
        parts = [rows for rows in (self.rows, other.rows) if len(rows)]
        return _Matches(pd.concat(parts or [self.rows]), self.counts + other.counts)


def _look_up(
    names: dict[str, str], targets: str, lookups: list[_Lookup], sampled: np.ndarray, batch: Any
) -> _Matches:
    """Return the rows of an Arrow batch that the lookups match, and count the sample's equals.

    ``sampled`` holds the sample's distinct hashes under the first lookup, sorted.
    """
    frame, contents = frame_of(batch, names), batch.column(CONTENT).to_numpy()
    hashes = np.array([lookup.hashes(frame) for lookup in lookups])
    is_wanted = [np.isin(h, lookup.wanted) for h, lookup in zip(hashes, lookups, strict=True)]
    which, rows = np.nonzero(is_wanted)
    labels = hashes_across([frame[targets].iloc[rows]], len(rows))
    index = pd.MultiIndex.from_arrays(
        [which, hashes[which, rows], labels, contents[rows]],
        names=["lookup", "hash", "label", CONTENT],
    )
    positions = np.searchsorted(sampled, hashes[0]).clip(max=len(sampled) - 1)
    counts = np.bincount(positions[sampled[positions] == hashes[0]], minlength=len(sampled))
    return _Matches(frame.iloc[rows].set_axis(index), counts)


def _hashes(columns: dict[str, SharedColumn], rows: pd.DataFrame) -> np.ndarray:
    return hashes_across((c.numbers(rows[name]) for name, c in columns.items()), len(rows))


def _may_be_key(column: SharedColumn) -> bool:
    """Return whether the column could be an identifier, or a row number.

    Two copies of a row do not share a row number.
    """
    values = [column.numbers(cells) for cells in (column.holdout, column.training)]
    return all(len(np.unique(v)) == len(v) and not (v % 1).any() for v in values)


def _rules_out_chance(columns: dict[str, SharedColumn], hashes: np.ndarray) -> bool:
    """Return whether each half of the columns alone tells the sample's distinct rows apart."""
    rows = np.unique(hashes, return_index=True)[1]
    if len(columns) < 2 or 2 * len(rows) < len(hashes):
        return False
    numbers = [column.numbers(column.training.iloc[rows]) for column in columns.values()]
    numbers.sort(key=lambda values: len(pd.unique(values)))
    halves = (hashes_across(half, len(rows)) for half in (numbers[::2], numbers[1::2]))
    return all(len(np.unique(half)) == len(rows) for half in halves)


def _beyond_chance(overlap: Overlap, is_repeated: np.ndarray) -> Overlap | None:
    """Return the overlap if Fisher's exact test finds more equals than training rows have."""
    n_rows, n_matched = len(overlap.in_holdout), int(overlap.in_holdout.sum())
    n_all, n_equal = n_rows + len(is_repeated), n_matched + int(is_repeated.sum())
    if stats.hypergeom.sf(n_matched - 1, n_all, n_equal, n_rows) > _ALPHA:
        return None
    chance = is_repeated.mean()
    return replace(overlap, n_rows=max(1, round((n_matched - chance * n_rows) / (1 - chance))))

"""The user's DataFrame with safe column names, and a key for each row that no shuffle changes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyspark.ml.functions import vector_to_array
from pyspark.sql import Window, types
from pyspark.sql import functions as F

from ..data.limits import MAX_CLASSES, check_probability_size
from ..errors import GofError, examples
from ..stats.sampling import keeping_rates
from .frames import CONTENT, IS_PLAIN, KEPT_AT, ROW, UNIT

# Memory caps: the repeated hashes that are broadcast, and the hashes in one array.
_MOST_BROADCAST = 100_000
_BUCKET_ROWS = 100_000
# A rough guess at a string's memory, counted in numbers.
_TEXT_WIDTH = 20


@dataclass(frozen=True)
class Census:
    """The labels and their counts, the width and the checksum of a whole table."""

    labels: list[Any]
    hashes: list[int]  # of the labels
    counts: np.ndarray
    width: int  # about how many numbers the widest row holds
    content: int  # the sum of the rows' hashes

    @property
    def n_rows(self) -> int:
        return int(self.counts.sum())

    @property
    def digest(self) -> str:
        return f"{self.n_rows:016x}{self.content:016x}"


@dataclass(frozen=True)
class Rows:
    """A Spark DataFrame, and the user's name for each of its columns.

    The user's columns are called c0, c1, ..., so that no name needs quoting or can clash.
    """

    table: Any
    names: dict[str, str]

    @classmethod
    def of(cls, data: Any) -> Rows:
        names = {f"c{j}": name for j, name in enumerate(data.columns)}
        return cls(data.toDF(*names), names)

    def column(self, name: Any) -> str:
        """Return the internal name of the column that the user calls ``name``."""
        return next(column for column, given in self.names.items() if given == name)

    def hashed(self) -> Rows:
        """Add a hash of each row's content, as ``digests.row_hashes`` does, but without Python."""
        ordered = sorted(self.names, key=self.names.__getitem__)
        parts = [part for c in ordered for part in _hashable(c, self.table.schema[c].dataType)]
        return replace(self, table=self.table.withColumn(CONTENT, F.xxhash64(*parts)))

    def census(self, targets: str) -> Census:
        """Count all that is needed before the sample is drawn, in one pass."""
        kinds = {f.name: f.dataType for f in self.table.schema if f.name in self.names}
        nested = [c for c, kind in kinds.items() if _is_vector(kind) or kind.typeName() == "array"]
        sizes = sum(
            (F.greatest(F.max(F.size(_plain(c, kinds[c]))), F.lit(0)) for c in nested), F.lit(0)
        )
        # In pieces, whose sums cannot overflow.
        sums = [F.sum(F.shiftright(CONTENT, s).bitwiseAND(2**16 - 1)) for s in range(0, 64, 16)]
        label = self.column(targets)
        by_label = self.table.groupBy(label).agg(F.xxhash64(label), F.count("*"), sizes, *sums)
        label_rows = sorted(by_label.limit(MAX_CLASSES + 1).collect(), key=lambda row: str(row[0]))
        check_probability_size(0, len(label_rows))
        labels, hashes, counts, widths = ([row[k] for row in label_rows] for k in range(4))
        content = sum(piece << 16 * k for row in label_rows for k, piece in enumerate(row[4:]))
        n_texts = sum(kind.typeName() == "string" for kind in kinds.values())
        width = len(kinds) + _TEXT_WIDTH * n_texts + max(widths, default=0)
        return Census(labels, hashes, np.array(counts), width, content % 2**64)

    def keyed(self, seed: int, key: str | None, groups: str | None, census: Census | None) -> Rows:
        """Add the keys ``ROW``, which label draws follow, and ``UNIT``, which folds follow.

        With no census the whole table is collected, and the keys only sort it.
        """
        table, salt = self.table, F.lit(str(seed))
        if key is not None:
            self._check_unique(key)
            table = table.withColumn(ROW, F.xxhash64(salt, self.column(key)))
        elif census is None:
            table = table.withColumn(ROW, F.xxhash64(salt, CONTENT, F.lit(1)))
        else:
            table = _numbered(table, census.n_rows)
            table = table.withColumn(ROW, F.xxhash64(salt, CONTENT, "copy")).drop("copy")
        unit = F.col(ROW) if groups is None else F.xxhash64(salt, self.column(groups))
        return replace(self, table=table.withColumn(UNIT, unit))

    def sample(self, limit: int, targets: str, census: Census | None) -> Rows:
        """Return a plain sample of about ``limit`` rows, and more rows of the rare classes.

        The rows are the same under any partitioning. ``KEPT_AT`` is each row's chance of being
        kept, and ``IS_PLAIN`` whether it is in the plain sample.
        """
        share = 1.0 if census is None else limit / census.n_rows
        rate, label = F.lit(share), F.xxhash64(self.column(targets))
        if census is not None and (rates := keeping_rates(census.counts, limit)) is not None:
            for label_hash, value in zip(census.hashes, rates.tolist(), strict=True):
                rate = F.when(label == label_hash, value).otherwise(rate)
        draw = F.pmod(F.xxhash64(ROW, F.lit("sample")), F.lit(2**40)) / 2**40
        table = self.table.withColumns({KEPT_AT: rate, IS_PLAIN: draw < share})
        return replace(self, table=table.where(draw < F.col(KEPT_AT)))

    def mixed(self, n_partitions: int) -> Rows:
        """Return the rows in a random order that keeps each group's rows together."""
        table = self.table.repartition(n_partitions, UNIT).sortWithinPartitions(UNIT, ROW)
        return replace(self, table=table)

    def for_arrow(self) -> Any:
        """Return the DataFrame with every column in a type that Arrow carries."""
        return self.table.select(
            *(_plain(f.name, f.dataType).alias(f.name) for f in self.table.schema)
        )

    def _check_unique(self, key: str) -> None:
        repeated = self.table.groupBy(self.column(key)).count().where("count > 1").take(3)
        if repeated:
            raise GofError(
                f"key must be unique to each row, but {key!r} repeats "
                f"{examples(row[0] for row in repeated)}. Leave key out, or pass that column as "
                "groups if its rows belong together."
            )


def _numbered(table: Any, n_rows: int) -> Any:
    """Number identical rows in a column ``copy``, so that each gets its own fold and draws.

    That shuffles them, so the hashes alone are shuffled first, to find which rows need it.
    """
    copy = F.row_number().over(Window.partitionBy(CONTENT).orderBy(CONTENT))
    # As arrays, they travel several times faster than as rows.
    buckets = table.groupBy(F.pmod(CONTENT, F.lit(1 + n_rows // _BUCKET_ROWS)))
    lists = buckets.agg(F.collect_list(CONTENT).alias("all"))
    suspects = lists.where(F.size(F.array_distinct("all")) < F.size("all"))
    hashes = suspects.select(F.explode("all").alias(CONTENT))
    repeats = hashes.groupBy(CONTENT).count().where("count > 1").select(CONTENT)
    repeated_hashes = repeats.limit(_MOST_BROADCAST + 1).toArrow()
    if len(repeated_hashes) > _MOST_BROADCAST:
        return table.withColumn("copy", copy)
    if not len(repeated_hashes):
        return table.withColumn("copy", F.lit(1))
    repeats = F.broadcast(table.sparkSession.createDataFrame(repeated_hashes))
    single = table.join(repeats, CONTENT, "anti").withColumn("copy", F.lit(1))
    both = single.unionByName(table.join(repeats, CONTENT, "semi").withColumn("copy", copy))
    return both.select(*table.columns, "copy")


def _is_vector(kind: Any) -> bool:
    return type(kind).__name__ == "VectorUDT"


def _plain(name: str, kind: Any) -> Any:
    """Return a column in a type that Arrow carries, with the values that ``toPandas`` gives."""
    column = F.col(name)
    if _is_vector(kind):
        return F.when(column.isNotNull(), vector_to_array(column))
    if isinstance(kind, types.TimestampType):
        return column.cast("timestamp_ntz")  # the session's wall time, without a zone
    foreign = (types.NullType, types.VariantType, types.UserDefinedType, types.CalendarIntervalType)
    if isinstance(kind, types.YearMonthIntervalType):
        return column.cast("interval month").cast("int")
    return column.cast("string") if isinstance(kind, foreign) else column


def _hashable(name: str, kind: Any) -> list[Any]:
    """Return the expressions to hash for a column: its value, and whether it is null.

    Spark cannot hash maps, so they and variants are cast to text. It skips nulls, so that (1, null)
    would otherwise equal (null, 1).
    """
    is_odd = "map<" in kind.simpleString() or "variant" in kind.simpleString()
    column = F.col(name) if isinstance(kind, types.TimestampType) else _plain(name, kind)
    return [column.cast("string") if is_odd else column, F.col(name).isNull()]

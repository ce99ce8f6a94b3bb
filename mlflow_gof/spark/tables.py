"""The user's DataFrame with safe column names, a stable key per row, and folds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.ml.functions import vector_to_array
from pyspark.sql import Window
from pyspark.sql import functions as F

from ..config import Options
from ..errors import GofError, examples
from ..holdout.frames import require_columns
from ..holdout.labels import MISSING, UNKNOWN, Labels, bad_label_error
from ..holdout.limits import MAX_CLASSES, check_enough, check_probability_size
from ..holdout.rows import missing_groups_error
from .workers import FOLD, HALF, ROW, TARGET, UNIT


@dataclass(frozen=True)
class LabelCounts:
    labels: Labels  # one per distinct value
    counts: list[int]

    @classmethod
    def of(cls, table: Any) -> LabelCounts:
        found = table.groupBy(TARGET).count().limit(MAX_CLASSES + 1).collect()
        check_probability_size(0, len(found))
        found.sort(key=lambda row: str(row[0]))
        return cls(Labels.read([row[0] for row in found]), [row[1] for row in found])

    def n_bad(self, classes: list[Any], options: Options) -> int:
        """Rows to drop, or the error that local input gets."""
        entries = list(
            zip(self.labels.codes, self.labels.encode(classes), self.counts, strict=True)
        )
        unknown = {self.labels.distinct[k]: n for k, code, n in entries if code == UNKNOWN}
        n_missing = sum(n for _, code, n in entries if code == MISSING)
        if (unknown or n_missing) and not options.drop_bad_labels:
            raise bad_label_error(n_missing, unknown, "", classes)
        return n_missing + sum(unknown.values())


def check_columns(data: Any, targets: str, key: str | None, options: Options) -> None:
    if not hasattr(data, "mapInArrow"):
        raise GofError(
            f"The data must be a Spark DataFrame; got a {type(data).__name__}. "
            "For a pandas table, use mlflow.models.evaluate."
        )
    if options.groups is not None and options.group_column is None:
        raise GofError("On Spark, groups must be the name of a column.")
    for role, name in (("targets", targets), ("key", key), ("groups", options.groups)):
        if name is not None:
            require_columns(data.columns, [name], role)


def keyed(
    data: Any, targets: str, key: str | None, options: Options, derived: str | None = None
) -> tuple[Any, dict[str, str]]:
    """The table, and the user's name for each column but the target.

    ``derived`` is a column that a model computed, and that must not sway the folds.
    """
    names = {TARGET if name == targets else f"c{j}": name for j, name in enumerate(data.columns)}
    table = data.toDF(*names)
    for field in table.schema:
        if type(field.dataType).__name__ == "VectorUDT":
            safe = F.when(F.col(field.name).isNotNull(), vector_to_array(F.col(field.name)))
            table = table.withColumn(field.name, safe)
    own = {name: column for column, name in names.items()}
    seed = F.lit(str(options.seed))
    if key is None:
        content = [
            part
            for field in table.schema
            if names[field.name] != derived
            for part in _hashable(field)
        ]
        # Identical rows are numbered, so that each gets its own draws. Their order cannot matter.
        table = table.withColumn(ROW, F.xxhash64(*content))
        copy_number = F.row_number().over(Window.partitionBy(ROW).orderBy(ROW))
        table = table.withColumn(ROW, F.xxhash64(seed, ROW, copy_number))
    else:
        _check_unique(table, own[key], key)
        table = table.withColumn(ROW, F.xxhash64(seed, own[key]))
    unit = (
        F.col(ROW)
        if options.groups is None
        else F.xxhash64(seed, _groups(table, own[options.groups], options))
    )
    table = table.withColumn(UNIT, unit).withColumns(
        {
            FOLD: F.pmod(F.xxhash64(UNIT, F.lit(FOLD)), F.lit(options.n_folds)),
            HALF: F.pmod(F.xxhash64(UNIT, F.lit(HALF)), F.lit(2)),
        }
    )
    del names[TARGET]
    return table, names


def sample_of(table: Any, n_rows: int, limit: int) -> Any:
    """About ``limit`` random rows as an Arrow table, the same ones under any partitioning."""
    scale = 2**40
    draw = F.pmod(F.xxhash64(ROW, F.lit("sample")), F.lit(scale))
    return table.where(draw < min(1.0, limit / n_rows) * scale).toArrow().sort_by(ROW)


def _hashable(field: Any) -> list[Any]:
    """Spark cannot hash maps, and skips nulls, so that (1, null) would equal (null, 1)."""
    column = F.col(field.name)
    has_map = "map<" in field.dataType.simpleString()
    return [F.to_json(column) if has_map else column, column.isNull()]


def _check_unique(table: Any, column: str, key: str) -> None:
    repeated = table.groupBy(column).count().where(F.col("count") > 1).limit(3).collect()
    if repeated:
        values = examples(row[0] for row in repeated)
        raise GofError(
            f"key must be unique to each row, but {key!r} repeats {values}. "
            "Leave key out, or pass that column as groups if its rows belong together."
        )


def _groups(table: Any, column: str, options: Options) -> Any:
    is_float = table.schema[column].dataType.typeName() in ("float", "double")
    is_missing = F.col(column).isNull() | (F.isnan(column) if is_float else F.lit(False))
    n_missing, n_groups = table.agg(F.count_if(is_missing), F.count_distinct(column)).first()
    if n_missing:
        raise missing_groups_error(n_missing)
    check_enough(n_groups, options.n_folds, "groups")
    return F.col(column)

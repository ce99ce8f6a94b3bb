"""Parquet, whose columns already have types."""

from __future__ import annotations

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...data.limits import check_column_count
from ...errors import describe
from .columns import to_frame
from .headers import name_columns, name_key
from .source import MAX_PARQUET_VALUES, InputFile


def read_parquet(source: InputFile) -> pd.DataFrame:
    try:
        with pq.ParquetFile(source.path) as file:
            _check_size(file.metadata, source)
            table = _without_index(file.read(), source)
        names = name_columns(table.column_names, source)
        columns = [
            cells.cast(pa.string()) if _needs_spelling(name, cells.type, source) else cells
            for name, cells in zip(names, table.columns, strict=True)
        ]
        return to_frame(pa.table(columns, names))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise source.error(
            f"it is not a whole, readable Parquet file ({describe(error)}). Copy or save it again."
        ) from error


def _check_size(metadata: pq.FileMetaData, source: InputFile) -> None:
    """Refuse a file whose metadata shows too many columns, bytes or values."""
    check_column_count(metadata.num_columns)
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    source.check_size(sum(group.total_byte_size for group in groups))
    # Runs of one value take almost no bytes, even uncompressed.
    n_values = sum(g.column(j).num_values for g in groups for j in range(g.num_columns))
    if n_values > MAX_PARQUET_VALUES:
        raise source.error(
            f"it holds {n_values:,} values, over the limit of {MAX_PARQUET_VALUES:,}. "
            "Save a random sample of the rows, or use fewer columns."
        )


def _without_index(table: pa.Table, source: InputFile) -> pa.Table:
    """Drop a stored pandas index, which is not a feature, unless it is wanted."""
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    wanted = set(map(name_key, source.wanted))
    names = table.column_names
    return table.select(
        [j for j, n in enumerate(names) if n not in stored or name_key(n) in wanted]
    )


def _needs_spelling(name: str, kind: pa.DataType, source: InputFile) -> bool:
    """Return whether a column is wanted as text, but holds integers, dates or categories."""
    is_simple = pa.types.is_integer(kind) or pa.types.is_date(kind) or pa.types.is_dictionary(kind)
    return name in source.text_columns and is_simple

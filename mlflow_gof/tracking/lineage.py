"""Whether the holdout has rows that the model was trained on.

MLflow records a digest of a whole training set, if it was logged at all, so only that very table is
recognised. A model that this package corrected has a digest of its rows in any order, and a sketch
that recognises a part of them unless most rows have equals by chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..holdout.digests import RowSum, row_hashes
from ..holdout.sketch import RowSketch
from ..holdout.violations import TRAINING_ROWS, Violation
from ..stats.formatting import percent
from .training_sets import LabelledTable, is_training_set

LEARNED_FROM = "gof.learned_from"  # in the metadata of a model that this package has corrected
_SKETCHED = 256  # hashes, which show an overlap of a few percent
_MOST_COLUMNS = 50  # that identify a row; a cap on cost
_MATERIAL = 0.05  # of the rows; a lower share would flag overlaps too small to sway a verdict
_FIX = "Pass rows that it never saw."


def find_training_rows(metadata: Any, table: LabelledTable) -> Iterator[Violation]:
    """Yield a violation if the model with this ``metadata`` has learned from the table's rows."""
    record = learned_from(metadata)
    for run_id in record["runs"]:
        if is_training_set(table, run_id):
            cause = f"MLflow's lineage shows that run {run_id} used these very rows as the model's"
            yield Violation(TRAINING_ROWS, f"{cause} training set.", _FIX)
            return
    share = 0.0
    if record["tables"]:
        rows, labels = table.whole.drop(columns=[table.targets]), table.whole[table.targets]
        share = _share_seen(record["tables"], rows, labels)
    if share > _MATERIAL:
        cause = f"The model's correction was trained on about {percent(min(share, 1))}"
        yield Violation(TRAINING_ROWS, f"{cause} of these rows.", _FIX)


def learned_from(metadata: Any) -> dict[str, Any]:
    """Return the runs that trained a model, and sketches of the tables that corrected it."""
    stored = (getattr(metadata, "metadata", None) or {}).get(LEARNED_FROM)
    run_id = getattr(metadata, "run_id", None)
    return stored or {"runs": [run_id] if run_id else [], "tables": []}


def sketches(table: pd.DataFrame, labels: Any, inputs: list[Any]) -> list[dict[str, Any]]:
    """Return a digest and a sketch of the labelled rows, for each of two choices of columns.

    All columns tell rows apart best, and the model's ``inputs`` are in any later table.
    """
    choices = dict.fromkeys(
        tuple(map(str, names[:_MOST_COLUMNS])) for names in (table.columns, inputs)
    )
    sums = {columns: _row_sum(table, labels, columns) for columns in choices}
    return [
        {"columns": list(columns), "digest": row_sum.digest, **row_sum.sketch.to_dict(_SKETCHED)}
        for columns, row_sum in sums.items()
    ]


def _share_seen(tables: list[list[dict[str, Any]]], table: pd.DataFrame, labels: Any) -> float:
    """Estimate the share of the table's rows that are in the sketched ``tables``.

    Each is compared by its first sketch whose columns the table has. Their shares are added, so the
    result may exceed 1.
    """
    present, sum_of = set(map(str, table.columns)), cache(partial(_row_sum, table, labels))
    shares = []
    for choices in tables:
        stored = next((sketch for sketch in choices if present >= set(sketch["columns"])), None)
        if stored is None:
            continue
        row_sum = sum_of(tuple(stored["columns"]))
        is_same = row_sum.digest == stored.get("digest")
        shares.append(1.0 if is_same else row_sum.sketch.share_in(RowSketch.from_dict(stored)))
    return sum(shares)


def _row_sum(table: pd.DataFrame, labels: Any, columns: tuple[str, ...]) -> RowSum:
    """Return the digest and sketch of the rows, each hashed from these columns and its label."""
    label_column = pd.DataFrame({"label": np.asarray(labels).reshape(len(table), -1)[:, 0]})
    features = table.rename(columns=str)[list(columns)]
    return RowSum.of_hashes(row_hashes(features) ^ row_hashes(label_column))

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
_MATERIAL = 0.05  # of the rows; a judgement of when having seen them could sway a verdict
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
    """The runs that trained a model, and sketches of the tables that corrected it."""
    stored = (getattr(metadata, "metadata", None) or {}).get(LEARNED_FROM)
    run_id = getattr(metadata, "run_id", None)
    return stored or {"runs": [run_id] if run_id else [], "tables": []}


def sketches(table: pd.DataFrame, labels: Any, inputs: list[Any]) -> list[dict[str, Any]]:
    """Of all columns, which tell rows apart best, and of the ``inputs``, which any table has."""
    choices = dict.fromkeys(tuple(map(str, own[:_MOST_COLUMNS])) for own in (table.columns, inputs))
    sums = {own: _row_sum(table, labels, own) for own in choices}
    return [
        {"columns": list(columns), "digest": own.digest, **own.sketch.to_dict(_SKETCHED)}
        for columns, own in sums.items()
    ]


def _share_seen(tables: list[list[dict[str, Any]]], table: pd.DataFrame, labels: Any) -> float:
    def share_in(stored: dict[str, Any]) -> float:
        own = sum_of(tuple(stored["columns"]))
        is_same = own.digest == stored.get("digest")
        return 1.0 if is_same else own.sketch.share_in(RowSketch.from_dict(stored))

    present, sum_of = set(map(str, table.columns)), cache(partial(_row_sum, table, labels))
    usable = (next((s for s in own if present >= set(s["columns"])), None) for own in tables)
    return sum(map(share_in, filter(None, usable)))


def _row_sum(table: pd.DataFrame, labels: Any, columns: tuple[str, ...]) -> RowSum:
    own = pd.DataFrame({"label": np.asarray(labels).reshape(len(table), -1)[:, 0]})
    features = table.rename(columns=str)[list(columns)]
    return RowSum.of_hashes(row_hashes(features) ^ row_hashes(own))

"""Whether the holdout has rows that the model was trained on.

MLflow records a digest of a whole training set, if it was logged at all, so only that very table is
recognised. A model that this package corrected has a digest of its rows in any order, and a sketch
that recognises a part of them unless most rows have equals by chance.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Iterator
from functools import cache, partial
from typing import Any

import mlflow
import numpy as np
import pandas as pd

from ..data.frames import as_frame
from ..holdout.digests import RowSum, portable_hashes
from ..holdout.sketch import RowSketch
from ..holdout.violations import TRAINING_ROWS, Violation
from ..stats.formatting import percent

_logger = logging.getLogger(__name__)
LEARNED_FROM = "gof.learned_from"  # in the metadata of a model that this package has corrected
_SKETCHED = 256  # hashes, which show an overlap of a few percent
_MOST_COLUMNS = 50  # that identify a row; a cap on cost
_MATERIAL = 0.05  # of the rows; a judgement of when having seen them could sway a verdict
_FIX = "Pass rows that it never saw."


def about_training_data(
    metadata: Any, digests: Iterable[str | None], table: Any, labels: Any
) -> Iterator[Violation]:
    """``metadata`` is the model's, and ``digests`` are MLflow's of the table with its labels."""
    record = learned_from(metadata)
    own = cache(lambda: {*digests, *_autolog_digests(table, labels)})
    for run_id in record["runs"]:
        try:
            trained_on = _training_digests(run_id)
            is_seen = trained_on and trained_on & own()
        except Exception:  # the run may be deleted or in another store, which is no reason to stop
            _logger.debug("Could not read the lineage of run %s.", run_id, exc_info=True)
            continue
        if is_seen:
            cause = f"MLflow's lineage shows that run {run_id} used these very rows as the model's"
            yield Violation(TRAINING_ROWS, f"{cause} training set.", _FIX)
            return
    share = _share_seen(record["tables"], as_frame(table), labels) if record["tables"] else 0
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
    return RowSum.of_hashes(portable_hashes(features) ^ portable_hashes(own))


def _training_digests(run_id: str) -> set[str]:
    inputs = mlflow.MlflowClient().get_run(run_id).inputs
    return {
        used.dataset.digest
        for used in (inputs.dataset_inputs if inputs else [])
        if any(
            tag.key == "mlflow.data.context" and tag.value.lower().startswith("train")
            for tag in used.tags
        )
    }


def _autolog_digests(table: Any, labels: Any) -> list[str]:
    """Autologging records a frame without its labels, and an array with them."""
    data: Any = mlflow.data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if isinstance(table, pd.DataFrame):
            return [data.from_pandas(table).digest]
        return [data.from_numpy(table, targets=np.asarray(labels)).digest]

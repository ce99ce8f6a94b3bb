"""Whether MLflow's records show that the holdout is what the model was trained on."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from typing import Any

import mlflow
import numpy as np
import pandas as pd

_logger = logging.getLogger(__name__)


def about_training_data(model: Any, digest: str | None, table: Any, labels: Any) -> Iterator[str]:
    run_id = getattr(getattr(model, "metadata", None), "run_id", None)
    if run_id is None:
        return
    try:
        trained_on = _training_digests(run_id)
        is_training_set = trained_on and trained_on & {digest, *_autolog_digests(table, labels)}
    except Exception:  # the run may be deleted or in another store, which is no reason to stop
        _logger.debug("Could not read the lineage of run %s.", run_id, exc_info=True)
        return
    if is_training_set:
        yield (
            f"MLflow's lineage shows that run {run_id} used these very rows as the model's "
            "training set. The test needs rows that the model never saw: pass a holdout."
        )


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

"""Two passes over the scored rows: histograms that merge exactly, then the variances."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from ..errors import GofError
from ..stats.ranks import Histogram
from ..stats.readouts import Fold
from . import workers
from .shipping import shipped
from .workers import UNIT, Slots


def rank_sums(scored: Any, slots: Slots, grouped: bool) -> list[Fold]:
    """A fold's statistics for each slot."""
    totals = _histograms(scored, slots)
    task = shipped(partial(workers.influences, slots, totals, grouped))
    sums = scored.mapInArrow(task, f"slot long, {UNIT} long, total double, floor double")
    if grouped:
        sums = sums.groupBy("slot", UNIT).agg(
            (F.sum("total") ** 2).alias("total"), F.sum("floor").alias("floor")
        )
    found = sums.groupBy("slot").agg(F.count("*"), F.sum("total"), F.sum("floor")).collect()
    folds = []
    for histogram, (_, n_groups, squares, floor) in zip(totals, sorted(found), strict=True):
        n_units = n_groups if grouped else round(histogram.real.sum())
        check_fold_size(n_units)
        folds.append(Fold.from_sums(histogram, n_units, squares, floor))
    return folds


def check_fold_size(n_units: int) -> None:
    if n_units < 2:
        raise GofError(
            "Too few rows or groups: a fold got fewer than 2. Pass more, lower n_folds, or test "
            "so small a table locally with mlflow.models.evaluate."
        )


def _histograms(scored: Any, slots: Slots) -> list[Histogram]:
    task = shipped(partial(workers.histograms, slots))
    parts = scored.mapInArrow(task, "slot long, level long, real double, synthetic double")
    merged = parts.groupBy("slot", "level").agg(F.sum("real"), F.sum("synthetic")).toArrow()
    slot, level, *masses = (np.asarray(column) for column in merged.columns)
    return [
        Histogram(*(np.bincount(level[slot == k], mass[slot == k], size) for mass in masses))
        for k, size in enumerate(slots.sizes)
    ]

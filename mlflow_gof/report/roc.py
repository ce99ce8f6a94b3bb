"""The distinguisher's ROC curves, with synthetic labels as the positives."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.rank_sum import ROC_GRID
from ..result import GofResult


def roc_table(result: GofResult) -> pd.DataFrame:
    """Return the curves of each headline fold, their mean (whose area is T), and the split."""
    folds = result.folds
    curves = {f"fold {k + 1}": fold.roc_gap for k, fold in enumerate(folds)}
    sizes = [fold.n_rows for fold in folds]
    curves["mean"] = np.average(list(curves.values()), axis=0, weights=sizes)
    curves["split"] = result.split.folds[0].roc_gap
    parts = [
        pd.DataFrame({"curve": name, "fpr": (ROC_GRID - gap) / 2, "tpr": (ROC_GRID + gap) / 2})
        for name, gap in curves.items()
    ]
    return pd.concat(parts, ignore_index=True).round(7)

"""Boosted trees on what the simple effects left over.

LightGBM (Ke et al., 2017) minimises the log loss of ``offset + sum of trees``. The trees are small
and strongly regularised, since the misfit that is left is usually faint.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .design import Inputs
from .link import Targets

# Cost caps. Each round grows a tree per class, and _WORK bounds rows x columns x trees. If it
# allows fewer than _MIN_ROUNDS, the trees are skipped.
_MAX_CLASSES = 30
_MAX_ROUNDS = 150
_MIN_ROUNDS = 30
_WORK = 4e8


@dataclass(frozen=True)
class Trees:
    """A fitted LightGBM model, held as text."""

    model_text: str

    @cached_property
    def _booster(self) -> Any:
        import lightgbm

        return lightgbm.Booster(model_str=self.model_text)

    def shift(self, inputs: Inputs) -> np.ndarray:
        """Return what the trees add to the logits, as (rows, width)."""
        raw = self._booster.predict(_matrix(inputs), raw_score=True, num_threads=1)
        return raw.reshape(inputs.logits.shape).astype(np.float32)


def fit_trees(
    inputs: Inputs, offset: np.ndarray, targets: Targets, is_validation: np.ndarray
) -> Trees | None:
    """Boost from the (rows, width) ``offset`` until the validation loss stops falling.

    ``is_validation`` is the (rows,) mask of validation rows. Returns None if the cost caps rule the
    trees out.
    """
    import lightgbm

    matrix, width = _matrix(inputs), offset.shape[1]
    labels = targets.values[:, 0] if width == 1 else targets.values.argmax(axis=1)
    weights = targets.weights
    rounds = min(_MAX_ROUNDS, int(_WORK / (matrix.size * width)))
    if width > _MAX_CLASSES or rounds < _MIN_ROUNDS:
        return None
    settings = {
        "objective": "binary" if width == 1 else "multiclass",
        "num_class": width,
        "learning_rate": 0.15,
        "num_leaves": int(np.clip(len(labels) // 400, 6, 31)),
        "min_data_in_leaf": 20,
        "lambda_l2": 5.0,
        "max_delta_step": 3.0,
        "max_bin": int(np.clip(len(labels) // 60, 15, 63)),
        # Sorting these rows is most of the cost when the trees stop early.
        "bin_construct_sample_cnt": 20_000 if len(labels) > 20_000 else 1500,
        "min_data_per_group": 20,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": 1,
        "verbose": -1,
    }
    training, validation = (
        lightgbm.Dataset(
            matrix[rows],
            labels[rows],
            weight=None if weights is None else weights[rows, 0],
            init_score=offset[rows].squeeze(axis=1) if width == 1 else offset[rows],
            categorical_feature=list(range(inputs.numbers.shape[1], matrix.shape[1])),
            params=settings,
        )
        for rows in (~is_validation, is_validation)
    )
    stop = lightgbm.early_stopping(8, verbose=False)
    # Keeping the booster saves writing it out and reading it back.
    booster = lightgbm.train(
        settings, training, rounds, [validation], callbacks=[stop], keep_training_booster=True
    )
    return Trees(booster.model_to_string())


def _matrix(inputs: Inputs) -> np.ndarray:
    return np.hstack([inputs.numbers, inputs.categories.astype(np.float32)])

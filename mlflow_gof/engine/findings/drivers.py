"""The columns that the correction's held-out gain depends on, for a misfit that no rule states."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...config import Options
from ...data.frames import as_frame
from ...distinguishers.residual.correction import Correction
from ...distinguishers.residual.learner import fit_correction
from ...holdout.holdout import Holdout
from ...stats.ranks import pick
from ...stats.sampling import stream
from ...stats.scoring import Gain
from ...stats.sums import Mean, total
from ...stats.weights import of_rows
from ..fitting import at_most

_FOLDS = 3
_MOST_COLUMNS = 60
_MOST_CELLS = 600_000  # rows x (columns + classes)
_MOST_NAMED = 3
_SMALLEST_SHARE = 0.2  # of the loss that shuffling the leading column brings


@dataclass(frozen=True)
class _HeldOut:
    rows: Holdout
    correction: Correction
    frame: pd.DataFrame
    orders: list[np.ndarray]  # a shuffle for each column

    def log_chances(self, shuffled: tuple[int, ...]) -> np.ndarray:
        frame, encoder = self.frame.copy(deep=False), self.rows.features.encoder
        assert encoder is not None
        for j in shuffled:
            frame.isetitem(j, frame.iloc[self.orders[j], j].array)
        logs = self.correction.log_proba(encoder(frame), self.rows.distribution())
        return pick(logs, self.rows.labels)


def gain_drivers(holdout: Holdout, options: Options) -> tuple[tuple[Any, ...], ...]:
    """Columns whose shuffling costs the correction most. Two that act together form a pair."""
    source = holdout.features.source
    if sparse.issparse(source) or not 0 < source.shape[1] <= _MOST_COLUMNS:
        return ()
    folds = _fitted(holdout, options)
    names, intact = folds[0].frame.columns, [fold.log_chances(()) for fold in folds]

    def loss(*columns: int) -> Gain:
        means = (
            Mean.of_rows(own - f.log_chances(columns), f.rows.units, of_rows(f.rows.weights))
            for f, own in zip(folds, intact, strict=True)
        )
        return Gain.of(total(means))

    losses = {j: loss(j) for j in range(len(names))}
    sure = {j: own.mean for j, own in losses.items() if own.p_value < options.alpha / len(names)}
    ranked = sorted(sure, key=lambda j: -sure[j])[:_MOST_NAMED]
    named = [j for j in ranked if sure[j] >= _SMALLEST_SHARE * sure[ranked[0]]]
    groups: list[tuple[int, ...]] = [(j,) for j in named]
    for a, b in combinations(named, 2):
        # What both columns carry is lost once, though it counts in the loss of each.
        if sure[a] + sure[b] - loss(a, b).mean > sure[b] / 2:
            groups = [(a, b) if group == (a,) else group for group in groups if group != (b,)]
            break
    return tuple(tuple(names[j] for j in group) for group in groups)


def _fitted(holdout: Holdout, options: Options) -> list[_HeldOut]:
    rng, width = stream(options.seed, "drivers"), holdout.features.n_columns + len(holdout.classes)
    sample = at_most(max(_MOST_CELLS // width, 1000), holdout, np.arange(holdout.n_rows), rng)
    folds = []
    for split in sample.splits(_FOLDS, rng):
        correction = fit_correction(sample.take(np.flatnonzero(split.is_training)), rng)
        rows = sample.take(np.flatnonzero(split.is_held_out))
        frame = as_frame(rows.features.original)
        folds.append(
            _HeldOut(rows, correction, frame, [rng.permutation(len(frame)) for _ in frame])
        )
    return folds

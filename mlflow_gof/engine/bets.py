"""One batch's evidence for a monitor."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..config import Options
from ..distinguishers.choice import choose_procedure
from ..holdout.holdout import Holdout
from ..stats.betting import log_e_values, pair_wins
from ..stats.sampling import assign_folds, stream
from .fitting import fit_on, run_fits, score_rows, with_synthetic_labels

_PARTS = 4


def batch_log_e(holdout: Holdout, options: Options, delta: float) -> np.ndarray:
    """Each quarter is scored by a fit on the quarters before it, so the bets are a martingale."""
    holdout = with_synthetic_labels(holdout, options.seed)
    procedure = choose_procedure(options.distinguisher, holdout)
    parts = assign_folds(holdout.n_rows, _PARTS, holdout.groups, stream(options.seed, "monitor"))

    def wins(part: int) -> np.ndarray:
        rng = stream(options.seed, "monitor", part)
        scorer = fit_on(procedure, holdout, np.flatnonzero(parts < part), rng)
        order = rng.permutation(np.flatnonzero(parts == part))
        if holdout.groups is not None:  # pairs must be independent: one random row per group
            order = rng.permutation(order[np.unique(holdout.groups[order], return_index=True)[1]])
        rows = holdout.take(order)
        return pair_wins(score_rows(scorer, rows).scores, rows.labels, rows.distribution())

    tasks = [partial(wins, part) for part in range(1, _PARTS)]
    all_wins = np.concatenate(run_fits(tasks, procedure.thread_safe, options.n_jobs))
    return log_e_values(all_wins, delta)

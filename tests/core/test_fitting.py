"""Which rows each fit sees."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import scenarios
from benchmarks.jobs import holdout_of
from mlflow_gof.config import Options
from mlflow_gof.core.algorithms import cross_fitting, sample_splitting
from mlflow_gof.core.fitting import fit_each
from mlflow_gof.distinguishers.protocol import Procedure
from mlflow_gof.stats.units import Units


def rows_seen(holdout, limit):
    """For each split, the rows of the fit that serves it."""
    splits = [*cross_fitting(holdout, 5, 0), sample_splitting(holdout, 0)]
    remembering = Procedure(lambda rows, rng: tuple(rows.rows), True, limit)
    seen = fit_each(remembering, holdout, splits, Options())
    for rows, split in zip(seen, splits, strict=True):
        assert split.is_training[list(rows)].all()
    return seen


def correct_holdout(**settings):
    return holdout_of(scenarios.correct(3, **settings)(2000, np.random.default_rng(0)), Options())


@pytest.mark.parametrize(("limit", "n_fits"), [(300, 2), (700, 3), (1100, 4), (1300, 6)])
def test_splits_share_a_fit_only_if_it_loses_no_rows(limit, n_fits):
    seen = rows_seen(correct_holdout(), limit)
    assert len(set(seen)) == n_fits
    assert [len(rows) for rows in seen] == [limit] * 5 + [min(limit, 1000)]


def test_a_rare_class_and_groups_get_a_fit_for_each_split():
    grouped = replace(correct_holdout(), units=Units(np.arange(2000) // 10))
    for holdout in (grouped, correct_holdout(shift=-6)):
        assert len(set(rows_seen(holdout, 300))) == 6

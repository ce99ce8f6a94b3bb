"""The correlation screen and permutation importance, against direct computation."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from mlflow_gof.stats.relevance import correlations, largest, permutation_importance


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_the_screen_is_pearsons_correlation_times_the_targets_spread(container):
    rng = np.random.default_rng(0)
    numbers, targets = rng.poisson(1, (200, 6)) * np.arange(1.0, 7), rng.normal(size=(200, 3))
    pearson = np.corrcoef(numbers.T, targets.T)[:6, 6:]
    expected = 200 * np.abs(pearson * targets.std(axis=0)).max(axis=1)
    scores = correlations(container(np.c_[numbers, np.full(200, 3.0)]), targets)
    np.testing.assert_allclose(scores, [*expected, 0])
    assert largest(scores, 2).tolist() == sorted(np.argsort(expected)[-2:])


@pytest.mark.parametrize("n_rows", [50, 400_000])  # the copies are scored at once, or in turn
def test_importance_is_what_a_shuffle_adds_to_each_rows_score(n_rows):
    rng = np.random.default_rng(0)
    a, b, y = rng.normal(size=(3, n_rows))
    frame = pd.DataFrame({"a": a, "b": b, "unused": 0})
    orders = {j: rng.permutation(n_rows) for j in range(3)}

    def loss(table, rows):
        return ((table["a"] * table["b"] - y[rows]) ** 2).to_numpy()

    added = permutation_importance(frame, loss, [(0,), (0, 1), (2,)], orders, slice(0, None, 2))
    fitted = np.array([a[orders[0]] * b, a[orders[0]] * b[orders[1]], a * b])
    np.testing.assert_allclose(added, ((fitted - y) ** 2 - (a * b - y) ** 2)[:, ::2])
    assert np.array_equal(frame["a"], a)

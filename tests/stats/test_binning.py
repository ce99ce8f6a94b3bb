"""The shared quantiles, bins and ranks, against NumPy, pandas and brute force."""

import numpy as np
import pandas as pd
import pytest

from mlflow_gof.stats.binning import (
    bin_of,
    even_shares,
    mid_ranks,
    quantile_bins,
    quantile_cuts,
    quantiles,
    rounded_times,
)


def tied_with_gaps(seed, shape):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape).round(1)
    values[rng.random(shape) < 0.1] = np.nan
    return values


@pytest.mark.parametrize("method", ["lower", "nearest"])
@pytest.mark.parametrize("shape", [(7,), (500,), (101, 4)])
def test_quantiles_are_numpys(shape, method):
    values, shares = tied_with_gaps(0, shape), np.linspace(0, 1, 33)
    found = quantiles(values, shares, nearest=method == "nearest")
    np.testing.assert_array_equal(found, np.nanquantile(values, shares, axis=0, method=method))


@pytest.mark.parametrize("n_cuts", [0, 1, 40, 41, 300])
def test_a_bin_counts_the_cuts_below_and_a_gap_has_the_last(n_cuts):
    values = np.r_[tied_with_gaps(1, 198), np.inf, -np.inf]
    cuts = np.sort(np.random.default_rng(2).normal(size=n_cuts).round(1))
    expected = [n_cuts + 1 if np.isnan(value) else sum(cuts < value) for value in values]
    assert bin_of(values, cuts).tolist() == expected
    assert bin_of(values.reshape(50, 4), cuts).ravel().tolist() == expected


def test_quantile_bins_are_those_of_pandas():
    values = np.random.default_rng(3).normal(size=1002)
    np.testing.assert_array_equal(quantile_bins(values, 8), pd.qcut(values, 8, labels=False))


def test_a_whole_weight_counts_as_that_many_rows():
    rng = np.random.default_rng(4)
    values, weights = rng.normal(size=60), rng.integers(0, 5, 60)
    expected = np.quantile(values.repeat(weights), even_shares(8), method="inverted_cdf")
    found = quantile_cuts(values, even_shares(8), weights / 7)
    np.testing.assert_array_equal(found, np.unique(expected))


def test_cuts_are_finite_and_distinct():
    assert quantile_cuts(np.array([np.inf, 2, 2, np.nan, -np.inf]), even_shares(4)).tolist() == [2]
    assert quantile_bins(np.full(3, np.nan), 4).tolist() == [1, 1, 1]


def test_times_are_cut_at_midnight_only_over_a_long_span():
    cuts = np.array([100.5, 200.0, 86_500.0])
    assert rounded_times(cuts, 30 * 86_400).tolist() == [0, 86_400]
    assert rounded_times(cuts, 86_400).tolist() == [100, 200, 86_500]


def test_mid_ranks_are_average_ranks():
    column = pd.Series(tied_with_gaps(5, 200))
    np.testing.assert_allclose(mid_ranks(column.to_numpy()), (column.rank() - 0.5) / column.count())


def test_mid_ranks_in_a_weighted_reference():
    rng = np.random.default_rng(6)
    values, reference = rng.integers(9, size=20), rng.integers(9, size=(30, 3))
    weights = rng.random((30, 3))
    expected = [np.average((np.sign(x - reference) + 1) / 2, weights=weights) for x in values]
    np.testing.assert_allclose(mid_ranks(values, reference, weights), expected)

"""Corners and curves against brute force, and what the learner makes of them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import rankdata

from benchmarks import scenarios
from benchmarks.jobs import holdout_of
from mlflow_gof.config import Options
from mlflow_gof.distinguishers.residual.binning import Binning
from mlflow_gof.distinguishers.residual.design import Design
from mlflow_gof.distinguishers.residual.effects import bin_codes
from mlflow_gof.distinguishers.residual.learner import fit_correction
from mlflow_gof.distinguishers.residual.shapes import Corners, Curves
from mlflow_gof.features.encoding import encode_features


def table(n, rng):
    return pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "gaps": np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
            "flag": rng.integers(2, size=n) * 1.0,
            "constant": 1.0,
            "kind": rng.choice(list("pqr"), n),
        }
    )


def binned(X, rng):
    logits = np.zeros((len(X), 1), np.float32)
    inputs = Design.fit(encode_features(X), logits, logits, rng)[1]
    return inputs, Binning(inputs)


@pytest.mark.parametrize("width", [1, 3, 20])
def test_each_corners_sum_is_that_of_the_rows_in_its_table(width):
    rng = np.random.default_rng(0)
    inputs, bins = binned(table(300, rng), rng)
    corners, values = Corners(bins), rng.normal(size=(300, width))
    assert np.bincount(corners.columns)[:3].tolist() == [2, 2, 1]
    assert corners.flags[:, :2].mean(axis=0) == pytest.approx([1 / 3, 1 / 3], abs=0.02)
    sums = corners.sums(values)
    assert len(sums) == 4 * (2 * 2 + 4 * 1 + 5 * 3)
    for corner, found in enumerate(sums):
        *columns, mask = corners.table(corner)
        rows = mask[tuple(bin_codes(inputs, bins.edges, column) for column in columns)]
        assert found == pytest.approx(values[rows].sum(axis=0), abs=1e-3)


def test_the_curves_are_cosines_of_the_rank_and_skip_missing_values():
    rng = np.random.default_rng(0)
    X = table(3000, rng)
    inputs, bins = binned(X, rng)
    curves, known = Curves(bins), X["gaps"].notna().to_numpy()
    assert curves.columns.tolist() == [0, 1]
    ranks = rankdata(X["gaps"][known]) / known.sum()
    found = curves.basis[1, 1, bin_codes(inputs, bins.edges, 1)[known]]
    assert found == pytest.approx(1.4 * np.cos(2 * np.pi * ranks) / np.sqrt(2), abs=0.11)
    assert bins.starts[1] + bins.sizes[1] - 1 not in curves.bins


def test_a_corner_with_a_category_is_learned_for_one_class_of_three():
    rng = np.random.default_rng(0)
    X, logits = table(3000, rng), np.zeros((3000, 3))
    inside = ((X["a"] > 0.43) & (X["kind"] == "q")).to_numpy()
    truth = logits + np.outer(inside, [0, 0, 1.5])
    rows = holdout_of(scenarios.draw(X, logits, truth, rng), Options())
    correction = fit_correction(rows, rng)
    assert any(kind == "corner" for kind, *_ in correction.effects.terms)
    learned = np.exp(correction.log_proba(rows.features, rows.proba))
    assert np.abs(learned - softmax(truth, axis=1))[inside, 2].mean() < 0.08
    assert np.abs(learned - 1 / 3)[~inside].mean() < 0.02

"""Digests are stored, so they must stay what earlier releases made them."""

import numpy as np
import pandas as pd

from mlflow_gof.holdout.digests import content_digest
from mlflow_gof.holdout.printing import as_printed

UNUSUAL = [[], [0.0], [-0.0, 1], [np.nan, 1], [np.inf], [1e-120, 1], [1e9], [[0.5]], [0.5] * 1001]


def test_a_vector_is_printed_as_numpy_prints_it():
    rng = np.random.default_rng(0)
    cells = [*map(np.array, UNUSUAL), np.float32([0.1, 0.7]), np.arange(3), [0.5], "text"]
    for size in range(1, 40):
        values = rng.normal(size=size) * 10.0 ** rng.integers(-7, 7)
        ties = rng.integers(-2000, 2000, size) / 512
        cells += [values, values.round(size % 9), ties, rng.dirichlet(np.ones(size))]
    assert list(map(as_printed, cells)) == list(map(str, cells))
    with np.printoptions(precision=3):
        assert list(map(as_printed, cells)) == list(map(str, cells))


def test_the_digest_of_a_table_with_vectors_in_its_cells():
    vectors = [np.array([0.25, 0.75]), np.array([1e-5, 1 / 3]), None]
    table = pd.DataFrame({"p": vectors, "y": [0, 1, 1]})
    assert content_digest(table) == "f43f333da46ad3b13d52080328fcb7c2"

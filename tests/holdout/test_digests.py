"""Digests are stored, so they must stay what earlier releases made them."""

import numpy as np
import pandas as pd

from mlflow_gof.holdout.old_digests import content_digest


def test_the_digest_of_a_table_with_vectors_in_its_cells():
    vectors = [np.array([0.25, 0.75]), np.array([1e-5, 1 / 3]), None]
    table = pd.DataFrame({"p": vectors, "y": [0, 1, 1]})
    assert content_digest(table) == "f43f333da46ad3b13d52080328fcb7c2"

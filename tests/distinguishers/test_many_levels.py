import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

from mlflow_gof import GofError, gof_test
from mlflow_gof.distinguishers.residual.additive import AdditiveBasis
from mlflow_gof.features.encoding import encode_features


def test_of_very_many_levels_those_that_tell_get_an_effect():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(200, size=(3000, 30))).astype(str).add_prefix("c")
    is_marked = table["c17"].isin(["3", "4", "5"]).to_numpy()
    logits = 3.0 * is_marked[:, None]
    matrix = AdditiveBasis.fit(encode_features(table), logits, rng).matrix()
    assert matrix.shape[1] < 410
    assert matrix @ np.linalg.lstsq(matrix, logits, rcond=None)[0] == pytest.approx(
        logits, abs=1e-6
    )


def test_large_sparse_training_data_is_refused_before_it_is_made_dense():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50, 20_000)), rng.random(300_000) < 0.5
    training = sparse.csr_matrix((len(y), X.shape[1])), y
    with pytest.raises(GofError, match="too large to make dense"):
        gof_test(X, y[:50], expit(X[:, 0]), training_data=training)

"""The one row hash: what it stores, and which rows it takes for equal."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from benchmarks.jobs import holdout_of
from benchmarks.scenarios import Sample
from mlflow_gof.config import Options
from mlflow_gof.holdout.dependence import equal_rows
from mlflow_gof.holdout.digests import hashes_across, row_hashes


@pytest.mark.parametrize("form", ["array", "wide sparse", "with a serial number and text"])
def test_rows_are_equal_only_if_their_features_and_probabilities_are(form):
    rng = np.random.default_rng(0)
    cells, p = rng.integers(3, size=(400, 4)), rng.choice([0.3, 0.6], 400)
    p[:50] = rng.random(50)
    X = cells / 7
    if form == "wide sparse":
        X = sparse.hstack([sparse.csr_matrix(X), sparse.csr_matrix((400, 60_000))]).tocsr()
    elif form != "array":
        X = pd.DataFrame(X[:, 1:]).assign(id=range(400), word=np.array(list("uvw"))[cells[:, 0]])
    proba = np.c_[1 - p, p]
    sample = Sample(X, (rng.random(400) < p).astype(int), proba, proba)
    expected = pd.factorize(pd.Series(map(tuple, np.c_[cells, p])))[0]
    assert equal_rows(holdout_of(sample, Options())).tolist() == expected.tolist()


def test_arrays_hash_as_the_columns_of_a_frame_do():
    frame = pd.DataFrame({"a": [0.1, np.nan, 3], "b": [1, 2, 2**40]})
    arrays = [column.to_numpy() for _, column in frame.items()]
    assert hashes_across(arrays, 3).tolist() == row_hashes(frame[["b", "a"]]).tolist()


@pytest.mark.parametrize("rows_repeat", [False, True])
def test_a_model_that_overrates_a_rare_class_does_not_make_rows_look_dependent(rows_repeat):
    """As with balanced class weights: it says about a half, and the events are 2% of the rows."""
    rng = np.random.default_rng(0)
    count = rng.integers(300, size=3000)
    X = pd.DataFrame(
        {"ratio": count / 7} if rows_repeat else {"town": count.astype(str), "x": rng.random(3000)}
    )
    y, p = (rng.random(3000) < 0.02).astype(int), 0.4 + count / 1500
    proba = np.c_[1 - p, p]
    assert holdout_of(Sample(X, y, proba, proba), Options()).warnings == ()

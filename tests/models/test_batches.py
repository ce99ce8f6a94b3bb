"""Slow and paid models, and the inputs of tensors."""

import re
import time

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import ModelSignature
from mlflow.types import Schema, TensorSpec
from scipy.special import expit
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from mlflow_gof import GofError, check, gof_test, repair
from mlflow_gof.models import caller

from ..helpers import COLUMNS, log_model, scaled, table

pytestmark = pytest.mark.usefixtures("store")
DATA = table(5000)
QUICK = {"report": False, "n_folds": 2}


def counting(model, sizes):
    def predict(X):
        sizes.append(len(X))
        return model(X)

    return predict


@pytest.mark.parametrize(("seconds", "megabytes", "most"), [(0, 0, 2696), (0.5, 0, 8), (0, 1, 266)])
def test_batches_grow_by_time_and_memory(monkeypatch, seconds, megabytes, most):
    """The clock and the peak follow the rows met: 256 add 192 MB to the probe's, so 266 add 200."""
    sizes = []
    monkeypatch.setattr(time, "perf_counter", lambda: seconds * sum(sizes))
    monkeypatch.setattr(caller, "_peak_bytes", lambda: megabytes * 10**6 * max(sizes))
    check(counting(scaled(1), sizes), DATA[: 500 if seconds else None], "y", **QUICK)
    assert (sizes[0], max(sizes)) == (8, most)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda X: np.where(X["a"] > 0, "yes", "no"), "hard labels"),
        (lambda X: np.c_[X["a"], -X["a"]], "output='logits'"),
        (lambda X: pd.DataFrame({"label": ["cat"] * len(X), "score": 0.7}), "not the holdout's"),
    ],
)
def test_what_cannot_be_read_is_refused_before_every_row_is_paid_for(model, message):
    sizes = []
    with pytest.raises(GofError, match=message):
        check(counting(model, sizes), DATA, "y")
    assert sum(sizes) < 200


def test_a_rare_events_zeros_are_no_hard_labels():
    rows = DATA.assign(y=(np.arange(5000) % 1000 == 501) * 1)
    result = check(lambda X: (X.index % 500 == 1) * 0.5, rows, "y", features=[], **QUICK).result
    assert result.n_impossible == 0


def test_the_predictions_made_before_a_failure_are_saved():
    def model(X):
        if len(X) > 64 and X.index[-1] > 3000:
            raise ConnectionError("over the quota")
        return scaled(1)(X)

    with pytest.raises(GofError, match="over the quota") as caught:
        check(model, DATA, "y", batch_size=1000)
    saved = pd.read_parquet(re.search(r"saved in (\S+)\.$", str(caught.value))[1])
    assert len(saved) > 2000
    assert saved.iloc[:, 0].to_numpy() == pytest.approx(scaled(1)(DATA[: len(saved)]))


def tensor_model(shape, is_signed=True):
    class Strict(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            assert (model_input.shape[1:], model_input.dtype) == (shape, np.float32)
            return expit(4 * model_input.reshape(-1, 4)[:, 0].astype(float))

    signature = ModelSignature(Schema([TensorSpec(np.dtype("f4"), (-1, *shape))]))
    return log_model(mlflow.pyfunc, Strict(), signature=signature if is_signed else None)


IMAGES, LABELS = DATA[COLUMNS][:500].to_numpy("f4").reshape(-1, 1, 2, 2), DATA["y"][:500].to_numpy()
INPUTS = {
    "a dataset of images": lambda: mlflow.data.from_numpy(IMAGES, targets=LABELS),
    "float64 columns": lambda: DATA[:500],
    "an image in each cell": lambda: pd.DataFrame(
        {"image": list(IMAGES.astype("f8")), "y": LABELS}
    ),
}


@pytest.mark.parametrize(
    ("given", "is_signed"), [*((name, True) for name in INPUTS), ("a dataset of images", False)]
)
def test_a_tensor_gets_its_shape_and_type_and_so_does_its_repair(given, is_signed):
    uri, targets = tensor_model((1, 2, 2), is_signed), None if "dataset" in given else "y"
    expected = gof_test(IMAGES, LABELS, expit(4 * IMAGES[:, 0, 0, 0].astype(float)), **QUICK)
    result = check(uri, INPUTS[given](), targets, **QUICK).result
    assert result.statistic == pytest.approx(expected.statistic, abs=1e-4)
    fixed = mlflow.pyfunc.load_model(repair(uri, INPUTS[given](), targets, n_folds=2).model_uri)
    before, after = (
        np.abs(chances - scaled(1)(DATA[:500])).mean()
        for chances in (expit(4 * IMAGES[:, 0, 0, 0]), fixed.predict(IMAGES)["1"].to_numpy())
    )
    assert after < before / 2


def test_a_repaired_text_model_takes_a_list_of_strings():
    rows = pd.DataFrame({"text": np.where(DATA["a"] > 0, "so good", "so bad"), "y": DATA["y"]})
    model = make_pipeline(CountVectorizer(), LogisticRegression(C=100))
    uri = log_model(mlflow.sklearn, model.fit(["so good", "so bad"], [1, 0]))
    fixed = repair(uri, rows[:1000].assign(other=DATA["d"]), "y", features=[], n_folds=2)
    chances = mlflow.pyfunc.load_model(fixed.model_uri).predict(["so bad", "so good"])["1"]
    assert chances.tolist() == pytest.approx(
        rows[:1000].groupby("text")["y"].mean().tolist(), abs=0.02
    )

"""A table with two models' probabilities, for the tests that compare them."""

import numpy as np
import pandas as pd
from scipy.special import expit

from mlflow_gof import check


def two_models(new, old, n_rows=2000, shift=0.0):
    """``new`` and ``old`` map the true logit and the features to a model's logit."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, 4)), columns=list("abcd"))
    logit = shift + X["a"] + X["b"] / 2
    labels = (rng.random(n_rows) < expit(logit)).astype(int)
    return X.assign(y=labels, new=expit(new(logit, X)), old=expit(old(logit, X)))


def right(logit, X):
    return logit


def noisy(size, column="c"):
    return lambda logit, X: logit + size * X[column]


def gate(rows, **given):
    settings = {"predictions": "new", "baseline": "old", "rule": "better", "report": False}
    return check(None, rows, "y", **settings | given)


def losses(rows):
    return [(rows[name] - rows["y"]) ** 2 for name in ("new", "old")]


def flat(outcome):
    return " ".join(str(outcome).split())

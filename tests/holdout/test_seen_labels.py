"""References that have seen the holdout's labels."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import log_softmax, softmax
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier

from mlflow_gof.holdout.holdout import Holdout
from mlflow_gof.holdout.leakage.blend import why_too_good
from mlflow_gof.stats.units import Units
from mlflow_gof.stats.weights import Weights


def draw(rng, n_rows, n_classes=2, shift=0.0):
    X = rng.normal(size=(n_rows, max(n_classes, 4)))
    logits = X[:, :n_classes] * 0.8 + shift * (np.arange(n_classes) == 1)
    return X, logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def holdout_of(logits, y, **more):
    return Holdout(None, y, softmax(logits, axis=1), y, list(range(logits.shape[1])), **more)


def sign(reference, logits, y, **more):
    return why_too_good(log_softmax(reference, axis=1), holdout_of(logits, y, **more))


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(
    "learner",
    [
        RandomForestClassifier(20, random_state=0),
        RandomForestClassifier(20, min_samples_leaf=5, random_state=0),
        HistGradientBoostingClassifier(max_iter=15),
    ],
)
def test_a_model_fitted_to_the_holdout_is_found(learner, n_classes):
    X, logits, y = draw(np.random.default_rng(0), 600, n_classes)
    with np.errstate(divide="ignore"):
        reference = np.log(learner.fit(X, y).predict_proba(X))
    assert why_too_good(reference, holdout_of(logits, y))


@pytest.mark.parametrize(
    ("n_rows", "n_classes", "shift"), [(50, 2, 0), (500, 30, 0), (60_000, 2, -7), (30_000, 2, 0)]
)
def test_a_timid_copy_of_the_label_is_found(n_rows, n_classes, shift):
    rng = np.random.default_rng(0)
    _, logits, y = draw(rng, n_rows, n_classes, shift)
    copy = np.eye(n_classes)[y] + rng.normal(0, 0.1, logits.shape)
    assert "of the model's log loss" in sign(copy, logits, y)


@pytest.mark.parametrize(("n_rows", "n_classes", "shift"), [(50, 2, 0), (100, 5, 0), (300, 2, -5)])
def test_the_truth_is_rarely_dropped(n_rows, n_classes, shift):
    rng, dropped = np.random.default_rng(0), 0
    for _ in range(150):
        _, logits, y = draw(rng, n_rows, n_classes, shift)
        dropped += bool(sign(logits, logits + rng.normal(0, 0.5, logits.shape), y))
    assert dropped <= 4  # a rate of 1% exceeds this in 2% of runs


@pytest.mark.parametrize("wrong", [lambda z: 12 * z, lambda z: -3 * z, lambda z: z + np.r_[0, 6]])
def test_the_truth_is_kept_beside_a_badly_wrong_model(wrong):
    _, logits, y = draw(np.random.default_rng(0), 3000)
    assert sign(logits, wrong(logits), y) is None


def test_an_underconfident_reference_and_the_model_itself_are_kept():
    rng = np.random.default_rng(0)
    _, logits, y = draw(rng, 3000)
    model = logits + rng.normal(0, 0.5, logits.shape)
    assert sign(logits / 5, model, y) is None
    assert sign(model, model, y) is None


def test_rows_that_repeat_in_a_group_or_a_period_are_not_more_evidence():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(60), 30)
    kinds, dropped = [Units(), Units(unit), Units(None, unit, 60)], np.zeros(3)
    for _ in range(40):
        _, logits, y = draw(rng, 60)
        model = logits + rng.normal(0, 0.3, logits.shape)
        dropped += [bool(sign(logits[unit], model[unit], y[unit], units=u)) for u in kinds]
    assert dropped[0] > 5
    assert dropped[1:].max() <= 2


def test_downsampled_negatives_change_no_answer():
    rng = np.random.default_rng(0)
    _, logits, y = draw(rng, 20_000, shift=-4)
    kept = (y == 1) | (rng.random(len(y)) < 0.05)
    logits, y = logits[kept], y[kept]
    holdout = holdout_of(logits + rng.normal(0, 0.5, logits.shape), y)
    holdout = replace(holdout, weights=Weights.of(np.where(y, 1.0, 20.0), y, 2))
    assert why_too_good(log_softmax(logits, axis=1), holdout) is None
    assert why_too_good(log_softmax(logits + np.eye(2)[y], axis=1), holdout)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_a_copy_with_many_wrong_labels_is_found(n_classes):
    rng = np.random.default_rng(0)
    _, logits, y = draw(rng, 2000, n_classes)
    noisy = np.where(rng.random(2000) < 0.5, rng.integers(0, n_classes, 2000), y)
    assert "noisy copy" in sign(np.eye(n_classes)[noisy], logits, y)


def test_the_truth_is_kept_beside_a_model_that_misses_the_strongest_column():
    rng = np.random.default_rng(0)
    weak, strong = rng.normal(size=(2, 5000, 1)) * np.r_[0, 1]
    logits = 0.3 * weak + 2 * strong
    y = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    assert sign(logits, 0.3 * weak, y) is None

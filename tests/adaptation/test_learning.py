import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import log_softmax, logit
from sklearn.linear_model import LogisticRegression

from benchmarks import scenarios
from benchmarks.loop import added_loss
from mlflow_gof.adaptation import learning
from mlflow_gof.adaptation.correction import Predictors, Term
from mlflow_gof.adaptation.learning import Adapter


def learned(samples):
    adapter = Adapter.start(pd.DataFrame(samples[0].X), samples[0].proba)
    for s in samples:
        adapter = adapter.after(
            pd.DataFrame(s.X), s.proba, s.y, np.ones(len(s.y)), np.zeros(len(s.y))
        )
    return adapter


def test_batches_that_are_kept_as_a_quadratic_match_one_weighted_fit_on_all_rows():
    rng = np.random.default_rng(0)
    samples = [scenarios.overconfident(4000, rng) for _ in range(4)]
    _, intercept, slope = learned(samples).posteriors[learning.SETTINGS.index((4, np.inf))].mode[:3]
    logits = np.concatenate([logit(s.proba[:, 1:]) for s in samples])
    weights = np.repeat(0.5 ** (np.arange(3, -1, -1) / 4), 4000)
    fit = LogisticRegression(C=1e9).fit(logits, np.concatenate([s.y for s in samples]), weights)
    assert (intercept, 1 + slope) == pytest.approx((fit.intercept_[0], fit.coef_[0, 0]), abs=0.005)


def test_several_classes_reach_the_mode_of_their_posterior():
    s = scenarios.temperature(1.5, 3, n_features=3)(600, np.random.default_rng(0))
    adapter = learned([s])
    rows = Predictors.of(adapter.terms, pd.DataFrame(s.X), s.proba)
    precisions = np.r_[15, np.tile(np.r_[3, [30] * 6], 3)]

    def loss(b):
        logits = (1 + b[0]) * np.log(s.proba) + rows.basis @ b[1:].reshape(3, -1).T
        return b @ (precisions * b) / 2 - log_softmax(logits, axis=1)[np.arange(600), s.y].sum()

    expected = optimize.minimize(loss, np.zeros(22)).x
    assert adapter.posteriors[learning.SETTINGS.index((1, 30))].mode == pytest.approx(
        expected, abs=0.005
    )


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [scenarios.correct(shift=-3.5), scenarios.correct(10, 5)])
def test_small_batches_with_no_drift_cost_under_half_a_percent(scenario):
    assert added_loss("steady", scenario, 50, 3).max() < 0.005


def test_gaps_outliers_and_new_levels_stay_finite():
    number, category = Term.fit(pd.Series(np.arange(100.0))), Term.fit(pd.Series(list("aab") * 20))
    assert number.basis(pd.Series([np.nan, np.inf, 1e30]))[:, 0] == pytest.approx([0, 1.683, 1.683])
    assert category.basis(pd.Series(["new", None])) == pytest.approx(
        np.array([[-2 / 3, -1 / 3]] * 2)
    )

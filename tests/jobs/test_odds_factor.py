"""The tolerance as an error in the odds, and the usual scores of every result."""

import mlflow
import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn import metrics

from benchmarks import scenarios
from mlflow_gof import GofError, check, gof_test, thresholds

from ..helpers import evaluate, scored_table


@pytest.mark.parametrize("shift", [0, -4])
def test_the_tolerance_is_the_misfit_of_odds_that_are_off_by_the_factor(shift):
    sample = scenarios.correct(3, shift=shift)(3000, np.random.default_rng(0))
    result = gof_test(None, sample.y, sample.proba, odds_factor=1.5, report=False)
    p = sample.proba[:, int(sample.proba[:, 1].mean() <= 0.5)]
    q = expit(logit(p) + np.log(1.5))
    ratios, weights = np.r_[p / q, (1 - p) / (1 - q)], np.r_[q, 1 - q, p, 1 - p]
    is_drawn = np.repeat([0, 1], 2 * len(p))
    auc = metrics.roc_auc_score(is_drawn, np.tile(ratios, 2), sample_weight=weights)
    assert result.tolerance.delta == pytest.approx(auc - 0.5, rel=0.005)
    again = gof_test(None, sample.y, sample.proba, delta=result.tolerance.delta, report=False)
    assert again.tolerance.odds_factor == pytest.approx(1.5)
    assert again.metrics == result.metrics


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"odds_factor": 0.5}, "above 1"),
        ({"odds_factor": 2, "delta": 0.02}, "not both"),
        ({"odds_factor": 2, "output": "sampled"}, "needs probabilities"),
    ],
)
def test_a_factor_that_cannot_be_used_is_refused(options, cause):
    labels = np.arange(100) % 2
    with pytest.raises(GofError, match=cause):
        gof_test(None, labels, labels[::-1], **options)


@pytest.mark.usefixtures("store")
def test_thresholds_in_odds_let_through_what_check_passes():
    rows = scored_table(scenarios.temperature(1.4)(3000, np.random.default_rng(0)))
    evaluation, verdicts = evaluate(None, rows, "p"), []
    for factor in (1.1, 1.3, 2):
        verdicts.append(
            check(None, rows, "y", predictions="p", odds_factor=factor, report=False).verdict
        )
        if verdicts[-1] == "pass":
            mlflow.validate_evaluation_results(thresholds(odds_factor=factor), evaluation)
            continue
        with pytest.raises(mlflow.MlflowException, match="delta_min"):
            mlflow.validate_evaluation_results(thresholds(odds_factor=factor), evaluation)
    assert verdicts == ["fail", "inconclusive", "pass"]


@pytest.mark.parametrize("n_classes", [2, 4])
def test_the_usual_scores_are_those_of_scikit_learn(n_classes):
    rng = np.random.default_rng(0)
    sample = scenarios.correct(3, n_classes, discrete=True)(500, rng)
    weights, proba = rng.random(500), sample.proba
    found = gof_test(None, sample.y, proba, sample_weights=weights, report=False).metrics
    scores = proba[:, 1] if n_classes == 2 else proba
    given = {"sample_weight": weights}
    auc = metrics.roc_auc_score(sample.y, scores, multi_class="ovr", average="weighted", **given)
    squares = ((np.eye(n_classes)[sample.y] - proba) ** 2).sum(axis=1) / (1 + (n_classes == 2))
    assert found["gof_roc_auc"] == pytest.approx(auc)
    assert found["gof_log_loss"] == pytest.approx(metrics.log_loss(sample.y, proba, **given))
    assert found["gof_brier"] == pytest.approx(np.average(squares, weights=weights))

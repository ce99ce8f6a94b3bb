"""The calibration figures, the gains, the decision curve and the advice that follows."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit, rel_entr, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks import scenarios
from benchmarks.findings import true_loss
from mlflow_gof import check, gof_test
from mlflow_gof.diagnostics import calibration
from mlflow_gof.diagnostics.events import Forecasts
from mlflow_gof.diagnostics.gains import THRESHOLDS, Gains, decision_gains
from mlflow_gof.report.advice import advice
from mlflow_gof.stats.scoring import Gain
from mlflow_gof.stats.units import ROWS

from ..helpers import TRIALS, most_false_alarms, scored_table

QUICK = {"report": False, "n_folds": 2}
Z = 1.959964


def sample(scenario, n, seed=0):
    return scenario(n, np.random.default_rng(seed))


def figures(usual):
    found = (usual.slope, usual.intercept, usual.observed_over_expected)
    return [*(estimate.value for estimate in found), usual.ece]


@pytest.mark.parametrize("kind", ["rows", "weights", "groups"])
def test_slope_and_intercept_match_statsmodels(kind):
    sm = pytest.importorskip("statsmodels.api")
    rng = np.random.default_rng(0)
    s = scenarios.take(
        sample(scenarios.overconfident, 3000), np.arange(3000) // (1 + 2 * (kind == "groups"))
    )
    weights = rng.lognormal(0, 0.7, 3000) if kind == "weights" else None
    groups = np.arange(3000) // 3 if kind == "groups" else None
    usual = gof_test(s.X, s.y, s.proba, sample_weights=weights, groups=groups, **QUICK).calibration
    z = logit(s.proba[:, 1])
    robust = (
        {"cov_type": "HC0"}
        if groups is None
        else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    )
    for ours, design, offset in (
        (usual.slope, sm.add_constant(z), None),
        (usual.intercept, z * 0 + 1, z),
    ):
        model = sm.GLM(s.y, design, sm.families.Binomial(), offset=offset, var_weights=weights)
        theirs = model.fit(**robust)
        error = max(theirs.bse[-1], model.fit().bse[-1] * (weights is None))
        assert ours.value == pytest.approx(theirs.params[-1], abs=1e-6)
        assert (ours.high - ours.low) / 2 == pytest.approx(
            Z * error, rel=0.05 if kind == "weights" else 0.005
        )


def test_the_ratio_and_the_binned_error_by_hand():
    s = sample(scenarios.overconfident, 1000)
    result, chances = gof_test(s.X, s.y, s.proba, **QUICK), s.proba[:, 1]
    tenths = (s.y - chances)[np.argsort(chances)].reshape(10, 100)
    assert result.metrics["gof_ece"] == pytest.approx(np.abs(tenths.mean(axis=1)).mean())
    ratio = result.calibration.observed_over_expected
    assert ratio.value == pytest.approx(s.y.sum() / chances.sum())
    assert json.loads(json.dumps(result.to_dict()))["calibration"]["slope"]["high"] < 1


def test_counts_and_weights_equal_repeated_rows():
    rng = np.random.default_rng(0)
    chances, cases = rng.uniform(0.05, 0.6, 40), rng.integers(20, 60, 40)
    events = rng.binomial(cases, chances**0.8)
    X, y, counts = (
        np.tile(chances, 2)[:, None],
        np.repeat([1, 0], 40),
        np.r_[events, cases - events],
    )
    repeated = gof_test(*(v.repeat(counts, axis=0) for v in (X, y, X[:, 0])), time=False, **QUICK)
    counted = gof_test(chances[:, None], events, chances, trials=cases, **QUICK)
    with pytest.warns(UserWarning, match="trials"):
        weighted = gof_test(X, y, X[:, 0], sample_weights=counts, **QUICK)
    for other in (counted, weighted):
        assert figures(other.calibration) == pytest.approx(figures(repeated.calibration), abs=1e-6)
    assert counted.calibration.slope.low == pytest.approx(repeated.calibration.slope.low)


def test_a_large_table_is_fitted_on_a_sample_and_finished_on_every_row(monkeypatch):
    s = sample(scenarios.overconfident, 20_000)
    whole = gof_test(s.X[:, :1], s.y, s.proba, **QUICK).calibration
    monkeypatch.setattr(calibration, "_PILOT_ROWS", 4000)
    stepped = gof_test(s.X[:, :1], s.y, s.proba, **QUICK).calibration
    assert figures(stepped) == pytest.approx(figures(whole), abs=0.003)


def test_period_effects_widen_the_intercept():
    s = scenarios.in_time(60, 100, np.random.default_rng(0), 0.5, 0)
    in_time, as_rows = (gof_test(s.X, s.y, s.proba, time=t, **QUICK) for t in ("date", False))
    wide, narrow = (
        r.calibration.intercept.high - r.calibration.intercept.low for r in (in_time, as_rows)
    )
    assert wide > 1.4 * narrow


def test_figures_that_do_not_exist_are_left_out():
    y = np.arange(200) % 2
    constant = gof_test(np.zeros((200, 0)), y, np.full(200, 0.4), **QUICK)
    assert "gof_calibration_slope" not in constant.metrics
    assert constant.metrics["gof_calibration_intercept"] == pytest.approx(-logit(0.4))
    parted = gof_test(np.zeros((200, 0)), y, 0.3 + 0.4 * y, **QUICK)
    assert parted.calibration.slope is None
    assert "intercept" in str(parted)


@pytest.mark.slow
def test_the_gains_are_near_the_divergence_from_the_truth():
    for scenario, share in ((scenarios.overconfident, 1), (scenarios.interaction, 0)):
        s = sample(scenario, 30_000)
        metrics = gof_test(s.X, s.y, s.proba, **QUICK).metrics
        divergence = rel_entr(s.truth, s.proba).sum(axis=1).mean()
        assert metrics["gof_correction_gain"] == pytest.approx(divergence, rel=0.2)
        assert metrics["gof_recalibration_gain"] == pytest.approx(
            share * divergence, abs=0.2 * divergence
        )


def test_decision_gains_match_their_formula():
    s = sample(scenarios.missing_feature, 500)
    stated, better = s.proba[:, 1].round(1), s.truth[:, 1]
    gains = decision_gains(Forecasts(s.y == 1, stated, ROWS, None), better)
    for k, t in enumerate(THRESHOLDS):
        by_row = (s.y - t) * ((better > t) * 1 - (stated > t)) / (1 - t)
        assert (gains[k].total if k in gains else 0) == pytest.approx(by_row.sum())


@pytest.mark.slow
@pytest.mark.parametrize("event", [0, 1])
def test_the_decision_curve_follows_the_true_loss_of_either_class(event):
    s = sample(scenarios.shifted(-1.0, -0.3), 40_000)
    curve = gof_test(s.X, s.y, s.proba, pos_label=event, **QUICK).decision_curve
    order = slice(None, None, 1 if event else -1)
    truth = true_loss(scenarios.Sample(s.X, s.y, s.proba[:, order], s.truth[:, order]))
    middle = curve["threshold"].between(0.1, 0.7)
    assert curve["net_benefit_lost"][middle].to_numpy() == pytest.approx(truth[middle], abs=0.005)
    assert curve["at_least"].any()
    assert (curve["at_least"] <= truth).all()


@pytest.mark.slow
@pytest.mark.usefixtures("no_exact_test")
def test_a_correct_model_seldom_shows_a_loss():
    samples = (sample(scenarios.correct(4), 300, seed) for seed in range(TRIALS))
    shown = sum(
        gof_test(s.X, s.y, s.proba, **QUICK).decision_curve["at_least"].any() for s in samples
    )
    assert shown <= most_false_alarms(TRIALS)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (scenarios.overconfident, "Recalibrate it: replace the probability `p` of class 1 by"),
        (scenarios.missing_feature, "Retrain it so that it fits `x3` better"),
        (scenarios.correct(), "`monitor`"),
    ],
)
def test_a_results_advice_follows_its_headline(scenario, words):
    s = sample(scenario, 5000)
    result = gof_test(s.X, s.y, s.proba, delta=0.02)
    assert words in result.to_dict()["advice"]
    assert " ".join(str(result).split("\n\n")[1].split()).endswith(result.to_dict()["advice"])


@pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
def test_zeros_on_some_rows_can_be_corrected_and_a_class_that_is_never_predicted_cannot():
    s = sample(scenarios.correct(4), 5000)
    rounded = gof_test(s.X, s.y, softmax(3 * np.log(s.proba), axis=1).round(1), report=False)
    assert rounded.n_impossible > 0
    assert rounded.advice.startswith("Recalibrate it")
    labels, proba = np.where(s.X[:, 3] > 1, 2, s.y), np.c_[s.proba, np.zeros(len(s.y))]
    lacking = gof_test(s.X, labels, proba, features=[0, 1, 2], report=False)
    assert lacking.advice.startswith("Retrain it")
    assert "It never predicts `2`" in " ".join(str(lacking).split())


def far_too_confident(missed_slope):
    s = sample(scenarios.misfit(lambda X: missed_slope * X[:, 3]), 6000)
    return s, gof_test(s.X, s.y, softmax(12 * np.log(s.proba), axis=1))


def test_a_large_gain_from_recalibrating_does_not_hide_a_missed_feature():
    s, result = far_too_confident(1.0)
    gains = result.gains
    assert gains.recalibration.mean > 0.9 * gains.correction.mean
    assert result.advice.startswith("Recalibrate it")
    assert "for that, retrain it so that it fits `x3` better" in result.advice
    logits = np.diff(np.log(s.proba))
    left = log_loss(s.y, LogisticRegression().fit(logits, s.y).predict_proba(logits))
    assert gains.loss_left == pytest.approx(left, rel=0.02)
    assert gains.features.mean == pytest.approx(left - log_loss(s.y, s.truth), rel=0.15)


def test_a_model_that_is_only_far_too_confident_is_told_to_recalibrate():
    assert "Recalibrating it should do." in " ".join(str(far_too_confident(0.0)[1]).split())


@pytest.mark.parametrize(
    ("alone", "whole", "more", "action", "words"),
    [
        ((0.5, 0.1), (0.52, 0.1), (0.02, 0.002), "Start by rec", "0.02 more, which is 4% of"),
        ((0.1, 0.01), (0.5, 0.1), (0.4, 0.1), "It needs more", "would save 0.5"),
        ((0.5, 0.1), (0.52, 0.1), (0.02, 0.02), "Start by", "may add 0.02"),
        ((0.5, 0.1), (0.502, 0.1), (0.002, 1e-5), "Recalibrating it", "next to nothing"),
        ((0.16, 0.1), (0.17, 0.1), (0.01, 0.02), "Start by", "`repair(model, data, targets)`"),
        ((0.1, 0.1), (0.1, 0.1), (0.0, 0.02), "These rows are too few", "no correction is shown"),
    ],
)
def test_the_advice_claims_only_the_gains_that_are_shown(alone, whole, more, action, words):
    s = sample(scenarios.overconfident, 3000)
    gains = Gains(*(Gain(*gain, 1000) for gain in (alone, whole, more)), loss_left=0.5)
    result = gof_test(s.X, s.y, s.proba, **QUICK)
    given = advice(replace(result, gains=gains, can_be_repaired=True))
    assert given.action.startswith(action)
    assert words in given.sentence


def test_the_mean_error_is_given_as_a_lower_bound():
    s = sample(scenarios.overconfident, 3000)
    text = " ".join(str(gof_test(s.X, s.y, s.proba.round(1), **QUICK)).split())
    assert "gave the true label a probability of 0" in text
    assert "With 95% confidence, the probabilities are off by at least" in text


def test_a_thin_misfit_names_the_pair_that_it_depends_on(monkeypatch):
    monkeypatch.setattr("mlflow_gof.diagnostics.findings.explanation._findings", lambda *_: [])
    s = sample(scenarios.misfit(lambda X: 0.5 * X[:, 3] * X[:, 4] + 0.35 * X[:, 7]), 8000)
    result = gof_test(pd.DataFrame(s.X, columns=list("abcdefghij")), s.y, s.proba)
    assert [set(group) for group in result.explanation.drivers] == [{"d", "e"}, {"h"}]
    assert sorted(result.misfit_features) == ["d", "e", "h"]
    assert "together with" in " ".join(str(result).split())


def test_a_check_states_its_tolerance_once(store):
    rows = scored_table(sample(scenarios.interaction, 10_000))
    outcome = check(None, rows, "y", predictions="p", model_inputs_only=False)
    assert outcome.verdict == "fail"
    for text in (" ".join(str(outcome).split()), outcome._repr_html_()):
        assert text.count("tolerance of 0.04") == 1

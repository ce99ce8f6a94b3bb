"""The statistics behind compare, check, monitor and findings, against references."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.metrics import brier_score_loss, log_loss

from benchmarks import scenarios
from mlflow_gof import gof_test
from mlflow_gof.diagnostics.rates import Rate, excess_p_value
from mlflow_gof.monitoring.e_process import FRACTIONS, log_e_values, pair_wins
from mlflow_gof.stats.scoring import PairedScores, mean_scores
from mlflow_gof.stats.units import ROWS

from ..core.test_statistics import kernel, scored_rows
from ..helpers import log_evidence_path, most_false_alarms


def two_columns(p):
    return np.column_stack([1 - p, p])


def test_scores_against_scikit_learn_and_the_paired_t_test():
    s = scenarios.temperature(0.5)(500, np.random.default_rng(0))
    scores = mean_scores(s.proba, s.y)
    assert scores["log_loss"] == pytest.approx(log_loss(s.y, s.proba))
    assert scores["brier"] == pytest.approx(brier_score_loss(s.y, s.proba[:, 1]))
    # With labels that neither model predicts, the sample variance is above the floor.
    y = 1 - s.y
    losses = [(p[:, 1] - y) ** 2 for p in (s.truth, s.proba)]
    expected = stats.ttest_rel(*losses, alternative="greater").pvalue
    assert np.log(PairedScores.of([s.proba, s.truth], y, ROWS).gain(0, 1).p_value) == pytest.approx(
        np.log(expected)
    )


@pytest.mark.parametrize("setting", ["two models", "five models", "rare event"])
def test_equally_good_models_seldom_have_a_winner(setting):
    winners = 0
    for trial in range(400):
        rng = np.random.default_rng(trial)
        if setting == "rare event":
            y, models = rng.random(200) < 0.005, [np.zeros(200), np.full(200, 0.01)]
        else:
            z = rng.normal(size=200)
            y = rng.random(200) < expit(z)
            models = [
                expit(z + rng.normal(size=200)) for _ in range(2 if setting == "two models" else 5)
            ]
        winners += (
            PairedScores.of([two_columns(p) for p in models], y.astype(int), ROWS).ranking(0.05)[0]
            is not None
        )
    assert winners <= most_false_alarms(400)


@given(scored_rows())
def test_pair_kernel_against_brute_force(rows):
    G, P, y, _ = rows
    expected = [
        (P[i + 1] @ kernel(G[i, y[i]], G[i + 1]) + P[i] @ kernel(G[i + 1, y[i + 1]], G[i])) / 2
        for i in range(0, len(y) - 1, 2)
    ]
    assert pair_wins(G, y, P) == pytest.approx(expected)


def test_e_values_have_mean_one_at_the_tolerance():
    total = sum(
        0.6 ** sum(wins) * 0.4 ** (4 - sum(wins)) * np.exp(log_e_values(np.array(wins), 0.1))
        for wins in itertools.product([0, 1], repeat=4)
    )
    assert total == pytest.approx(np.ones(len(FRACTIONS)))


def test_evidence_against_its_sum_over_starting_points():
    log_e = np.random.default_rng(0).normal(size=(6, len(FRACTIONS)))
    expected = [
        sum(np.exp(log_e[s - 1 : t].sum(axis=0)) / (s * (s + 1)) for s in range(1, t + 1)).mean()
        for t in range(1, 7)
    ]
    assert np.exp(log_evidence_path(list(log_e))) == pytest.approx(expected)


@given(
    st.lists(st.sampled_from([0.0, 0.001, 0.1, 0.5, 0.9, 1.0]), min_size=1, max_size=40), st.data()
)
def test_the_tail_bound_is_never_under_the_exact_tail(chances, data):
    count = data.draw(st.integers(0, len(chances)))
    exact = np.array([1.0])
    for chance in chances:
        exact = np.convolve(exact, [1 - chance, chance])
    bound = excess_p_value(np.arange(len(chances)) < count, np.array(chances), ROWS)
    assert bound >= exact[count:].sum() - 1e-12
    if len(set(chances)) == 1 and count >= sum(chances) + 1.01:
        assert bound == pytest.approx(exact[count:].sum(), abs=1e-12)


def test_interval_against_scipys_wilson():
    rate = Rate.of(np.arange(80) < 11, np.zeros(80), ROWS)
    assert (rate.low, rate.high) == pytest.approx(
        stats.binomtest(11, 80).proportion_ci(method="wilson")
    )


def test_fifty_rows_never_pass_even_when_the_model_is_never_wrong():
    y = np.arange(50) % 2
    result = gof_test(None, y, np.eye(2)[y], delta=0.02)
    assert result.standard_error == 0
    assert (result.verdict, result.decision.rows_needed) == ("inconclusive", 2600)

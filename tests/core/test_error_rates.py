"""False alarms and power, by seeded simulation. benchmarks/ has the large versions."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import scenarios
from mlflow_gof import gof_test

from ..helpers import TRIALS, most_false_alarms

pytestmark = pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")


def simulate(scenario, n_rows, trials, **options):
    for trial in range(trials):
        sample = scenario(n_rows, np.random.default_rng(trial))
        yield gof_test(
            sample.X, sample.y, sample.proba, seed=trial, n_jobs=1, report=False, **options
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [scenarios.correct(5), scenarios.correct(5, 4), scenarios.correct(5, shift=-6)],
    ids=["binary", "four classes", "rare event"],
)
@pytest.mark.usefixtures("no_exact_test")
def test_correct_models_are_rejected_at_the_nominal_rate(scenario):
    results = list(simulate(scenario, 200, TRIALS))
    rejections = np.sum([(r.reject, r.split.reject, r.cross.reject) for r in results], axis=0)
    assert rejections.max() <= most_false_alarms(TRIALS)
    assert stats.kstest([r.split.p_value for r in results], "uniform").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.usefixtures("no_exact_test")
def test_the_printed_cross_fit_variance_is_about_half_of_the_real_one():
    results = simulate(
        scenarios.correct(3), 200, 200, distinguisher="logistic", fold_correction=False
    )
    z = [(r.cross.statistic - 0.5) / r.cross.standard_error for r in results]
    assert 1.4 < np.var(z) < 2.6


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        scenarios.overconfident,
        scenarios.missing_feature,
        scenarios.interaction,
        scenarios.subgroup,
        scenarios.wrong_class,
        scenarios.misfit(lambda X: np.sin(3 * X[:, 3])),
    ],
    ids=["overconfident", "missing feature", "interaction", "subgroup", "one class", "wave"],
)
def test_wrong_models_are_rejected_with_a_tight_bound(scenario):
    rho = scenarios.true_rho(scenario, 30_000)
    for result in simulate(scenario, 6000, 2):
        assert result.reject
        assert 0.4 * rho < result.statistic - 0.5 < rho + 3 * result.standard_error


def test_misfit_within_the_tolerance_is_not_rejected():
    (result,) = simulate(scenarios.overconfident, 10_000, 1, delta=0.05)
    assert result.delta_min > 0
    assert not result.reject
    assert result.p_value > 0.5

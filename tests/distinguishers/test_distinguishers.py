import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from mlflow.utils import autologging_utils
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC
from threadpoolctl import threadpool_info

from benchmarks import scenarios
from mlflow_gof import GofError, check, gof_test
from mlflow_gof.config import DISTINGUISHERS

from ..helpers import scored_table


def run(scenario, n_rows, **options):
    sample = scenario(n_rows, np.random.default_rng(0))
    return gof_test(sample.X, sample.y, sample.proba, **options)


@pytest.mark.parametrize(
    "distinguisher",
    [*DISTINGUISHERS, LogisticRegression(), Lasso(alpha=0.01), LinearSVC()],
    ids=str,
)
def test_each_finds_a_large_misfit(distinguisher):
    result = run(scenarios.misfit(lambda X: 2 * X[:, 3], 4), 1500, distinguisher=distinguisher)
    assert min(r.delta_min for r in (result, result.split, result.cross)) > 0.05


@pytest.mark.parametrize("distinguisher", DISTINGUISHERS)
def test_parallel_equals_serial(distinguisher):
    serial, parallel, other = (
        run(
            scenarios.temperature(2, 3, 4),
            1400,
            distinguisher=distinguisher,
            n_jobs=jobs,
            seed=seed,
        )
        for jobs, seed in [(1, 3), (4, 3), (-1, 4)]
    )
    assert serial.metrics == parallel.metrics
    assert serial.metrics != other.metrics


def test_a_users_estimator_is_cloned_and_seeded_and_global_state_is_untouched():
    forest = RandomForestClassifier(5)
    before = np.random.get_state()[1:3], random.getstate()  # noqa: NPY002
    first, second = (run(scenarios.correct(3), 200, distinguisher=forest) for _ in range(2))
    run(scenarios.correct(3), 1500)
    assert first.metrics == second.metrics
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")
    np.testing.assert_equal((np.random.get_state()[1:3], random.getstate()), before)  # noqa: NPY002


def test_calls_that_overlap_in_threads_restore_global_state():
    before = threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda n: run(scenarios.correct(3), n, n_jobs=2), [400, 1500, 3000]))
    assert not autologging_utils._AUTOLOGGING_GLOBALLY_DISABLED
    assert all(info in threadpool_info() for info in before)


def test_a_pipeline_that_selects_columns_gets_the_table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": rng.choice(["north", "south"], 1000)})
    y = rng.random(1000) < np.where(X["shop"] == "north", 0.8, 0.2)
    pipeline = make_pipeline(
        make_column_transformer((OneHotEncoder(), ["shop"])), LogisticRegression()
    )
    assert gof_test(X, y, np.full(1000, 0.5), distinguisher=pipeline).delta_min > 0.1


class Memoriser:
    """Would score perfectly if it were ever asked about a row that it trained on."""

    def fit(self, X, y, y_synthetic, proba, rng):
        self.seen = set(X[:, 0])

    def score_labels(self, X, proba):
        assert not self.seen & set(X[:, 0])
        return proba


def test_a_users_object_is_copied_and_never_scores_its_training_rows():
    memoriser = Memoriser()
    assert run(scenarios.temperature(3), 1003, distinguisher=memoriser).reject
    assert not hasattr(memoriser, "seen")


@pytest.mark.usefixtures("store")
def test_a_users_object_always_gets_the_columns_that_it_counts_on():
    class ByName:
        def fit(self, X, y, y_synthetic, proba, rng):
            pass

        def score_labels(self, X, proba):
            return np.outer(X["x3"], [1, -1])

    sample = scenarios.misfit(lambda X: X[:, 3])(2000, np.random.default_rng(0))
    options = {"predictions": "p", "distinguisher": ByName()}
    outcome = check(None, scored_table(sample), "y", **options)
    assert outcome.result.delta_min > 0.04
    assert outcome.result.leads == ["x3"]  # the retest without it used the default distinguisher


@pytest.mark.parametrize("distinguisher", DISTINGUISHERS)
def test_sorted_rows_and_a_class_with_one_row(distinguisher):
    sample = scenarios.correct(3)(303, np.random.default_rng(0))
    order = np.argsort(sample.y)
    y = np.r_[sample.y[order][:-1], 2]
    proba = np.column_stack([0.996 * sample.proba[order], np.full(303, 0.004)])
    result = gof_test(sample.X[order], y, proba, distinguisher=distinguisher)
    assert result.p_value > 0.001
    assert result.n_rows == 303


def test_a_seed_shared_with_the_simulation_does_not_copy_the_labels():
    class Agreement(Memoriser):
        def fit(self, X, y, y_synthetic, proba, rng):
            shares.append(np.mean(y == y_synthetic))
            self.seen = set()

    shares, y = [], np.random.default_rng(0).random(1000) < 0.5
    gof_test(np.arange(1000)[:, None], y, np.full(1000, 0.5), distinguisher=Agreement(), seed=0)
    assert np.mean(shares) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (lambda p: p[:, 0], "one score per row and class"),
        (lambda p: p * np.nan, "NaN"),
        (None, "TypeError"),
    ],
)
def test_a_faulty_object_is_reported(scores, message):
    class Faulty(Memoriser):
        def score_labels(self, X, proba):
            return scores(proba)

    with pytest.raises(GofError, match=message):
        run(scenarios.correct(3), 100, distinguisher=Faulty())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distinguisher": "xgbost"}, "Did you mean 'xgboost'"),
        ({"distinguisher": LogisticRegression}, "Pass an instance"),
        ({"distinguisher": 3}, "score_labels"),
        ({"nfolds": 3}, "Did you mean 'n_folds'"),
        ({"alpha": 5}, "alpha must be above 0"),
        ({"delta": float("nan")}, "delta must be at least 0"),
        ({"n_folds": 2.5}, "whole number"),
        ({"fold_correction": "false"}, "True or False"),
        ({"metric_prefix": "../"}, "metric_prefix"),
        ({"sample_weights": np.ones(3)}, "sample_weights has 3 values"),
        ({"n_folds": 30}, "minimum is 120"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(GofError, match=message):
        run(scenarios.correct(3), 100, **options)

"""Many small interactions at once."""

from dataclasses import replace

import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from benchmarks import scenarios
from benchmarks.harness import quiet_test
from benchmarks.jobs import holdout_of
from mlflow_gof import repair
from mlflow_gof.config import Options
from mlflow_gof.core.exact.scan import Scan
from mlflow_gof.distinguishers.residual.learner import fit_correction

from ..helpers import log_model

COLUMNS = list("abcd")


def ripples(X):
    return 0.3 * sum(np.sign(X[:, j]) * np.sign(X[:, k]) for j in range(4) for k in range(j))


def test_its_axes_are_uncorrelated_and_free_of_every_slope():
    rng = np.random.default_rng(0)
    scan = Scan(holdout_of(scenarios.correct(4)(600, rng), Options()), rng)
    variances = scan.proba.prod(axis=1)
    strengths, axes = scan.regressors.surface.axes(scan.regressors.basis, variances)
    weighted = (scan.regressors.basis @ axes).T * variances
    assert weighted @ scan.regressors.basis @ axes == pytest.approx(np.diag(strengths), abs=0.01)
    assert (
        np.abs(weighted @ scan.regressors.inputs.scaled).max()
        < 0.01 * variances.sum() ** 0.5 * strengths.max() ** 0.5
    )
    assert strengths.sum() == pytest.approx(variances.sum())


def test_with_every_row_a_landmark_it_spans_the_exact_likeness():
    rng = np.random.default_rng(0)
    scan = Scan(holdout_of(scenarios.correct(3)(100, rng), Options()), rng)
    likeness = np.exp(-(scan.regressors.bins.matrix.T @ scan.regressors.surface.distances))
    own = scan.regressors.basis[:, :100]
    assert np.sort(own @ own.T, axis=1) == pytest.approx(np.sort(likeness, axis=1), abs=0.005)


@pytest.mark.slow
def test_a_repaired_model_carries_it(store):
    rng = np.random.default_rng(0)
    known, new = (scenarios.misfit(ripples, 4)(n, rng) for n in (3000, 500))
    correction = fit_correction(holdout_of(known, Options()), rng)
    assert correction.surface is not None
    earlier = scenarios.misfit(ripples, 4)(3000, rng)
    model = LogisticRegression().fit(pd.DataFrame(earlier.X, columns=COLUMNS), earlier.y)
    rows = pd.DataFrame(known.X, columns=COLUMNS).assign(y=known.y)
    outcome = repair(log_model(mlflow.sklearn, model), rows, "y")
    unseen = pd.DataFrame(new.X, columns=COLUMNS)
    repaired = mlflow.pyfunc.load_model(outcome.model_uri).predict(unseen).to_numpy()
    before, after = (np.mean((p - new.truth) ** 2) for p in (model.predict_proba(unseen), repaired))
    assert after < before / 2


@pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
@pytest.mark.usefixtures("no_exact_test")
def test_a_few_impossible_labels_do_not_send_it_wild():
    """Rounding makes zeros, and the rows that have them carry no variance at first."""

    def statistics(seed):
        s = scenarios.temperature(2, 3, 4)(200, np.random.default_rng(seed))
        return [quiet_test(replace(s, proba=p), 0).statistic for p in (s.proba, s.proba.round(2))]

    exact, rounded = np.mean([statistics(seed) for seed in range(10)], axis=0) - 0.5
    assert rounded > 0.8 * exact

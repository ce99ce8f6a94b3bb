"""Many small interactions at once."""

import numpy as np
import pytest

from benchmarks import scenarios
from benchmarks.jobs import holdout_of
from mlflow_gof.config import Options
from mlflow_gof.distinguishers.residual import surface
from mlflow_gof.distinguishers.residual.learner import fit_correction
from mlflow_gof.engine.exact.scan import Scan


def ripples(X):
    return 0.3 * sum(np.sign(X[:, j]) * np.sign(X[:, k]) for j in range(4) for k in range(j))


def test_its_axes_are_uncorrelated_and_free_of_every_slope():
    rng = np.random.default_rng(0)
    scan = Scan(holdout_of(scenarios.correct(4)(600, rng), Options()), rng)
    variances = scan.proba.prod(axis=1)
    strengths, axes = scan.surface.axes(scan.basis, variances)
    weighted = (scan.basis @ axes).T * variances
    assert weighted @ scan.basis @ axes == pytest.approx(np.diag(strengths), abs=0.01)
    assert (
        np.abs(weighted @ scan.inputs.scaled).max()
        < 0.01 * variances.sum() ** 0.5 * strengths.max() ** 0.5
    )
    assert strengths.sum() == pytest.approx(variances.sum())


def test_it_brings_the_correction_nearer_to_a_truth_of_many_small_interactions(monkeypatch):
    def error():
        rng, errors = np.random.default_rng(0), []
        for _ in range(5):
            known, new = (scenarios.misfit(ripples, 4)(1000, rng) for _ in range(2))
            rows, unseen = (holdout_of(s, Options()) for s in (known, new))
            logs = fit_correction(rows, np.random.default_rng(0)).log_proba(
                unseen.features, new.proba
            )
            errors.append(np.mean((np.exp(logs) - new.truth) ** 2))
        return np.mean(errors)

    with_surface = error()
    monkeypatch.setattr(surface, "_MOST_ROWS", 0)
    assert with_surface < 0.9 * error()

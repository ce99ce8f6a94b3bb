"""The rank sums and variances against their formulas, written out pair by pair."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlflow_gof import gof_test
from mlflow_gof.core.rank_sum import ROC_GRID, rank_averaged, rank_sampled
from mlflow_gof.core.readouts import Fold, combine
from mlflow_gof.core.synthetic_labels import draw_labels
from mlflow_gof.stats.sampling import assign_folds, stream
from mlflow_gof.stats.units import Units


@st.composite
def scored_rows(draw):
    n, n_classes = draw(st.integers(2, 14)), draw(st.integers(2, 4))

    def matrix(values):
        row = st.lists(values, min_size=n_classes, max_size=n_classes)
        return np.array(draw(st.lists(row, min_size=n, max_size=n)), dtype=float)

    scores = matrix(st.sampled_from([-np.inf, -1.0, 0.0, 0.25, 0.5, 3.0]))
    weights = matrix(st.integers(0, 3))
    weights[weights.sum(axis=1) == 0] = 1
    labels = st.lists(st.integers(0, n_classes - 1), min_size=n, max_size=n).map(np.array)
    return scores, weights / weights.sum(axis=1, keepdims=True), draw(labels), draw(labels)


def kernel(a, g):
    return (a < g) + (a == g) / 2


def brute_force_averaged(G, P, y):
    n, n_classes = G.shape
    cells = [(j, c) for j in range(n) for c in range(n_classes)]
    phi_all = np.array([[sum(P[k] * kernel(a, G[k]) for k in cells) / n for a in row] for row in G])
    phi = phi_all[range(n), y]
    psi = [
        sum(P[j, c] * kernel(G[i, y[i]], G[j, c]) for c in range(n_classes) for i in range(n)) / n
        for j in range(n)
    ]
    floor = np.mean([p @ (f - p @ f) ** 2 for p, f in zip(P, phi_all, strict=True)])
    return phi.mean(), phi + psi, floor


@given(scored_rows())
def test_averaged_readout_against_brute_force(rows):
    G, P, y, _ = rows
    T, projections, floor = brute_force_averaged(G, P, y)
    fold = Fold.from_rows(rank_averaged(G, y, P))
    expected = (T, projections.var(ddof=1), floor)
    assert (fold.statistic, fold.variance, fold.null_variance) == pytest.approx(expected, abs=1e-12)
    area = 0.5 + np.sum((fold.roc_gap[1:] + fold.roc_gap[:-1]) / 2 * np.diff(ROC_GRID)) / 2
    assert area == pytest.approx(T, abs=1e-4)


@given(scored_rows(), st.integers(0, 100))
def test_sampled_readout_against_brute_force(rows, seed):
    G, _, y, synthetic = rows
    n = len(y)
    U = np.random.default_rng(seed).random((n, 2))
    a, b = G[range(n), y][:, None], G[range(n), synthetic][None, :]
    R = (a < b) | ((a == b) & (U[:, [0]] < U[:, 1]))
    variance = ((R.mean(axis=1) + R.mean(axis=0) - 2 * R.mean()) ** 2).sum() / (n - 1)
    fold = Fold.from_rows(rank_sampled(G, y, synthetic, U))
    expected = (R.mean(), variance, 0)
    assert (fold.statistic, fold.variance, fold.null_variance) == pytest.approx(expected, abs=1e-12)


@given(scored_rows(), st.integers(2, 4))
def test_cluster_variance_against_brute_force(rows, n_groups):
    G, P, y, _ = rows
    groups = 7 * (np.arange(len(y)) % n_groups)
    T, projections, _ = brute_force_averaged(G, P, y)
    sums = np.array([(projections - 2 * T)[groups == g].sum() for g in set(groups)])
    expected = (sums**2).sum() / len(y) * len(sums) / (len(sums) - 1)
    assert Fold.from_rows(rank_averaged(G, y, P), Units(groups)).variance == pytest.approx(
        expected, abs=1e-12
    )


@pytest.mark.parametrize(("fold_correction", "factor"), [(True, 2), (False, 1)])
@pytest.mark.parametrize(("floor", "used"), [(0.01, 0.06), (0.09, 0.09)])
def test_pooling_against_the_formulas(fold_correction, factor, floor, used):
    folds = [Fold(500, 500, T, v, floor, ROC_GRID) for T, v in [(0.53, 0.05), (0.55, 0.07)]]
    readout = combine(folds, alpha=0.1, delta=0.02, fold_correction=fold_correction, grouped=False)
    error = np.sqrt(factor * used / 1000)
    assert (readout.statistic, readout.variance) == pytest.approx((0.54, 0.06))
    assert readout.standard_error == pytest.approx(error)
    assert readout.p_value == pytest.approx(stats.norm.sf(0.02 / error))
    assert readout.delta_min == pytest.approx(0.04 - stats.norm.isf(0.1) * error)
    assert readout.reject == (readout.p_value < 0.1)


@pytest.mark.parametrize(("n_rows", "n_units", "grouped"), [(25, 25, False), (900, 101, True)])
def test_few_rows_and_groups_use_students_t(n_rows, n_units, grouped):
    fold = Fold(n_rows, n_units, 0.6, 0.09, 0, ROC_GRID)
    readout = combine([fold], alpha=0.05, delta=0, fold_correction=True, grouped=grouped)
    assert readout.p_value == pytest.approx(stats.t.sf(np.sqrt(n_rows) / 3, (n_units - 1) / 2))


class FixedScores:
    """Scores label 1 by the first feature, and label 0 by its negative."""

    def fit(self, X, y, y_synthetic, proba, rng):
        pass

    def score_labels(self, X, proba):
        return np.column_stack([-X[:, 0], X[:, 0]])


def test_whole_headline_against_brute_force_with_uneven_folds():
    rng = np.random.default_rng(0)
    X, p = rng.integers(-2, 3, (53, 1)).astype(float), rng.random(53)
    y, P = rng.integers(2, size=53), np.column_stack([1 - p, p])
    result = gof_test(X, y, P, distinguisher=FixedScores(), n_folds=3, seed=4)
    folds, G = assign_folds(53, 3, None, stream(4, "folds")), FixedScores().score_labels(X, P)
    parts = [brute_force_averaged(G[folds == k], P[folds == k], y[folds == k]) for k in range(3)]
    values = [(T, projections.var(ddof=1), floor) for T, projections, floor in parts]
    T, variance, floor = np.average(values, axis=0, weights=np.bincount(folds))
    assert (result.statistic, result.variance) == pytest.approx((T, variance))
    assert result.standard_error == pytest.approx(np.sqrt(2 * max(variance, floor) / 53))


@pytest.mark.parametrize("distinguisher", ["auto", "logistic"])
@pytest.mark.filterwarnings("ignore:.*in another order", "ignore:No score is under")
def test_statistic_against_a_closed_form(distinguisher):
    # The model says 0.6 and the truth is 0.3, so the best AUC is 1/2 + (0.6 - 0.3) / 2.
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20_000, 2)), rng.random(20_000) < 0.3
    result = gof_test(X, y, np.full(20_000, 0.6), pos_label=True, distinguisher=distinguisher)
    for readout in (result, result.split, result.cross):
        assert readout.statistic == pytest.approx(0.65, abs=3.5 * readout.standard_error)
        assert readout.standard_error < 0.005


def test_constant_scores_never_reject():
    rng = np.random.default_rng(0)
    X, y = np.zeros((200, 1)), rng.integers(2, size=200)
    result = gof_test(X, y, rng.random(200), distinguisher=FixedScores())
    assert (result.statistic, result.delta_min, result.reject) == (0.5, 0.0, False)
    assert np.isfinite(list(result.metrics.values())).all()


def test_drawn_labels_follow_the_probabilities():
    p = np.array([0.5, 0.0, 0.2, 0.3, 0.0])
    uniforms = np.r_[0.0, np.nextafter(1, 0), np.random.default_rng(0).random(19_998)]
    labels = draw_labels(np.tile(p, (20_000, 1)), uniforms, np.array([1, 3, 0, 2, 4]))
    counts = np.bincount(labels, minlength=5)
    assert not counts[p == 0].any()
    assert stats.chisquare(counts[p > 0], 20_000 * p[p > 0]).pvalue > 0.001

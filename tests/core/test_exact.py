"""The exact test's level, by enumeration, and the bound in points against the truth."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy.special import expit

from benchmarks import scenarios
from benchmarks.jobs import holdout_of
from benchmarks.misfits import planted, random_misfit
from mlflow_gof import gof_test
from mlflow_gof.config import Options
from mlflow_gof.core.algorithms import run_algorithms
from mlflow_gof.core.exact import p_value
from mlflow_gof.core.exact.scan import Scan
from mlflow_gof.diagnostics.events import Event
from mlflow_gof.diagnostics.held_out import held_out_sums
from mlflow_gof.features.encoding import encode_features
from mlflow_gof.holdout.holdout import Holdout
from mlflow_gof.report.answer import summary

from ..helpers import TRIALS, most_false_alarms


def every_holdout(n_rows, n_classes):
    """Each possible vector of labels of one tiny table, with its probability."""
    sample = scenarios.correct(3, n_classes)(n_rows, np.random.default_rng(0))
    features, classes = encode_features(sample.X), list(range(n_classes))
    for labels in map(np.array, product(classes, repeat=n_rows)):
        chance = sample.proba[range(n_rows), labels].prod()
        yield chance, Holdout(features, labels, sample.proba, np.full(n_rows, -1), classes)


@pytest.mark.slow
@pytest.mark.parametrize(("n_rows", "n_classes"), [(8, 2), (5, 3)])
def test_the_level_over_every_vector_of_labels(n_rows, n_classes):
    chances, p_values, e_values = [], [], []
    for seed, (chance, holdout) in enumerate(every_holdout(n_rows, n_classes)):
        fixed = Options(n_folds=2, n_jobs=1)
        sums = partial(held_out_sums, Event.of(holdout, fixed))
        log_e = [fold.sums.log_e for fold in run_algorithms(holdout, fixed, sums)]
        chances.append(chance)
        e_values.append(np.exp(log_e))
        p_values.append(p_value.exact_p_value(holdout, log_e, 0, Options(seed=seed)))
    chances, p_values = np.array(chances), np.array(p_values)
    assert chances @ e_values == pytest.approx([1, 1, 1], abs=1e-9)
    # The level is a mean over the redraws, which leave this much noise.
    for alpha in (0.01, 0.05, 0.1, 0.25):
        assert 0.5 * alpha < chances @ (p_values <= alpha) < 1.15 * alpha


def test_the_scan_does_not_look_at_labels_and_redraws_them_from_the_model():
    _, holdouts = zip(*every_holdout(4, 3), strict=True)
    labels = np.column_stack([holdout.labels for holdout in holdouts])
    scans = [Scan(holdouts[k], np.random.default_rng(0)) for k in (0, 50)]
    assert scans[0].statistics(labels) == pytest.approx(scans[1].statistics(labels))
    drawn = scans[0].draw(40_000, np.random.default_rng(0))
    shares = (drawn[:, :, None] == np.arange(3)).mean(axis=1)
    assert shares == pytest.approx(scans[0].proba, abs=0.01)


@pytest.mark.slow
def test_the_level_with_words_and_levels():
    def p(seed):
        s = scenarios.two_words(400, np.random.default_rng(seed))
        right = scenarios.Sample(s.X, s.y, s.truth, s.truth)
        return p_value.exact_p_value(holdout_of(right, Options()), [None], 0, Options(seed=seed))

    assert sum(p(seed) <= 0.05 for seed in range(TRIALS)) <= most_false_alarms(TRIALS)


def test_what_only_the_trees_find_is_found_through_the_e_value():
    scenario = scenarios.misfit(lambda X: 2 * np.sign(X[:, 3] * X[:, 4] * X[:, 5]), 6)
    s = scenario(6000, np.random.default_rng(0))
    assert gof_test(s.X, s.y, s.proba, report=False).exact_p_value < 1e-6


def test_where_it_does_not_apply():
    s = scenarios.correct()(200, np.random.default_rng(0))
    grouped = gof_test(s.X, s.y, s.proba, groups=np.arange(200) // 2)
    sampled = gof_test(s.X, s.y, s.y[::-1], output="sampled")
    for result, reason in ((grouped, "not independent"), (sampled, "sampled labels")):
        assert result.exact_p_value is None
        assert "gof_exact_p_value" not in result.metrics
        assert reason in result.why_not_exact in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("exact", "rejects", "words"),
    [
        (0.01, True, "are not exactly right"),
        (0.01, False, "are not exactly right"),
        (0.2, True, "the exact test does not confirm"),
        (0.2, False, "no sign"),
    ],
)
def test_the_opening_sentence_goes_by_the_exact_test(exact, rejects, words):
    s = scenarios.correct()(100, np.random.default_rng(0))
    result = gof_test(s.X, s.y, s.proba)
    result = replace(result, exact_p_value=exact, reject=rejects, delta_min=0.01 * rejects)
    assert words in summary(result)


def test_error_min_for_fixed_scores_against_its_formula():
    class Fixed(scenarios.NoScores):
        def score_labels(self, X, proba):
            return np.c_[X[:, 3], -X[:, 3]]

    s = scenarios.missing_feature(5000, np.random.default_rng(0))
    signed = np.sign(s.X[:, 3]) * (s.y - s.proba[:, 1])
    variance = max(signed.var(ddof=1), s.proba.prod(axis=1).mean())
    expected = signed.mean() - 1.6448536 * np.sqrt(2 * variance / 5000)
    assert gof_test(s.X, s.y, s.proba, distinguisher=Fixed()).error_min == pytest.approx(expected)


@pytest.mark.parametrize("scenario", [scenarios.subgroup, scenarios.temperature(2, 4)])
def test_error_min_is_under_the_true_error_and_close(scenario):
    s = scenario(8000, np.random.default_rng(0))
    result = gof_test(s.X, s.y, s.proba, report=False)
    assert 0.65 < result.error_min / scenarios.true_error(scenario) < 1


def test_a_rare_events_error_is_also_given_against_its_rate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    result = gof_test(x, rng.random(20_000) < expit(x - 4), expit(x - 6), report=False)
    assert "% of the event's rate of 2." in summary(result)


@pytest.mark.parametrize(
    ("rows", "family"),
    [
        (partial(planted, "corner"), "corner"),
        (partial(planted, "wave"), "smooth"),
        (partial(random_misfit, family="levels"), "levels"),
    ],
)
def test_a_corner_a_wave_and_levels_are_found_by_their_own_families(rows, family):
    sample = rows(6000, np.random.default_rng(0))
    scan = Scan(holdout_of(sample, Options()), np.random.default_rng(0))
    evidence = {name: own[0] for name, own in scan.evidence(scan.labels[:, None])}
    assert max(evidence, key=evidence.get) == family

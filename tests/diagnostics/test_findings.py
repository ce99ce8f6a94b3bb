import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from benchmarks import scenarios
from mlflow_gof import gof_test

from ..helpers import TRIALS, most_false_alarms


def findings(sample, X=None, **options):
    X = sample.X if X is None else X
    return gof_test(
        X, sample.y, sample.proba, distinguisher=scenarios.NoScores(), n_folds=2, **options
    ).findings


def planted(query, n=5000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n),
            "region": rng.choice(["north", "south", "east"], n),
            "branch": rng.integers(10, size=n),
            "income": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(10, 1, n)),
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1000, size=n), "D"),
        }
    )
    z = rng.normal(size=n) - 1
    return scenarios.draw(X, z, z + 1.5 * X.eval(query).to_numpy(), rng)


@pytest.mark.parametrize(
    ("query", "features", "words"),
    [
        ("age > 73", ["age"], "age > 7"),
        ("branch == 4", ["branch"], "branch = 4:"),
        ("income != income", ["income"], "income is missing"),
        ("joined > '2022-06-20'", ["joined"], "joined > 2022-0"),
        ("region == 'north' and age > 55", ["age", "region"], "region = north"),
    ],
)
def test_a_planted_subgroup_is_the_first_finding(query, features, words):
    first = findings(planted(query))[0]
    assert sorted(first.features) == features
    assert words in first.rule


def test_a_rule_means_what_it_says():
    sample = planted("income > 60000")
    first = findings(sample)[0]
    rows = sample.X.eval(first.condition).to_numpy()
    assert first.n_rows == rows.sum()
    assert first.predicted == pytest.approx(sample.proba[rows, 1].mean(), abs=0.02)
    assert first.observed == pytest.approx(sample.truth[rows, 1].mean(), abs=0.08)
    assert (
        f"the model says {first.predicted:.0%} class 1, the data {first.observed:.0%}" in first.rule
    )


@pytest.mark.parametrize(("factor", "word"), [(1.6, "overconfident"), (0.6, "underconfident")])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_confidence_is_reported_and_not_mistaken_for_subgroups(factor, word, n_classes):
    found = findings(scenarios.temperature(factor, n_classes)(5000, np.random.default_rng(0)))
    assert found[0].condition == word
    assert not any(finding.features for finding in found)


def test_the_class_and_column_of_a_multiclass_misfit():
    first = findings(scenarios.wrong_class(20_000, np.random.default_rng(0)))[0]
    assert (first.label, first.features) == (3, ["x4"])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_one_column_among_many(form):
    sample = scenarios.misfit(lambda X: 2 * (X[:, 150] > 1), 200)(3000, np.random.default_rng(0))
    assert findings(sample, form(sample.X))[0].features == ["x150"]


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["binary", "rare event", "four classes", "groups"])
@pytest.mark.usefixtures("no_exact_test")
def test_correct_models_seldom_have_findings(setting):
    reported = 0
    for trial in range(TRIALS):
        rng, groups = np.random.default_rng(trial), None
        if setting == "groups":
            sample, groups = scenarios.customers(600, rng)
        else:
            shape = {"rare event": {"shift": -5}, "four classes": {"n_classes": 4}}.get(setting, {})
            sample = scenarios.correct(3, **shape)(600, rng)
        reported += bool(findings(sample, groups=groups, seed=trial))
    assert reported <= most_false_alarms(TRIALS)

"""Misfit that hides in a large category or in a word, and columns that cannot be used."""

import re

import mlflow
import numpy as np
import pytest
from sklearn.metrics import log_loss

from benchmarks import scenarios
from mlflow_gof import check, gof_test, repair

from ..helpers import log_function, scaled, table


@pytest.mark.parametrize("as_text", [True, False])
def test_a_category_with_many_levels(as_text):
    s = scenarios.merchants(as_text, 400)(20_000, np.random.default_rng(0))
    result = gof_test(s.X, s.y, s.proba)
    assert result.delta_min > 0.055
    named = [f for f in result.findings if f.condition.startswith("merchant is one of")]
    assert named
    levels = named[0].condition.removeprefix("merchant is one of ").split(", ")
    rows = s.X["merchant"].astype(str).isin(levels)
    assert rows.sum() == named[0].n_rows
    assert abs((s.truth - s.proba)[rows, 1].mean()) > 0.15


def test_a_common_word_is_named_and_a_rare_one_is_not():
    s = scenarios.two_words(10_000, np.random.default_rng(0))
    X, y, proba = s.X.copy(), s.y.copy(), s.proba.copy()
    X.loc[:44, "text"] += " smith"
    y[:45], proba[:45] = 1, [0.98, 0.02]
    conditions = [finding.condition for finding in gof_test(X, y, proba).findings]
    assert {"text has the word refund", "text has the word lawyer"} <= set(conditions)
    assert "smith" not in str(conditions)


@pytest.mark.slow
def test_a_repaired_model_keeps_what_it_learned_of_words(store):
    s, new = (scenarios.two_words(5000, np.random.default_rng(seed)) for seed in (0, 1))
    names = {"x0": "a", "x1": "b", "x2": "c"}
    outcome = repair(log_function(scaled(1)), s.X.rename(columns=names).assign(y=s.y), "y")
    proba = mlflow.pyfunc.load_model(outcome.model_uri).predict(new.X.rename(columns=names))
    possible = log_loss(new.y, new.proba) - log_loss(new.y, new.truth)
    assert log_loss(new.y, new.proba) - log_loss(new.y, proba) > 0.7 * possible


def test_a_pass_names_the_columns_that_could_not_be_used(store):
    data = table(6000).assign(ticket=[f"t{k}" for k in range(6000)], note=None)
    outcome = check(scaled(1), data, "y", report=False)
    assert outcome.result.left_out == {"ticket": "no value repeats", "note": "empty"}
    assert outcome.verdict == "pass"
    assert "`ticket` (no value repeats); `note` (empty)" in outcome.reason


@pytest.mark.slow
@pytest.mark.usefixtures("no_exact_test")
def test_no_finding_has_the_models_rate_within_its_interval():
    found = []
    for seed in range(40):
        s = scenarios.temperature(1.2)(3000, np.random.default_rng(seed))
        found += gof_test(s.X, s.y, s.proba, distinguisher=scenarios.NoScores(), n_folds=2).findings
    assert len(found) > 10
    for finding in found:
        said, _, _, low, high = map(float, re.findall(r"([\d.]+)(?:%| to)", finding.rule)[-5:])
        assert not low <= said <= high

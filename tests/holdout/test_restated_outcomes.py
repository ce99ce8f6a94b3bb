"""Outcomes that a table states again in words, or as a comparison that a pick turns round."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.leaks import RESTATED_OUTCOMES, as_scored_table, picks
from mlflow_gof import GofWarning, gof_test
from mlflow_gof.holdout.leakage.alone import leaking_columns
from mlflow_gof.holdout.leakage.compared import compared_columns


def found(X, y, proba, groups=None, trusted=()):
    suspects = [j for j, name in enumerate(X) if name not in trusted]
    searches = (leaking_columns, compared_columns)
    return {X.columns[j] for search in searches for j in search(X, suspects, y, proba, groups)}


@pytest.mark.parametrize("n_rows", [200, 2000])
@pytest.mark.parametrize("kind", RESTATED_OUTCOMES)
def test_the_outcome_is_found_and_honest_columns_stay(kind, n_rows):
    s, names = RESTATED_OUTCOMES[kind](n_rows, np.random.default_rng(0))
    # A winner and a pick are both names of teams, so nothing tells which came later.
    assert found(s.X, s.y, s.proba) == {*names, *(["pick"] if names == ["winner"] else [])}


def test_final_scores_do_not_fail_right_confidences():
    s, names = picks("team", "scores", 1200, np.random.default_rng(0))
    with pytest.warns(GofWarning, match="gives the label away"):
        result = as_scored_table(s)
    assert list(result.left_out) == names
    assert result.delta_min == gof_test(s.X.drop(columns=names), s.y, s.proba).delta_min
    assert result.verdict != "fail"


def test_scores_with_ties_gaps_and_a_few_wrong_rows():
    s, names = picks("team", "scores", 3000, np.random.default_rng(0))
    X, y = s.X.astype({"scored": "Int64"}), s.y.copy()
    X.loc[:300, "scored"], X.loc[2800:, "scored"] = X.loc[:300, "conceded"], pd.NA
    y[500::500] ^= 1
    assert found(X, y, s.proba) == set(names)


def test_each_statement_of_the_outcome_is_found_and_each_of_the_pick_stays():
    s, names = picks("team", "scores", 500, np.random.default_rng(0))
    X = s.X.assign(home_won=s.X["scored"] > s.X["conceded"], at_home=s.X["pick"] == s.X["home"])
    assert found(X, s.y, s.proba) == {*names, "home_won"}
    assert found(X, s.y, s.proba, trusted=["home", "away", "pick"]) == {*names, "home_won"}


def test_a_win_a_draw_or_a_loss_for_the_picked_side():
    rng = np.random.default_rng(0)
    goals, side = rng.poisson(1.4, (2, 400)), rng.choice([-1, 1], 400)
    X = pd.DataFrame({"home": goals[0], "side": side, "away": goals[1]})
    y = np.sign(goals[0] - goals[1]) * side + 1
    assert found(X, y, np.tile([0.375, 0.25, 0.375], (400, 1))) == {"home", "away"}


@pytest.mark.parametrize("shape", ["difference", "turned round", "category"])
def test_strong_honest_features_stay(shape):
    n_lost = 0
    for trial in range(50):
        rng, n = np.random.default_rng(trial), (100, 1000)[trial % 2]
        a, b, side, level = *rng.normal(size=(2, n)), rng.choice([-1, 1], n), rng.choice(8, n)
        logits = {
            "difference": 3 * (a - b),
            "turned round": 3 * (a - b) * side,
            "category": 2.5 * (-1) ** level,
        }[shape]
        X = pd.DataFrame({"a": a, "b": b, "side": side, "level": level.astype(str)})
        n_lost += bool(found(X, (rng.random(n) < expit(logits)) * 1, np.full((n, 2), 0.5)))
    assert n_lost <= 1


def test_a_feature_of_groups_that_share_a_label_stays():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(20), 5)
    X, y = pd.DataFrame({"size": 3 * groups}), rng.integers(2, size=20)[groups]
    assert found(X, y, np.full((100, 2), 0.5), groups) == set()
    assert found(X, y, np.full((100, 2), 0.5)) == {"size"}

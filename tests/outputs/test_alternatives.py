"""Every reading is held against the labels, and none is switched silently."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from benchmarks import scenarios
from mlflow_gof import GofError, GofWarning, check, gof_test
from tests.helpers import SWAPPED_PAIR

from ..helpers import assert_same_numbers

RNG = np.random.default_rng(0)
P = RNG.uniform(0.02, 0.98, 600)
X, Y = P[:, None], (RNG.random(600) < P).astype(int)
WORDS = np.array(["no", "yes"], dtype=object)
TOP, SURE = WORDS[(P > 0.5).astype(int)], np.maximum(P, 1 - P)
CLEAN = gof_test(X, Y, P)
QUICK = {"report": False, "n_folds": 2}


def test_a_weak_models_swapped_columns():
    p = expit(0.15 + 0.3 * RNG.normal(size=15_000))
    y, columns = RNG.binomial(1, p), pd.DataFrame({"prob1": p, "prob2": 1 - p})
    with pytest.raises(GofError, match=r"another order: 1, 0.*label_list"):
        gof_test(None, y, columns)
    assert gof_test(None, y, columns, [1, 0], **QUICK).delta_min == 0
    with pytest.warns(GofWarning, match="another order"):
        assert gof_test(None, y, columns, [0, 1], **QUICK).reject


@pytest.mark.parametrize(
    "output",
    [1 - P, pd.DataFrame({"0": P, "1": 1 - P}), pd.DataFrame({"label": P < 0.5, "score": SURE})],
    ids=["by convention", "by its columns' names", "by its labels"],
)
def test_a_backwards_model_that_states_its_order_fails(output):
    with pytest.warns(GofWarning, match="another order"):
        assert gof_test(X, Y, output, **QUICK).reject


def test_a_shift_in_the_rate_is_a_misfit_and_no_misreading():
    z = 0.5 * RNG.normal(size=3000)
    y = WORDS[RNG.binomial(1, expit(z + 1))]
    assert gof_test(None, y, expit(z - 1), **QUICK).reject


def test_a_lone_log_probability():
    assert_same_numbers(gof_test(X, Y, np.log(P), output="logprobs"), CLEAN)
    assert_same_numbers(gof_test(X, Y, pd.Series(np.log(P), name="logprob")), CLEAN)
    with pytest.warns(GofWarning, match="far better as log probabilities.*output='logprobs'"):
        gof_test(X, Y, np.log(P), output="logits", **QUICK)
    with pytest.raises(GofError, match=r"logs above 0.*output='logits'"):
        gof_test(X, Y, logit(P), output="logprobs")


def test_a_tables_score_of_a_label_in_a_column_of_any_name(store):
    table = pd.DataFrame({"x": P, "said": TOP, "sure": SURE, "y": WORDS[Y]})
    with pytest.raises(GofError, match=r"probability_columns=\['said', 'sure'\].*pos_label='yes'"):
        check(None, table, "y", predictions="sure")
    result = check(None, table, "y", probability_columns=["said", "sure"]).result
    assert result.statistic == pytest.approx(CLEAN.statistic, abs=SWAPPED_PAIR)


def test_a_copy_of_the_label_is_no_alternative_to_a_correct_model(store):
    p = RNG.uniform(0.6, 0.99, 600)
    y = WORDS[RNG.binomial(1, p)]
    with pytest.warns(GofWarning, match="gives the label away"):
        outcome = check(None, pd.DataFrame({"p": p, "y": y, "copy": y}), "y", predictions="p")
    assert outcome.verdict != "fail"


@pytest.mark.parametrize("name", [".pred_no", "prob_class_no", "score_no", "P(no)"])
def test_a_name_that_states_the_class(name):
    assert_same_numbers(gof_test(X, WORDS[Y], pd.Series(1 - P, name=name)), CLEAN)


@pytest.mark.parametrize(
    ("name", "p"), [("prob_class_0", 1 - P), ("pred_0", P), (".pred_0", 1 - P)]
)
def test_a_number_in_a_name_is_a_class_only_if_it_says_so(name, p):
    assert_same_numbers(gof_test(X, Y, pd.Series(p, name=name)), CLEAN)


def test_an_ordered_categorical_states_the_order_unless_the_model_sorted_it():
    three = scenarios.correct(3, 3)(600, np.random.default_rng(0))
    y = pd.Categorical.from_codes(three.y, ["low", "mid", "high"], ordered=True)
    expected = gof_test(three.X, three.y, three.proba)
    assert_same_numbers(gof_test(three.X, y, three.proba), expected)
    with pytest.warns(GofWarning, match="sorted order, as scikit-learn"):
        assert_same_numbers(gof_test(three.X, y, three.proba[:, [2, 0, 1]]), expected)


@pytest.mark.parametrize(
    "output",
    [pd.DataFrame({"label": TOP, "score": SURE}), pd.DataFrame({"yes": P, "no": 1 - P}), P],
)
def test_label_list_names_labels_that_are_numbered(output):
    result = gof_test(X, Y, output, label_list=["no", "yes"])
    assert_same_numbers(result, CLEAN)
    assert sorted(result.classes) == [0, 1]

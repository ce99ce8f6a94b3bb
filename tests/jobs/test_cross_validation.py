import json

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import model_selection as splitters
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBClassifier

from benchmarks import scenarios
from mlflow_gof import GofError, GofWarning, adapt, check, compare, gof_test, monitor, repair
from mlflow_gof.holdout.references import SMOOTHED, TRAINED
from tests.helpers import (
    COLUMNS,
    TRIALS,
    assert_same_numbers,
    cli,
    evaluate,
    log_function,
    log_model,
    most_false_alarms,
    table,
)

ROWS = table(600)
X, Y, FOLDS = ROWS[COLUMNS], ROWS["y"], np.arange(600) % 5
SPLITTER = splitters.PredefinedSplit(FOLDS)
QUICK = {"report": False}


def out_of_fold(model, X=X, y=Y, cv=SPLITTER):
    return splitters.cross_val_predict(model, X, y, cv=cv, method="predict_proba")


@pytest.mark.parametrize("model", [GaussianNB(), XGBClassifier(n_estimators=5, n_jobs=1)])
def test_an_estimator_gives_the_result_of_scikit_learns_own_scores(model):
    expected = gof_test(X, Y, out_of_fold(model), cv=FOLDS, **QUICK)
    words = np.array(["no", "yes"])[Y]
    assert_same_numbers(gof_test(X, words, model, cv=SPLITTER, **QUICK), expected)
    assert set(expected.references) == {SMOOTHED, TRAINED}
    assert (expected.exact_p_value, expected.cv.n_training_rows) == (None, 480)
    assert "judges the algorithm when it is trained on about 480 rows" in " ".join(
        str(expected).split()
    )


def test_every_way_in_tests_a_model_on_the_rows_that_it_was_fitted_to(store):
    expected = gof_test(X, Y, GaussianNB(), cv=5, **QUICK)
    with mlflow.start_run():
        mlflow.log_input(mlflow.data.from_pandas(ROWS), "training")
        settings = {"pip_requirements": [], "serialization_format": "cloudpickle"}
        uri = mlflow.sklearn.log_model(GaussianNB().fit(X, Y), "model", **settings).model_uri
    ROWS.to_csv("rows.csv", index=False)
    printed = cli(
        "evaluate", "--model", uri, "--data", "rows.csv", "--targets", "y", "--cv", 5, "--json"
    )
    found = [
        check(uri, ROWS, "y", cv=5, **QUICK).result.statistic,
        check(GaussianNB(), ROWS, "y", cv=5, **QUICK).result.statistic,
        evaluate(uri, ROWS, cv=5).metrics["gof_T"],
        json.loads(printed.stdout)["statistic"],
    ]
    assert found == pytest.approx([expected.statistic] * 4, abs=1e-4)


def test_compare_chooses_among_settings_and_advises_without_training_data(store):
    rows = table(1500)
    outcome = compare([DecisionTreeClassifier(), LogisticRegression()], rows, "y", cv=5, **QUICK)
    assert outcome.best == "LogisticRegression()"
    assert "another algorithm would help" in outcome.results[0].advice
    assert "repair" not in outcome.results[0].advice


class Spy(ClassifierMixin, BaseEstimator):
    """It records the rows that it learns from, and those that it is asked about."""

    calls = []  # noqa: RUF012

    def fit(self, X, y):
        self.rows_ = X.index
        return self

    def predict_proba(self, X):
        self.calls.append((self.rows_, X.index, list(X)))
        return np.full((len(X), 2), 0.5)


@pytest.mark.parametrize("units", [["groups"], ["time"], ["groups", "time"]])
def test_no_copy_learns_from_a_tested_group_or_from_the_future(units):
    rng = np.random.default_rng(0)
    rows = X.assign(groups=rng.integers(200, size=600), time=rng.integers(60, size=600))
    Spy.calls.clear()
    result = gof_test(rows[[*COLUMNS, *units]], Y, Spy(), cv=4, **{k: k for k in units}, **QUICK)
    assert len(Spy.calls) == 4
    assert (result.n_rows, result.n_dropped) == (sum(len(call[1]) for call in Spy.calls), 0)
    for training, tested, columns in Spy.calls:
        past, new = rows.loc[training], rows.loc[tested]
        assert (columns, set(training) & set(tested)) == (COLUMNS, set())
        assert "groups" not in units or not set(past["groups"]) & set(new["groups"])
        assert "time" not in units or past["time"].max() < new["time"].min()


@pytest.mark.parametrize(
    ("scores", "options", "message"),
    [
        (GaussianNB(), {"cv": splitters.LeaveOneOut()}, "leave-one-out"),
        (GaussianNB(), {"cv": splitters.RepeatedKFold(n_repeats=2)}, "more than once"),
        (GaussianNB(), {"cv": splitters.KFold(), "time": True}, "come after it in time"),
        (GaussianNB(), {"cv": 1}, "at least 2"),
        (GaussianNB(), {"cv": 5, "training_data": (X, Y)}, "Leave training_data out"),
        (GaussianNB(), {"cv": 5, "sample_weights": 1 + FOLDS}, "unclear whether"),
        (LogisticRegression(C=-1), {"cv": 5}, "failed on a fold"),
        (np.full(600, 0.5), {"cv": 5}, "each row's fold"),
        (np.full(600, 0.5), {"cv": np.arange(600)}, "leave-one-out"),
        (np.full(600, 0.5), {"cv": FOLDS, "groups": np.arange(600) // 3}, "several folds"),
    ],
)
def test_what_cannot_be_cross_validated_is_refused_with_the_reason(scores, options, message):
    with pytest.raises(GofError, match=message):
        gof_test(X, Y, scores, **options)


def test_jobs_on_one_fitted_model_refuse_cv(store):
    uri = log_function(lambda rows: expit(rows["a"].to_numpy()))
    for job, more in ((monitor, {}), (repair, {}), (adapt, {"registered_model_name": "a"})):
        with pytest.raises(GofError, match="Leave cv out"):
            job(uri, ROWS, "y", cv=5, **more)
    with pytest.raises(GofError, match="this model holds none"):
        check(uri, ROWS, "y", cv=5)


def test_scores_without_their_folds_get_no_verdict_and_ask_for_cv():
    sample = scenarios.correct(20)(3000, np.random.default_rng(0))
    proba = out_of_fold(LogisticRegression(), sample.X, sample.y, splitters.KFold())
    with pytest.warns(GofWarning, match="name each row's fold in cv"):
        result = gof_test(sample.X, sample.y, proba, **QUICK)
    assert (result.verdict, result.delta_min, result.exact_p_value) == ("inconclusive", 0, None)


def test_leave_one_out_scores_of_a_few_cells_give_no_bound():
    rng = np.random.default_rng(0)
    cells = rng.integers(2, size=(200, 2))
    y = rng.random(200) < expit(cells @ [1.0, -0.5])
    proba = out_of_fold(LogisticRegression(), cells, y, splitters.LeaveOneOut())
    with pytest.warns(GofWarning, match="Leave-one-out"):
        assert gof_test(None, y, proba, **QUICK).delta_min == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning")
@pytest.mark.parametrize("cv", [np.arange(1000) % 5, None], ids=["folds", "no folds"])
def test_the_bound_of_out_of_fold_scores_holds(cv):
    too_high = 0
    for seed in range(TRIALS):
        sample = scenarios.correct(10)(1000, np.random.default_rng(seed))
        folds = splitters.PredefinedSplit(np.arange(1000) % 5)
        proba = out_of_fold(LogisticRegression(), sample.X, sample.y, folds)
        scored = scenarios.Sample(sample.X, sample.y, proba, sample.truth)
        bound = gof_test(sample.X, sample.y, proba, cv=cv, seed=seed, **QUICK).delta_min
        too_high += bound > scenarios.true_rho(lambda *_, scored=scored: scored)
    assert too_high <= most_false_alarms(TRIALS)


def test_no_references_means_none_at_all():
    proba = expit(2 * X["a"])
    assert gof_test(X, Y, proba, **QUICK).references.keys() == {SMOOTHED}
    training = table(600, seed=1)
    pair = training[COLUMNS], training["y"]
    assert gof_test(X, Y, proba, references=[], training_data=pair, **QUICK).references == {}


MEMORISERS = {
    "forest": RandomForestClassifier(30, min_samples_leaf=3, random_state=0),
    "tree": DecisionTreeClassifier(random_state=0),
    "booster": XGBClassifier(n_estimators=30, n_jobs=1),
}


@pytest.mark.parametrize("name", MEMORISERS)
def test_a_model_that_has_memorised_the_rows_wins_nothing(name, store):
    rows, other = table(1000), table(1000, seed=1)
    seen = log_model(mlflow.sklearn, MEMORISERS[name].fit(rows[COLUMNS], rows["y"]))
    honest = log_model(mlflow.sklearn, LogisticRegression().fit(other[COLUMNS], other["y"]))
    with pytest.warns(GofWarning, match="never saw|has seen these labels"):
        gate, ranked, repaired = (
            check(seen, rows, "y", rule="better", baseline=honest, **QUICK),
            compare([honest, seen], rows, "y", **QUICK),
            repair(seen, rows, "y", features=[]),
        )
    assert (gate.verdict, ranked.best, repaired.model_uri) == ("inconclusive", None, None)
    assert ranked.results[0].verdict != "fail"
    assert not check(seen, table(1000, seed=2), "y", **QUICK).result.violations


def test_a_model_that_is_timid_about_an_interaction_is_not_accused():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(3000, 4))
    product = features[:, 1] * features[:, 2]
    y = rng.random(3000) < expit(features[:, 0] + 2 * product)
    result = gof_test(features, y, expit(features[:, 0] + 0.5 * product), **QUICK)
    assert (result.verdict, result.violations) == ("fail", ())


def test_a_fail_that_needs_an_unnamed_reference_is_withheld_and_is_no_pass(store):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.normal(size=3000), "key": rng.permutation(3000)})

    def hidden(table):
        return 1.5 * np.sin(table["key"].to_numpy() ** 2.0)

    rows["y"] = (rng.random(3000) < expit(hidden(rows))).astype(int)
    blind = log_function(lambda table: np.full(len(table), 0.5))
    better = log_function(lambda table: expit(hidden(table)))
    with pytest.warns(GofWarning, match="name it in references"):
        assert (
            compare([blind, better], rows, "y", include="key", **QUICK).results[0].verdict
            == "inconclusive"
        )
    assert check(blind, rows, "y", references=[better], include="key", **QUICK).verdict == "fail"


CHANGES = {
    "rounded": lambda rows: rows.round(dict.fromkeys(COLUMNS, 2)),
    "an export's date": lambda rows: rows.assign(day=pd.Timestamp("2025-02-01")),
    "a flag": lambda rows: rows.assign(flag=1 - rows["flag"]),
    "a rescaled column": lambda rows: rows.assign(a=100 * rows["a"]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_an_overlap_is_found_although_a_column_differs(change):
    rows = table(2000).assign(day=pd.Timestamp("2025-03-01"), flag=np.arange(2000) % 2)
    labels, features = rows.pop("y"), rows
    training = CHANGES[change](features[300:])

    def test(y):
        holdout = features[:600], labels[:600], expit(features["a"][:600])
        return gof_test(*holdout, training_data=(training, y), **QUICK)

    with pytest.warns(GofWarning, match="300 of these rows"):
        test(labels[300:])
    if change != "rounded":  # the same customers with new labels are new rows
        assert not test(np.random.default_rng(0).permutation(labels[300:])).violations


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X.drop(columns="flag"), y), "lacks 'flag'"),
        (lambda X, y: (X.assign(flag=X["flag"].map({True: "y", False: "n"})), y), "another type"),
        (lambda X, y: (X, y.replace(2, 7)), "no label 2"),
    ],
)
def test_a_handicapped_learner_gives_no_advice_and_says_why(change, message):
    rows = table(1200, n_classes=3).assign(flag=np.arange(1200) % 3 == 0)
    y = rows.pop("y")
    with pytest.warns(GofWarning, match=f"no advice on algorithms.*{message}"):
        result = gof_test(
            rows[:400], y[:400], np.full((400, 3), 1 / 3), training_data=change(rows[400:], y[400:])
        )
    assert "second learner" not in result.advice


def test_a_references_probabilities_are_not_read_as_the_models_logits():
    logits, other = 2 * X["a"].to_numpy(), {"other": expit(X["a"] + 0.5 * X["b"])}
    expected = gof_test(X, Y, expit(logits), references=other, **QUICK)
    assert_same_numbers(
        gof_test(X, Y, logits, output="logits", references=other, **QUICK), expected
    )

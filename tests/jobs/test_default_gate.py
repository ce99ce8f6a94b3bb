"""What the default gate must stop, and what it must let through."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import EvaluationResult, infer_signature
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mlflow_gof import GofError, GofWarning, check, gof_test, thresholds

from ..helpers import evaluate, log_model

pytestmark = pytest.mark.usefixtures("store")
QUICK = {"report": False, "n_folds": 2}


def customers(n, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=["income", "age", "noise"])
    rows["plan"], rows["note"] = rng.choice(["basic", "pro"], n), rng.choice(["a", "b"], n)
    rows["p"] = expit(rows["income"] + 0.7 * rows["age"] + (rows["plan"] == "pro") - 0.5)
    return rows.assign(y=(rng.random(n) < rows["p"]) * 1)


def registered(model, columns):
    train = customers(20_000, seed=1)
    return log_model(
        mlflow.sklearn, model.fit(train[columns], train["y"]), registered_model_name="m"
    )


def pipeline():
    steps = (SimpleImputer(), ["income", "age", "noise"]), (OneHotEncoder(), ["plan"])
    return make_pipeline(make_column_transformer(*steps), LogisticRegression())


def test_calibration_alone_has_half_of_the_default_tolerance():
    rows = customers(30_000)
    odds = 1.3 * rows["p"] / (1 - rows["p"])
    shifted = rows.assign(p=odds / (1 + odds))
    result = gof_test(None, shifted["y"], shifted["p"], **QUICK)
    truth = result.odds_scale.misfit_of(1.3)
    assert 0.02 < result.calibration_alone.delta_min < truth < result.judged_at.delta == 0.04
    assert result.verdict == "fail"
    assert "test of calibration alone fails" in " ".join(str(result).split())
    loss, least = (-np.log(np.where(rows["y"], p, 1 - p)).mean() for p in (shifted["p"], rows["p"]))
    gains = result.gains
    assert gains.correction.mean / loss == pytest.approx(1 - least / loss, abs=0.002)
    assert "% of the log loss" in " ".join(str(result).split())

    # The user's own tolerance is the only one, and thresholds agree with both verdicts.
    evaluated = evaluate(None, shifted, "p", delta=0.04, features=[], **QUICK)
    assert evaluated.metrics["gof_verdict"] == 1
    with pytest.raises(mlflow.MlflowException, match="Calibration alone is beyond"):
        mlflow.validate_evaluation_results(thresholds(), evaluated)


@pytest.mark.parametrize("said", [0.055, 0.08, 0.12])
def test_overrating_a_rare_class_never_helps(said):
    rng = np.random.default_rng(0)
    chance = expit(rng.normal(size=30_000))

    def proba(rare):
        return np.c_[(1 - rare) * chance, (1 - rare) * (1 - chance), np.full(30_000, rare)]

    y = (rng.random((30_000, 1)) > proba(0.025).cumsum(axis=1)).sum(axis=1)
    result = gof_test(None, y, proba(said), **QUICK)
    assert (result.verdict, result.rare_classes[0].label) == ("fail", 2)


@pytest.mark.parametrize(
    ("change", "is_dead"),
    [
        ({"income": np.nan}, True),
        ({"income": 0.0}, True),
        ({"plan": "pro"}, True),
        ({"noise": 0.0}, False),  # which has next to no weight
        ({"note": "a"}, False),  # which the pipeline drops
    ],
    ids=str,
)
def test_a_dead_input_withholds_a_pass(change, is_dead, recwarn):
    uri = registered(pipeline(), ["income", "age", "noise", "plan", "note"])
    rows = customers(3000).drop(columns="p").assign(**change)
    kinds = [violation.kind for violation in check(uri, rows, "y", **QUICK).result.violations]
    assert kinds == ["dead input"] * is_dead
    assert not check(uri, rows, "y", exclude=list(change), **QUICK).result.violations


def test_trees_that_stay_calibrated_without_their_input_do_not_pass():
    uri = registered(HistGradientBoostingClassifier(max_depth=2, max_iter=50), ["income", "age"])
    with pytest.warns(GofWarning, match="takes 'income', which is empty or the same on every row"):
        outcome = check(uri, customers(3000).assign(income=0.0), "y", delta=0.1, **QUICK)
    assert outcome.verdict == "inconclusive"
    assert check(uri, customers(3000), "y", delta=0.1, **QUICK).verdict == "pass"


def test_a_range_of_scores_without_labels_withholds_a_pass():
    rows, options = customers(5000), {"predictions": "p", "drop_bad_labels": True, **QUICK}
    tables = (rows.assign(y=rows["y"].mask(rows[name] > 0.8)) for name in ("p", "noise"))
    with pytest.warns(GofWarning) as caught:
        declined, at_random = (check(None, table, "y", **options) for table in tables)
    assert (declined.verdict, at_random.verdict) == ("inconclusive", "pass")
    assert sum("next to no labels" in str(warning.message) for warning in caught) == 1


def test_a_model_that_is_no_better_than_the_base_rate_is_not_just_kept():
    rows = customers(3000)
    result = gof_test(rows[["noise"]], rows["y"], np.full(3000, 0.5), **QUICK)
    assert result.verdict == "pass"
    assert "Keep" not in result.advice
    assert "no better than the base rate" in " ".join(str(result).split()[:30])


def test_the_holder_is_the_baseline_under_fit_unless_it_cannot_score_the_rows(store):
    registered(pipeline(), ["income", "age", "noise", "plan"])
    registered(LogisticRegression(), ["age"])
    store.set_registered_model_alias("m", "champion", "1")
    rows = customers(3000)
    worse = check("models:/m/2", rows, "y", promote="champion", **QUICK)
    assert (worse.result.verdict, worse.verdict, worse.promoted) == ("pass", "fail", False)
    assert worse.baseline_uri == "models:/m/1"
    with pytest.warns(GofWarning, match="judged alone"):
        alone = check("models:/m/2", rows.drop(columns="income"), "y", promote="champion", **QUICK)
    assert (alone.promoted, alone.baseline_uri) == (True, None)


def test_a_pyfunc_that_answers_for_the_wrong_number_of_rows_is_not_promoted(store):
    train, rows = customers(4000, seed=1), customers(1000)[["plan", "y"]]
    model = make_pipeline(CountVectorizer(), LogisticRegression()).fit(train["plan"], train["y"])
    signature = infer_signature(train[["plan"]])
    log_model(mlflow.sklearn, model, signature=signature, registered_model_name="m")
    with pytest.raises(GofError, match="for 13 rows, its pyfunc returns 1"):
        check("models:/m/1", rows, "y", promote="champion", **QUICK)
    assert not store.get_registered_model("m").aliases


def test_a_check_on_rows_that_changed_late_in_the_table_is_no_retry(store):
    registered(pipeline(), ["income", "age", "noise", "plan"])
    rows, options = customers(12_000), {"tag": True, "promote": "champion", "delta": 0.02, **QUICK}
    assert check("models:/m/1", rows, "y", **options).promoted
    rows.loc[10_000:, "y"] = 1
    verdict = check("models:/m/1", rows, "y", time=False, **options).verdict
    assert store.get_model_version("m", "1").tags["gof.verdict"] == verdict != "pass"


def test_thresholds_on_metrics_alone_let_through_only_what_they_show_to_pass():
    def validate(limits, n_rows, **options):
        metrics = evaluate(None, customers(n_rows), "p", **options, **QUICK).metrics
        mlflow.validate_evaluation_results(limits, EvaluationResult(metrics, {}))

    validate(thresholds(), 5000)
    with pytest.raises(mlflow.MlflowException, match="verdict is: inconclusive"):
        validate(thresholds(), 5000, delta=0.005)
    with pytest.raises(mlflow.MlflowException, match="do not show the misfit to be within"):
        validate(thresholds(), 300, delta=0.3)


def test_rows_that_share_an_id_are_retested_as_groups():
    rng = np.random.default_rng(0)
    who, (nodes, shares) = rng.integers(1000, size=5000), np.polynomial.hermite_e.hermegauss(21)
    rows = pd.DataFrame({"income": rng.normal(size=1000)[who], "customer_id": who.astype(str)})
    rows["p"] = expit(rows[["income"]].to_numpy() + 1.5 * nodes) @ shares / shares.sum()
    rows["y"] = (rng.random(5000) < expit(rows["income"] + rng.normal(0, 1.5, 1000)[who])) * 1
    with pytest.warns(GofWarning, match="share their errors"):
        assert check(None, rows, "y", predictions="p", **QUICK).verdict != "fail"


def test_a_file_that_is_sorted_by_its_label_gives_the_result_of_the_shuffled_one():
    rows = customers(5000).assign(p=lambda rows: rows["p"] ** 0.6)
    shuffled, ordered = (
        gof_test(None, t["y"], t["p"], **QUICK) for t in (rows, rows.sort_values("y"))
    )
    assert shuffled.verdict == ordered.verdict == "fail"
    assert ordered.delta_min == pytest.approx(shuffled.delta_min, abs=0.005)

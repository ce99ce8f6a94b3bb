"""Weighted rows, against repeated rows, scikit-learn's weighted scores, and simulation."""

import json

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import brier_score_loss, log_loss, roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

from benchmarks import scenarios
from mlflow_gof import GofError, check, compare, gof_test, monitor, repair
from mlflow_gof.core.rank_sum import rank_averaged
from mlflow_gof.core.readouts import Fold
from mlflow_gof.holdout.totals import Totals
from mlflow_gof.stats.units import ROWS, Units
from mlflow_gof.stats.weights import Weights

from ..helpers import TRIALS, assert_same_numbers, cli, evaluate, log_function, most_false_alarms

SAMPLE = scenarios.missing_feature(400, np.random.default_rng(0))
COUNTS = np.random.default_rng(1).integers(1, 5, 400)


def thinned(model="correct", n=40_000, seed=0):
    rng = np.random.default_rng(seed)
    s, weights = scenarios.fewer_negatives(scenarios.rare_event(0.02, model)(n, rng), rng)
    return pd.DataFrame(s.X).add_prefix("x").assign(y=s.y, p=s.proba[:, 1], w=weights)


def test_a_weight_counts_as_that_many_rows_in_the_statistic():
    y, proba = SAMPLE.y, SAMPLE.proba
    scores = np.c_[SAMPLE.X[:, 3], -SAMPLE.X[:, 3]].round(1)
    weighted = Fold.from_rows(rank_averaged(scores, y, proba).weighted(Weights.of(COUNTS, y, 2)))
    rows = np.repeat(np.arange(400), COUNTS)
    # Copies of a row are one unit, as that row is.
    repeated = Fold.from_rows(rank_averaged(scores[rows], y[rows], proba[rows]), Units(rows))
    assert weighted.statistic == pytest.approx(repeated.statistic)
    assert weighted.variance / 400 == pytest.approx(repeated.variance / len(rows))
    reference = roc_auc_score(
        np.repeat([0, 1], [400, 800]),
        np.r_[scores[range(400), y], scores.ravel()],
        sample_weight=np.r_[COUNTS, (proba * COUNTS[:, None]).ravel()],
    )
    assert weighted.statistic == pytest.approx(reference)


@pytest.mark.parametrize("distinguisher", ["auto", "logistic"])
def test_equal_weights_scale_and_zeros_change_nothing(distinguisher):
    def run(weights, rows=slice(None)):
        s = scenarios.take(SAMPLE, rows)
        return gof_test(s.X, s.y, s.proba, sample_weights=weights, distinguisher=distinguisher)

    assert run(np.full(400, 7.0)).metrics == run(None).metrics
    assert_same_numbers(run(COUNTS * 1e6), run(COUNTS), 1e-4)
    assert run(np.arange(400) >= 50).metrics == run(None, slice(50, None)).metrics
    assert run(COUNTS).exact_p_value is None


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[-1, COUNTS[1:]], "negative, missing.*row 0"),
        (np.r_[COUNTS[1:], np.nan], "negative, missing.*row 399"),
        (np.zeros(400), "0 in every row"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(GofError, match=message):
        gof_test(SAMPLE.X, SAMPLE.y, SAMPLE.proba, sample_weights=weights)


def test_what_cannot_take_weights_is_refused_by_name(store):
    with pytest.raises(GofError, match="monitor cannot take sample_weights"):
        monitor(None, thinned(), "y", predictions="p", sample_weights="w", series="s")
    with pytest.raises(GofError, match="KNeighborsClassifier does not"):
        evaluate(None, thinned(), "p", sample_weights="w", distinguisher=KNeighborsClassifier())


@pytest.mark.slow
@pytest.mark.parametrize("design", [scenarios.fewer_negatives, scenarios.survey])
@pytest.mark.parametrize("grouped", [False, True])
def test_the_level(design, grouped):
    def rejects(seed):
        rng = np.random.default_rng(seed)
        s, weights = design(scenarios.correct(5, shift=-2)(1500, rng), rng)
        rows = np.repeat(np.arange(len(weights)), 1 + grouped)
        s, options = scenarios.take(s, rows), {"groups": rows if grouped else None, "n_folds": 3}
        options |= {"sample_weights": weights[rows], "report": False}
        return gof_test(s.X, s.y, s.proba, **options).reject

    assert sum(map(rejects, range(TRIALS))) <= most_false_alarms(TRIALS)


def test_effective_rows():
    y, proba = SAMPLE.y, np.full((400, 2), 0.5)
    weights = Weights(COUNTS / COUNTS.mean(), np.ones(2), COUNTS / COUNTS.mean())
    kish = COUNTS.sum() ** 2 / (COUNTS @ COUNTS)
    assert Totals.of(y, proba, ROWS, False, weights).independent_rows == pytest.approx(kish)


def test_verdicts_and_findings_on_fewer_negatives(store):
    options = {"predictions": "p", "sample_weights": "w"}
    right, wrong = (check(None, thinned(m), "y", **options) for m in ("correct", "odds doubled"))
    assert (right.verdict, wrong.verdict) == ("pass", "fail")
    assert right.delta == pytest.approx(0.0074, abs=0.0006)
    assert "'w'" not in right.result.reading
    overall = next(finding for finding in wrong.result.findings if finding.kind == "class")
    assert (overall.predicted, overall.observed) == pytest.approx((0.038, 0.02), abs=0.004)
    thinned().to_csv("rows.csv", index=False)
    flags = ["--data", "rows.csv", "--targets", "y", "--predictions", "p", "--json", "--no-report"]
    assert json.loads(cli("check", *flags, "--sample-weights", "w").stdout)["verdict"] == "pass"


def test_compare_and_repair_on_fewer_negatives(store):
    data = thinned()
    # Right for the rows that were kept, and wrong for the population.
    data["as_kept"] = expit(np.log(20 * data["p"] / (1 - data["p"])))
    columns = {"prediction_columns": ["as_kept", "p"], "report": False}
    outcome = compare(None, data, "y", sample_weights="w", **columns)
    assert outcome.best == "p"
    scores = [
        f(data["y"], data["p"], sample_weight=data["w"]) for f in (log_loss, brier_score_loss)
    ]
    assert list(outcome.table.loc[1, ["log_loss", "brier"]]) == pytest.approx(scores)

    uri = log_function(lambda X: expit(X["x0"] + 0.6 * X["x1"] - 3))
    fixed = repair(uri, data.drop(columns=["p", "as_kept"]), "y", sample_weights="w")
    chances = mlflow.pyfunc.load_model(fixed.model_uri).predict(data)["1"]
    assert np.average(chances, weights=data["w"]) == pytest.approx(0.02, abs=0.003)

"""Every job obeys the same violations, and reports the retest that its conclusion rests on."""

import json

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from mlflow_gof import adapt, check, compare, gof_test, repair

from ..helpers import COLUMNS, log_function, log_model, scaled, table

pytestmark = [
    pytest.mark.usefixtures("store"),
    pytest.mark.filterwarnings("ignore::mlflow_gof.GofWarning"),
]
QUICK = {"n_folds": 2, "report": False}


def contests(factor, n_contests=700):
    """Three forecasts of each contest, which share its outcome."""
    rng = np.random.default_rng(0)
    z = 5 * rng.normal(size=n_contests)
    once = pd.DataFrame({"contest": [f"c{k}" for k in range(n_contests)], "z": z})
    rows = pd.concat([once.assign(y=1 * (rng.random(n_contests) < expit(z)))] * 3)
    return rows.assign(p=expit(factor * rows.pop("z") + rng.normal(0, 0.05, len(rows))))


def test_a_fail_on_dependent_rows_has_the_figures_of_the_call_with_groups():
    found, grouped = (
        check(None, contests(0.3), "y", predictions="p", groups=groups, n_folds=2)
        for groups in (None, "contest")
    )
    assert found.verdict == grouped.verdict == "fail"
    assert found.result.metrics == pytest.approx(grouped.result.metrics)
    assert (found.result.findings, found.result.advice) == (
        grouped.result.findings,
        grouped.result.advice,
    )
    assert "come from a retest with dependent rows kept together" in found.reason
    assert "come from a retest" in found.result._repr_html_()
    stored = json.loads(json.dumps(found.result.to_dict(), allow_nan=False))
    assert [violation["kind"] for violation in stored["retested_for"]] == ["dependent rows"]


@pytest.mark.parametrize(("factor", "verdict"), [(1, "inconclusive"), (4, "fail")])
def test_a_suspected_leak_is_in_no_finding_and_no_bound_of_a_fail(factor, verdict):
    rows = table(2000)[["y"]].assign(p=scaled(factor)(table(2000)))
    leaky = rows.assign(later=rows["y"] + np.random.default_rng(1).normal(0, 0.33, len(rows)))
    found, clean = (check(None, t, "y", predictions="p", n_folds=2).result for t in (leaky, rows))
    assert found.verdict == verdict
    for name in ("error_min", "exact_p_value", "gains", "findings"):
        assert getattr(found, name) == getattr(clean, name)
    # A gate on the readouts alone must still stop a model whose fail is withheld.
    assert (found.reject, found.delta_min == clean.delta_min) == (True, verdict == "fail")
    assert "without the suspect columns" in " ".join(str(found).split())


def test_the_row_numbers_of_sorted_folds_do_not_raise_the_bound():
    rng = np.random.default_rng(0)
    z = 2 * rng.normal(size=(2000, 3))
    truth, stated = softmax(z, axis=1), softmax(1.5 * z, axis=1)
    labels = (rng.random((2000, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    order = np.lexsort((labels, np.arange(2000) % 5))
    result = gof_test(pd.DataFrame({"row": range(2000)}), labels[order], stated[order], n_folds=2)
    assert result.error_min <= np.abs(stated - truth).sum(axis=1).mean() / 2
    assert "row" not in result.misfit_features


def test_an_identifier_is_never_advised():
    rng = np.random.default_rng(0)
    number = rng.permutation(3000)
    y = rng.random(3000) < expit(np.where(number < 1500, 1, -1))
    rows = pd.DataFrame({"ticket": number, "y": y * 1, "p": 0.5})
    result = check(None, rows, "y", predictions="p", include="ticket", n_folds=2).result
    assert (result.verdict, result.misfit_features) == ("fail", ["ticket"])
    assert ("identifier" in result.advice, "etrain" in result.advice) == (True, False)


def test_a_win_on_dependent_rows_has_the_margin_of_the_call_with_groups():
    rows = contests(0.2).assign(q=contests(1)["p"].to_numpy())
    found, grouped = (
        compare(None, rows, "y", prediction_columns=["p", "q"], groups=groups, **QUICK)
        for groups in (None, "contest")
    )
    assert found.best == "q"
    margins = (ranking.table["brier_gap_margin"].tolist() for ranking in (found, grouped))
    assert next(margins) == pytest.approx(next(margins), nan_ok=True)
    assert "paired scores come from a retest" in " ".join(str(found).split())


def test_nothing_is_learned_from_training_rows():
    rows = table(600)
    model = DecisionTreeClassifier(min_samples_leaf=5).fit(rows[COLUMNS], rows["y"])
    with mlflow.start_run():
        mlflow.log_input(mlflow.data.from_pandas(rows, targets="y"), context="training")
        uri = mlflow.sklearn.log_model(
            model, "model", pip_requirements=[], serialization_format="cloudpickle"
        ).model_uri
    for outcome in (
        repair(uri, rows, "y", **QUICK),
        adapt(uri, rows, "y", registered_model_name="a"),
    ):
        assert (outcome.model_uri, "training set" in outcome.reason) == (None, True)


def test_copies_count_once_in_a_correction():
    uri, copies = log_function(scaled(1)), pd.concat([table(200)] * 6, ignore_index=True)
    repaired = repair(uri, copies, "y", **QUICK)
    assert (repaired.model_uri, "duplicates" in repaired.reason) == (None, True)
    adapted = adapt(uri, copies, "y", registered_model_name="a")
    assert adapted.reason.startswith("Learned from 200 of the batch's 1,200 rows.")


def test_a_repair_does_not_learn_a_suspected_leak():
    rows, train = table(1000), table(2000, seed=1)
    uri = log_model(mlflow.sklearn, LogisticRegression().fit(train[COLUMNS], train["y"]))
    rows["later"] = rows["y"] + np.random.default_rng(1).normal(0, 0.33, len(rows))
    assert repair(uri, rows, "y", **QUICK).model_uri is None
    outcome = repair(uri, rows, "y", model_inputs_only=False, **QUICK)
    assert (outcome.model_uri, "'later' may be recorded after" in outcome.reason) == (None, True)

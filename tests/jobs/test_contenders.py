"""Which models a comparison keeps, and what it says that they are."""

from datetime import datetime, timezone

import mlflow
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mlflow_gof import GofWarning, check, compare

from ..helpers import COLUMNS, log_function, log_model, scaled, table
from .two_models import flat, losses, noisy, right, two_models

pytestmark = pytest.mark.usefixtures("store")

ROWS = two_models(right, noisy(0.3)).assign(twin=lambda X: X["new"], poor=lambda X: expit(X["d"]))


def compared(rows, columns, **options):
    return compare(
        None, rows[["y", *COLUMNS, *columns]], "y", prediction_columns=columns, **options
    )


def test_a_model_is_ruled_out_at_alpha_over_the_number_of_others():
    p_value = stats.ttest_rel(*losses(ROWS), alternative="less").pvalue
    columns = ["poor", "old", "new", "twin"]
    kept, dropped = (compared(ROWS, columns, alpha=p_value * k, report=False) for k in (2, 4.5))
    assert (kept.best, kept.contenders) == (None, ["new", "twin", "old"])
    assert list(kept.table["is_contender"]) == [False, True, True, True]
    assert (dropped.best, dropped.contenders) == (None, ["new", "twin"])
    assert "rule out 2 of the 4 models" in flat(dropped)
    assert "significantly better: `old` and `poor`" in flat(dropped)


def test_a_best_model_is_the_only_contender():
    outcome = compared(ROWS, ["poor", "new"], report=False)
    assert (outcome.best, outcome.contenders) == ("new", ["new"])


def test_a_lead_that_copies_of_rows_explain_rules_out_nothing():
    rows = pd.concat([two_models(right, noisy(0.3), 150)] * 60, ignore_index=True)
    assert stats.ttest_rel(*losses(rows)).pvalue < 0.01
    assert stats.ttest_rel(*losses(rows[:150])).pvalue > 0.1
    with pytest.warns(GofWarning):
        outcome = compared(rows, ["new", "old"], features=COLUMNS, report=False)
    assert outcome.violations
    assert (outcome.best, sorted(outcome.contenders)) == (None, ["new", "old"])
    assert outcome.side_by_side.cause is None


def test_each_row_says_what_the_model_is_and_a_broken_one_is_no_contender():
    training, rows = table(seed=1), table()
    models = [make_pipeline(StandardScaler(), LogisticRegression()), GaussianNB()]
    days = [datetime.now(timezone.utc).date().isoformat()]
    for model in models:
        model.fit(training[COLUMNS], training["y"])
        log_model(mlflow.sklearn, model, registered_model_name="m")
    days.append(datetime.now(timezone.utc).date().isoformat())
    outcome = compare(["models:/m/1", "models:/m/9", "models:/m/2"], rows, "y")
    tested = outcome.table.drop(index=1)
    assert list(tested["algorithm"]) == ["LogisticRegression", "GaussianNB"]
    assert set(tested["date"]) <= set(days)
    aucs = [roc_auc_score(rows["y"], m.predict_proba(rows[COLUMNS])[:, 1]) for m in models]
    assert list(tested["roc_auc"]) == pytest.approx(aucs)
    assert not outcome.table["is_contender"][1]
    assert "models:/m/9" not in outcome.contenders
    for shown in (str(outcome), outcome._repr_html_()):
        assert ("GaussianNB" in shown, "Ruled out" in shown) == (True, False)


def test_an_alias_on_a_beaten_version_gets_a_next_step(store):
    for factor in (3, 1):
        log_function(scaled(factor), registered_model_name="m")
    rows = table(2000)
    store.set_registered_model_alias("m", "champion", "2")
    assert "holds the alias" not in flat(compare("m", rows, "y", report=False))
    store.set_registered_model_alias("m", "champion", "1")
    text = flat(compare("m", rows, "y", report=False))
    assert 'pass `models:/m/2` to `check`, with rule="better" and promote="champion"' in text
    assert check("models:/m/2", rows, "y", rule="better", promote="champion").promoted

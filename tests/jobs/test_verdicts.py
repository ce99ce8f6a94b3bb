"""Tables that invite a wrong pass, or a wrong fail."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks import scenarios
from benchmarks.jobs import first_alarm, verdict
from mlflow_gof import GofError, GofWarning, check, compare, gof_test, monitor, thresholds
from mlflow_gof.tracking import series

from ..helpers import evaluate, monitor_as_in_0_5, scaled, scored_table, table

pytestmark = pytest.mark.usefixtures("store")
QUICK = {"predictions": "p", "report": False}


def among_common(model, n_rows=20_000, seed=0):
    return scenarios.rare_among_common(model)(n_rows, np.random.default_rng(seed))


@pytest.mark.parametrize("model", ["correct", "a few zeros", "never", "odds halved", "constant"])
def test_a_rare_class_is_held_to_its_own_scale(model):
    expected = "pass" if model in ("correct", "a few zeros") else "fail"
    assert verdict(among_common(model)) == expected


@pytest.mark.slow
def test_every_gate_names_a_class_that_is_called_impossible():
    sample = among_common("never")
    rows, count = scored_table(sample), (sample.y == 2).sum()
    outcome = check(None, rows, "y", **QUICK)
    assert "rare class `2`" in outcome.reason
    assert f"On {count} rows the model gave the true label a probability of 0" in outcome.reason
    with pytest.raises(mlflow.MlflowException, match="A rare class is beyond"):
        mlflow.validate_evaluation_results(thresholds(), evaluate(None, rows, "p"))
    status = monitor_as_in_0_5(None, rows, "y", series="s", **QUICK)
    assert (status.alarm, "The error is in `2`" in status.reason) == (True, True)
    assert first_alarm(among_common("correct", 4000, seed) for seed in range(4)) == np.inf


@pytest.mark.filterwarnings("ignore:.*were left out")
@pytest.mark.parametrize("rule", ["fit", "better"])
def test_a_candidate_that_skips_rows_fails(rule):
    rows = table(12_000).astype({"y": float})
    rows.loc[:9, "y"] = np.nan

    def skipping(X):
        return np.where(X["d"] > -0.5, np.nan, scaled(1)(X))

    options = {"drop_bad_labels": True, "report": False}
    outcome = check(skipping, rows, "y", baseline=scaled(0.3), rule=rule, **options)
    skipped = (rows["d"][10:] > -0.5).sum()
    assert outcome.verdict == "fail"
    assert f"no prediction for {skipped:,} labelled rows, against 0" in outcome.reason
    alone = check(skipping, rows, "y", **options).reason
    assert f"10 rows with a missing or unknown label and {skipped:,} rows with no pred" in alone
    assert check(scaled(1), rows, "y", baseline=skipping, **options).verdict != "fail"
    assert "lack a label or some" in " ".join(
        str(compare([skipping, scaled(1)], rows, "y", **options)).split()
    )


@pytest.mark.filterwarnings("ignore:With delta=")
@pytest.mark.parametrize("delta", [None, 0.02])
def test_thresholds_stop_a_failed_segment(delta):
    rows = table(20_000).assign(small=lambda t: t["d"] > 2.1)
    rows["p"] = np.where(rows["small"], 0.1, scaled(1)(rows))
    mlflow.validate_evaluation_results(thresholds(delta), evaluate(None, rows, "p"))
    result = evaluate(None, rows, "p", segments=["small"])
    with pytest.raises(mlflow.MlflowException, match="gof_n_failed_segments is 1"):
        mlflow.validate_evaluation_results(thresholds(delta), result)


def test_a_series_knows_what_it_watches():
    rows = table(200).assign(p=0.5, q=0.4, z=lambda t: t["y"].to_numpy()[::-1])
    monitor(None, rows, "y", series="s", **QUICK)
    for target, column in (("z", "p"), ("y", "q")):
        with pytest.raises(GofError, match=r"This series watches.*a-new-name"):
            monitor(None, rows, target, series="s", predictions=column)


def test_a_series_goes_on_after_its_child_runs_are_deleted(store, monkeypatch):
    monkeypatch.setattr(series, "LEDGER_BATCHES", 2)

    def add(seed):
        return monitor(scaled(1), table(100, seed=seed), "y", series="s", report=False)

    parent = [add(seed) for seed in range(3)][-1].run_id
    experiment = store.get_run(parent).info.experiment_id
    for run in store.search_runs([experiment], f"tags.mlflow.parentRunId = '{parent}'"):
        store.delete_run(run.info.run_id)
    assert [add(seed).n_batches for seed in (2, 3, 4)] == [3, 4, 5]


@pytest.mark.parametrize("argument", ["extra_metrics", "custom_artifacts"])
def test_arguments_that_only_the_default_evaluator_uses_get_a_warning(argument):
    metric = mlflow.models.make_metric(eval_fn=lambda *_: 1, greater_is_better=True, name="one")
    given = {argument: [metric if argument == "extra_metrics" else lambda *_: {}]}
    with pytest.warns(GofWarning, match=f"does not compute {argument}"):
        mlflow.models.evaluate(
            data=table(100).assign(p=0.5),
            targets="y",
            predictions="p",
            model_type="classifier",
            evaluators=["gof"],
            **given,
        )


@pytest.mark.parametrize(("is_late", "shift"), [(True, 0), (False, 0), (False, 0.5)])
def test_labels_that_are_missing_because_events_come_sooner(is_late, shift):
    rng = np.random.default_rng(0)
    x, age = rng.normal(size=8000), rng.integers(90, size=8000)
    y = rng.random(8000) < expit(x - 2 + shift)
    is_known = (age >= 45) | (is_late & y & (age > 5))
    with pytest.warns(GofWarning):
        result = gof_test(
            pd.DataFrame({"x": x}),
            np.where(is_known, y, np.nan),
            expit(x - 2),
            drop_bad_labels=True,
        )
    assert any("old enough" in warning for warning in result.warnings) == is_late

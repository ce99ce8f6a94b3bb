"""The verdict shows in a run's metric, tag, name and description, and the user's words stay."""

import mlflow
import pytest
from mlflow.utils.name_utils import _generate_random_name

from mlflow_gof import check, compare, monitor
from mlflow_gof.mlflow_internals import is_generated_name

from ..helpers import evaluate, scaled, table

NOTE = "mlflow.note.content"


def scored(n_rows=300, seed=0):
    data = table(n_rows, seed=seed)
    return data.assign(right=scaled(1)(data), wrong=scaled(8)(data), worse=scaled(-3)(data))


def only(column, **options):
    return scored(**options)[["a", "b", "y", column]]


def add(seed):
    return monitor(
        None, only("right", seed=seed), "y", predictions="right", series="s", report=False
    )


def test_generated_names_are_told_from_a_users():
    assert all(is_generated_name(_generate_random_name()) for _ in range(300))
    assert not any(map(is_generated_name, ["churn-model-3", "calm-owl-2025", "calm-owl-007"]))


def test_a_check_records_its_verdict_and_not_that_of_its_fit_test(store):
    options = {"predictions": "wrong", "baseline": "worse", "rule": "better", "report": False}
    outcome = check(None, scored(), "y", exclude=["right"], **options)
    assert (outcome.verdict, outcome.result.verdict) == ("pass", "fail")
    run = store.get_run(outcome.run_id)
    assert (run.data.metrics["gof_verdict"], run.data.tags["gof.verdict"]) == (1, "pass")
    assert run.info.run_name == "pass: gof check wrong, rule better, baseline worse"


def test_a_comparison_records_each_models_verdict_and_delta(store):
    options = {"prediction_columns": ["right", "wrong"], "odds_factor": 1.5, "report": False}
    outcome = compare(None, scored().drop(columns="worse"), "y", **options)
    assert "delta" not in store.get_run(outcome.run_id).data.params
    for (_, row), result in zip(outcome.table.iterrows(), outcome.results, strict=True):
        run = store.get_run(row["run_id"])
        assert run.info.run_name == f"{result.verdict}: {row['model']}"
        assert run.data.tags["gof.verdict"] == result.verdict
        assert float(run.data.params["delta"]) == result.tolerance.delta > 0


def test_only_an_evaluation_with_the_same_prefix_replaces_another(store):
    with mlflow.start_run() as active:
        evaluate(None, only("right"), "right", metric_prefix="a_")
        evaluate(None, only("wrong"), "wrong", metric_prefix="a_")
        evaluate(None, only("right"), "right", metric_prefix="b_")
    run = store.get_run(active.info.run_id)
    assert run.info.run_name == "fail: gof evaluate wrong, prefix a_"
    assert run.data.tags[NOTE].startswith("Fail.")
    assert [run.data.tags[f"{p}_gof.verdict"] for p in "ab"] == ["fail", "inconclusive"]
    assert [run.data.metrics[f"{p}_gof_verdict"] for p in "ab"] == [-1, 0]


def test_the_evaluator_keeps_the_users_name_and_description(store):
    with mlflow.start_run(run_name="churn-model-3", description="Mine.") as active:
        evaluate(None, only("wrong"), "wrong")
    run = store.get_run(active.info.run_id)
    assert (run.info.run_name, run.data.tags[NOTE]) == ("churn-model-3", "Mine.")
    assert run.data.tags["gof.verdict"] == "fail"


@pytest.mark.parametrize("has_hash", [True, False])  # earlier releases stored none
def test_a_series_is_described_anew_until_the_user_edits_it(store, has_hash):
    def forget():
        if not has_hash:
            store.delete_tag(run_id, "gof.description_hash")

    run_id = add(0).run_id
    forget()
    add(1)
    described = store.get_run(run_id).data.tags[NOTE]
    assert described.startswith("No alarm after 2")
    forget()
    store.set_tag(run_id, NOTE, f"{described} Ask Risk first.")
    store.update_run(run_id, name="Churn, live")
    add(2)
    run = store.get_run(run_id)
    assert (run.info.run_name, run.data.tags[NOTE]) == (
        "Churn, live",
        f"{described} Ask Risk first.",
    )

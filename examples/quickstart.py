"""Test a model through MLflow, compare two versions, and run a small retraining loop.

The customers are simulated, a week at a time. From week 4 on, a high price drives them off.
"""

import logging
import warnings

import mlflow
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from mlflow_gof import adapt, check, compare, monitor

STORE, CHAMPION = "sqlite:///mlflow.db", "models:/churn@champion"
FEATURES = ["tenure", "calls", "price"]
METRICS = {
    "gof_T": "the distinguisher's AUC; 0.5 is chance",
    "gof_variance": "the paper's estimate of T's variance, times the number of rows",
    "gof_standard_error": "of T; it also allows for the folds' shared training rows",
    "gof_p_value": "tests that the probabilities are true, from T",
    "gof_exact_p_value": "tests the same, and is valid for any number of rows",
    "gof_delta_min": "a 95% lower bound on the misfit: the best possible AUC, less 0.5",
    "gof_error_min": "a 95% lower bound on the mean error of the probabilities",
}


def customers(week: int) -> pd.DataFrame:
    rng = np.random.default_rng(week)
    rows = pd.DataFrame(rng.standard_normal((5000, 3)), columns=FEATURES)
    rows["date"] = pd.Timestamp("2026-01-05") + pd.to_timedelta(7 * week + rows.index % 7, "D")
    logits = 0.6 * rows["calls"] - rows["tenure"] - 0.5 + (week >= 4) * 0.9 * rows["price"]
    return rows.assign(left=(rng.logistic(size=len(rows)) < logits).astype(int))


def train(rows: pd.DataFrame) -> str:
    with mlflow.start_run(run_name="training"):
        logged = mlflow.sklearn.log_model(
            LogisticRegression().fit(rows[FEATURES], rows["left"]),
            "model",
            registered_model_name="churn",
            serialization_format="cloudpickle",
            pip_requirements=["scikit-learn"],  # saves MLflow the time to work them out
        )
    return f"models:/churn/{logged.registered_model_version}"


def test_one_model(model: str, unseen: pd.DataFrame) -> None:
    result = mlflow.models.evaluate(
        model, unseen, targets="left", model_type="classifier", evaluators=["gof"]
    )
    for name, meaning in METRICS.items():
        print(f"{name:<20}{result.metrics[name]:>10.3g}  {meaning}")
    details = result.artifacts["gof_result"].content
    print(f"Verdict: {details['verdict']}, at a tolerance of {details['verdict_delta']:g}.")
    print(details["advice"])
    print(f"The ROC curve is at {result.artifacts['gof_roc_curve_plot'].uri}")


def run_the_loop() -> None:
    for week in range(1, 7):
        batch = customers(week)
        status = monitor(CHAMPION, batch, targets="left")
        print(f"Week {week}: {'ALARM' if status.alarm else 'no alarm'}")
        if status.alarm:
            candidate, batch = train(batch[:2500]), batch[2500:]
            outcome = check(candidate, batch, targets="left", rule="better", promote="champion")
            print(f"  {'Promoted' if outcome.promoted else 'The champion stays'}. {outcome.reason}")
        adapted = adapt(CHAMPION, batch, "left", registered_model_name="adapted", promote="serving")
    print(f"The model to serve is {adapted.model_uri}. {adapted.reason}")


def main() -> None:
    logging.getLogger("mlflow").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="mlflow")
    mlflow.set_tracking_uri(STORE)
    mlflow.set_experiment("gof-quickstart")
    first, recent = train(customers(0)), customers(9)
    mlflow.MlflowClient().set_registered_model_alias("churn", "champion", first.split("/")[-1])

    print("1. A model from week 0, tested on week 9\n")
    test_one_model(first, recent)
    print("\n2. That model beside one from week 8\n")
    print(compare([first, train(customers(8))], recent, targets="left"))
    print("\n3. The loop that would have caught it: monitor, retrain on an alarm, adapt\n")
    run_the_loop()
    print(f"\nTo see the runs and their reports:  mlflow ui --backend-store-uri {STORE}")


if __name__ == "__main__":
    main()

"""A retraining loop in small: watch the champion, retrain on an alarm, promote what is better.

The customers are simulated, a week at a time. From week 4 on, a high price drives them off.
"""

import logging
import warnings

import mlflow
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from mlflow_gof import check, monitor

STORE, CHAMPION = "sqlite:///mlflow.db", "models:/churn@champion"
FEATURES = ["tenure", "calls", "price"]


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


def main() -> None:
    logging.getLogger("mlflow").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="mlflow")
    mlflow.set_tracking_uri(STORE)
    mlflow.set_experiment("gof-quickstart")
    first = train(customers(0))
    mlflow.MlflowClient().set_registered_model_alias("churn", "champion", first.split("/")[-1])

    for week in range(1, 7):
        batch = customers(week)
        status = monitor(CHAMPION, batch, targets="left")
        print(f"Week {week}: {'ALARM' if status.alarm else 'no alarm'}")
        if status.alarm:
            candidate, unseen = train(batch[:2500]), batch[2500:]
            outcome = check(candidate, unseen, targets="left", rule="better", promote="champion")
            print(f"  {'Promoted' if outcome.promoted else 'The champion stays'}. {outcome.reason}")

    print("\nThe first model on the last week, through MLflow's evaluate:")
    evaluated = mlflow.models.evaluate(
        first, batch, targets="left", model_type="classifier", evaluators=["gof"]
    )
    print(f"  Off by at least {100 * evaluated.metrics['gof_error_min']:.0f} points a row.")
    print(f"  {evaluated.artifacts['gof_result'].content['advice']}")
    print(f"\nTo see the runs and their reports:  mlflow ui --backend-store-uri {STORE}")


if __name__ == "__main__":
    main()

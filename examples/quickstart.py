"""Three models that read handwritten digits about equally well. Are their probabilities true?"""

import logging
import os
import warnings

os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")

import mlflow
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

STORE = "sqlite:///mlflow.db"
MODELS = {
    "logistic": LogisticRegression(C=0.1, max_iter=2000),
    "timid logistic": LogisticRegression(C=0.001, max_iter=2000),
    "random forest": RandomForestClassifier(random_state=0),
}


def reading(metrics: dict[str, float]) -> str:
    if not metrics["gof_reject"]:
        return "no misfit found (which is not proof of fit)"
    return "probabilities are " + ("far off" if metrics["gof_delta_min"] > 0.05 else "a little off")


def main() -> None:
    logging.getLogger("mlflow").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="mlflow")
    mlflow.set_tracking_uri(STORE)
    mlflow.set_experiment("gof-quickstart")
    digits = load_digits(as_frame=True).frame
    train, holdout = train_test_split(digits, test_size=0.5, random_state=0)

    print(f"{'model':<16}{'accuracy':>9}{'delta_min':>11}{'p-value':>9}  reading")
    for name, model in MODELS.items():
        model.fit(train.drop(columns="target"), train["target"])
        with mlflow.start_run(run_name=name):
            logged = mlflow.sklearn.log_model(
                model,
                "model",
                serialization_format="cloudpickle",
                pip_requirements=["scikit-learn"],  # saves MLflow the time to work them out
            )
            metrics = mlflow.models.evaluate(
                logged.model_uri,
                holdout,
                targets="target",
                model_type="classifier",
                evaluators=["gof"],
            ).metrics
        accuracy = model.score(holdout.drop(columns="target"), holdout["target"])
        print(
            f"{name:<16}{accuracy:>9.3f}{metrics['gof_delta_min']:>11.3f}"
            f"{metrics['gof_p_value']:>9.3f}  {reading(metrics)}"
        )

    print("\ndelta_min is a lower bound on the misfit, from 0 (none found) to 0.5.")
    print(f"To see the runs and their plots:  mlflow ui --backend-store-uri {STORE}")


if __name__ == "__main__":
    main()

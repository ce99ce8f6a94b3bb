"""The paper's MNIST and Fashion-MNIST table, through mlflow.models.evaluate."""

from collections.abc import Iterator
from typing import Any

import mlflow

from benchmarks.datasets import IDX_HELP, fitted_image_models, images
from benchmarks.harness import arguments, log_sklearn, scratch_store, table

# Accuracy and radius in Chen and Lei's table 2, for logistic regression, forest and XGBoost.
PUBLISHED = {
    "MNIST": [(0.84, 0.15), (0.95, 0.12), (0.95, 0.014)],
    "Fashion-MNIST": [(0.73, 0.16), (0.86, 0.070), (0.87, 0.021)],
}


def rows(parsed: Any) -> Iterator[list[Any]]:
    for data, folder in (("MNIST", parsed.mnist), ("Fashion-MNIST", parsed.fashion)):
        train, (X, y) = images(data, folder, parsed.quick)
        models = fitted_image_models(*train)
        for (name, model), (accuracy, radius) in zip(models.items(), PUBLISHED[data], strict=True):
            metrics = mlflow.models.evaluate(
                log_sklearn(model),
                X,
                targets=y,
                model_type="classifier",
                evaluators=["gof"],
                evaluator_config={"gof": {"distinguisher": parsed.distinguisher}},
            ).metrics
            bounds = [metrics["gof_delta_min"], metrics["gof_cross_delta_min"]]
            yield [data, name, f"{model.score(X, y):.2f}", f"{accuracy}", *bounds, f"{radius}"]


if __name__ == "__main__":
    parsed = arguments(
        __doc__,
        mnist={"help": IDX_HELP.format("MNIST")},
        fashion={"help": IDX_HELP.format("Fashion-MNIST")},
        distinguisher={"default": "auto", "help": "xgboost is the paper's, and far slower"},
    )
    header = ["data", "model", "accuracy", "paper's", "delta_min", "cross-fit delta_min", "paper's"]
    with scratch_store():
        table(f"Distinguisher: {parsed.distinguisher}", header, rows(parsed))

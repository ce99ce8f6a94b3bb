"""The MLflow plugin. MLflow imports this for every evaluation, so it loads nothing heavy."""

from __future__ import annotations

from typing import Any

from mlflow.models import EvaluationResult
from mlflow.models.evaluation import ModelEvaluator

from ..mlflow_internals import evaluate_arguments

NAME = "gof"


class GofEvaluator(ModelEvaluator):
    """The evaluator that MLflow knows as ``"gof"``."""

    @classmethod
    def can_evaluate(
        cls, *, model_type: str | None, evaluator_config: dict[str, Any] | None, **kwargs: Any
    ) -> bool:
        """Return whether ``evaluators``, or a key of ``evaluator_config``, names this evaluator.

        With ``evaluators=None`` MLflow offers the work to every installed plugin. When named, we
        accept any model type, so that ``evaluate`` can say what is wrong with it.
        """
        call = evaluate_arguments()
        if "evaluators" in call and call["evaluators"] is None:
            return NAME in (call.get("evaluator_config") or {})
        return True

    def evaluate(self, **arguments: Any) -> EvaluationResult:
        from .evaluation import evaluate_dataset

        return evaluate_dataset(**arguments)

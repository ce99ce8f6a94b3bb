"""The MLflow plugin. MLflow imports this for every evaluation, so it loads nothing heavy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mlflow.models import EvaluationResult
from mlflow.models.evaluation import ModelEvaluator

from ..mlflow_internals import evaluate_arguments

if TYPE_CHECKING:
    from mlflow.data.evaluation_dataset import EvaluationDataset

NAME = "gof"


class GofEvaluator(ModelEvaluator):
    @classmethod
    def can_evaluate(
        cls, *, model_type: str | None, evaluator_config: dict[str, Any] | None, **kwargs: Any
    ) -> bool:
        """Run only when named, in ``evaluators`` or as a key of ``evaluator_config``.

        With ``evaluators=None`` MLflow offers the work to every installed plugin. When named, we
        accept any model type, so that ``evaluate`` can say what is wrong with it.
        """
        call = evaluate_arguments()
        if "evaluators" in call and call["evaluators"] is None:
            return NAME in (call.get("evaluator_config") or {})
        return True

    def evaluate(
        self,
        *,
        model_type: str | None,
        dataset: EvaluationDataset,
        run_id: str,
        evaluator_config: dict[str, Any] | None,
        model: Any = None,
        predictions: Any = None,
        model_id: str | None = None,
        **kwargs: Any,
    ) -> EvaluationResult:
        from .evaluation import evaluate_dataset

        config = dict(evaluator_config or {})
        if isinstance(config.get(NAME), dict):  # nested, although evaluators="gof" takes it flat
            config = {**config.pop(NAME), **config}
        return evaluate_dataset(
            model,
            dataset,
            config,
            model_type=model_type,
            predictions=predictions,
            run_id=run_id,
            mlflow_logs_metrics=model_id is not None,
        )

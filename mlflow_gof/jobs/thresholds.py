"""The gate, for a pipeline that already uses MLflow's own validation."""

from __future__ import annotations

from mlflow.models import MetricThreshold
from mlflow.models.evaluation.validation import ModelValidationFailedException

from ..config import Options
from ..core.verdict import rows_to_resolve
from ..errors import GofError, warn
from ..keywords import GateOptions
from ..mlflow_internals import metrics_under_validation
from ..report.artifacts import prefixed
from ..stats.uncertainty import LARGEST_DEFAULT


def thresholds(
    delta: float | None = None, *, alpha: float = 0.05, metric_prefix: str = ""
) -> dict[str, MetricThreshold]:
    """Thresholds for ``mlflow.validate_evaluation_results``.

    They fail a model whose ``delta_min`` exceeds ``delta``, one with a failed segment, and a
    holdout too small to show that.
    By default ``delta`` is scaled to the model's uncertainty, as in :func:`check`.

    Examples
    --------
    >>> sorted(thresholds())
    ['gof_delta_min', 'gof_delta_min_ratio', 'gof_n_rows', 'gof_n_rows_ratio']
    """
    parsed = options_with_tolerance(delta, {"alpha": alpha, "metric_prefix": metric_prefix})
    widest = parsed.delta or LARGEST_DEFAULT
    limits = {
        "delta_min": _UnlessASegmentFails(widest, metric_prefix),
        "n_rows": MetricThreshold(rows_to_resolve(widest, parsed.alpha), greater_is_better=True),
    }
    if delta is None:
        limits["delta_min_ratio"] = MetricThreshold(1, greater_is_better=False)
        limits["n_rows_ratio"] = MetricThreshold(1, greater_is_better=True)
    else:  # thresholds never meet the data, so this is the only place to say it
        warn(
            f"With delta={widest:g}, a model which never predicts the rarer classes could pass if "
            f"they are under {200 * widest:g}% of the rows. Leave delta out to scale it."
        )
    return prefixed(limits, metric_prefix)


def options_with_tolerance(delta: float | None, options: GateOptions) -> Options:
    parsed = Options.parse({**options, "delta": delta})
    if parsed.delta == 0:
        raise GofError(
            "delta must be above 0: no holdout can show a misfit under 0. Leave it out to scale it."
        )
    return parsed


class _UnlessASegmentFails(MetricThreshold):
    """MLflow fails a result that lacks a threshold's metric, as one with no segments does."""

    def __init__(self, threshold: float, metric_prefix: str) -> None:
        super().__init__(threshold, greater_is_better=False)
        self._metric = f"{metric_prefix}gof_n_failed_segments"

    @property
    def threshold(self) -> float:
        if count := metrics_under_validation().get(self._metric):
            raise ModelValidationFailedException(
                f"{self._metric} is {count:g}, and must be 0. The artifact gof_segments has them."
            )
        return float(super().threshold)

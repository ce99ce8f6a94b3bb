"""The gate, for a pipeline that already uses MLflow's own validation."""

from __future__ import annotations

from math import inf
from typing import Any

from mlflow.models import MetricThreshold
from mlflow.models.evaluation.validation import ModelValidationFailedException

from ..compat.verdicts import why_no_pass_without_evidence
from ..config import Options
from ..core.evidence import Evidence
from ..core.tolerance import OddsScale, Tolerance
from ..core.verdict import Misfit, SampleSize, rows_to_resolve
from ..errors import GofError, warn
from ..keywords import GateOptions
from ..mlflow_internals import result_under_validation
from ..report.artifacts import prefixed
from ..report.sentences import joined
from ..result import VERDICT_CODES
from ..stats.uncertainty import LARGEST_DEFAULT, LARGEST_STRICT


def thresholds(
    delta: float | None = None,
    *,
    odds_factor: float | None = None,
    alpha: float = 0.05,
    metric_prefix: str = "",
) -> dict[str, MetricThreshold]:
    """Return thresholds for ``mlflow.validate_evaluation_results``.

    They let a result through only if :func:`check` would pass it at ``delta`` and ``alpha``,
    whatever the evaluation ran at. Without the artifact ``gof_result``, the metrics must show that.

    Parameters
    ----------
    delta : float, optional
        The misfit to tolerate. By default it is scaled to the model's uncertainty, as in
        :func:`check`.
    odds_factor : float, optional
        The tolerance as an error in the odds, such as 1.5, in place of ``delta``.
    alpha : float
        The false-alarm rate.
    metric_prefix : str
        The ``metric_prefix`` that the evaluation ran with.

    Returns
    -------
    dict
        A ``MetricThreshold`` for each metric's name, to pass as ``validation_thresholds``.

    Examples
    --------
    >>> sorted(thresholds())
    ['gof_delta_min', 'gof_delta_min_ratio', 'gof_n_rows', 'gof_n_rows_ratio']

    Raises
    ------
    GofError
        If the terms are invalid. MLflow raises its own error for a result that does not pass.

    Examples
    --------
    >>> import mlflow, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.random(5000)
    >>> rows = pd.DataFrame({"y": (rng.random(5000) < truth) * 1, "p": truth})
    >>> result = mlflow.models.evaluate(
    ...     data=rows, targets="y", predictions="p", model_type="classifier", evaluators=["gof"]
    ... )
    >>> mlflow.validate_evaluation_results(thresholds(), result)
    """
    given: GateOptions = {
        "odds_factor": odds_factor,
        "alpha": alpha,
        "metric_prefix": metric_prefix,
    }
    parsed = options_with_tolerance(delta, given)
    if parsed.odds_factor is not None:
        in_odds = _WithinOdds(parsed.odds_factor, parsed.alpha, metric_prefix)
        return prefixed({"delta_min": in_odds}, metric_prefix)
    widest = parsed.delta or LARGEST_DEFAULT
    limits = {
        "delta_min": _UnlessTheVerdictDiffers(parsed.delta, parsed.alpha, metric_prefix),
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
    """Parse the options with this ``delta``, and refuse a ``delta`` of 0, which nothing passes."""
    parsed = Options.parse({**options, "delta": delta})
    if parsed.delta == 0:
        raise GofError(
            "delta must be above 0: no holdout can show a misfit under 0. Leave it out to scale it."
        )
    return parsed


class _UnlessTheVerdictDiffers(MetricThreshold):
    """A threshold on ``delta_min`` that also holds the result to the verdict of ``check``."""

    def __init__(self, delta: float | None, alpha: float, metric_prefix: str) -> None:
        super().__init__(delta or LARGEST_DEFAULT, greater_is_better=False)
        self._delta, self._alpha, self._prefix = delta, alpha, f"{metric_prefix}gof_"

    @property
    def threshold(self) -> float:
        limit, result = float(super().threshold), result_under_validation()
        if result is None:
            return limit
        metrics = {k.removeprefix(self._prefix): v for k, v in result.metrics.items()}
        if f"{self._prefix}delta_min" not in result.metrics:
            return limit  # MLflow fails a result that lacks the metric
        stored = getattr(result.artifacts.get(f"{self._prefix}result"), "content", None)
        if why_not := self._why_no_pass(stored, metrics):
            delta = self._delta or metrics.get("default_delta", limit)
            raise ModelValidationFailedException(
                f"The verdict is not a pass at a tolerance of {delta:.3g}, with {self._prefix}"
                f"delta_min {metrics['delta_min']:.3g} and {self._prefix}n_rows "
                f"{metrics.get('n_rows', 0):,.0f}. {why_not} {_as_evaluated(stored, metrics)}"
            )
        return limit

    def _why_no_pass(self, stored: dict[str, Any] | None, metrics: dict[str, float]) -> str | None:
        """Return what keeps a result from a pass, or ``None`` if it passes."""
        if count := metrics.get("n_failed_segments"):
            return (
                f"{self._prefix}n_failed_segments is {count:g}, and must be 0. The artifact "
                "gof_segments has them."
            )
        if not stored:
            return _why_no_pass_by_metrics(metrics, self._delta, self._alpha)
        if not stored.get("evidence"):
            return why_no_pass_without_evidence(stored, self._delta, self._alpha)
        return Evidence.from_dict(stored["evidence"]).why_no_pass(self._delta, self._alpha)


def _why_no_pass_by_metrics(
    metrics: dict[str, float], delta: float | None, alpha: float
) -> str | None:
    """Return why the metrics alone do not show a pass, or ``None`` if they do.

    They do not record the evaluation's tolerance, so its pass is needed and is not enough.
    """
    needs = "It takes the artifact gof_result to"
    if metrics.get("verdict") != VERDICT_CODES["pass"]:
        return f"{needs} judge it on other terms, or to say why."
    if "n_failed_segments" in metrics:
        return f"{needs} judge the segments."
    default, n_rows = metrics["default_delta"], int(metrics["n_rows"])
    size = SampleSize(n_rows, n_rows, n_rows, inf, None, min(default, LARGEST_STRICT))
    misfit = Misfit(metrics["T"] - 0.5, metrics["standard_error"], inf, default)
    if size.shows_a_fit(misfit, Tolerance(delta or default, default), alpha):
        return None
    return "The metrics do not show the misfit to be within the tolerance."


def _as_evaluated(stored: dict[str, Any] | None, metrics: dict[str, float]) -> str:
    """Return the evaluation's own verdict, with as much of its reason as is at hand."""
    words = [word for word, code in VERDICT_CODES.items() if code == metrics.get("verdict")]
    verdict = (stored or {}).get("verdict", words[0] if words else "unknown")
    reasons = [(stored or {}).get(key, "") for key in ("reason", "advice") if verdict != "pass"]
    return joined(f"As evaluated, the verdict is: {verdict}.", *reasons)


class _WithinOdds(MetricThreshold):
    """A threshold that requires a pass at the ``delta`` of an error in the odds.

    That ``delta`` depends on the rows, so it is read from the result that is being validated.
    """

    def __init__(self, odds_factor: float, alpha: float, metric_prefix: str) -> None:
        super().__init__(0.5, greater_is_better=False)
        self._factor, self._alpha, self._prefix = odds_factor, alpha, metric_prefix

    @property
    def threshold(self) -> float:
        if (result := result_under_validation()) is None:
            return float(super().threshold)
        stored = getattr(result.artifacts.get(f"{self._prefix}gof_result"), "content", {})
        if not stored.get("odds_scale"):
            raise ModelValidationFailedException(
                "odds_factor needs the artifact gof_result of a model with probabilities, from "
                "release 0.5 or later. Evaluate again, or pass delta."
            )
        delta = OddsScale(tuple(stored["odds_scale"])).misfit_of(self._factor)
        return _UnlessTheVerdictDiffers(delta, self._alpha, self._prefix).threshold

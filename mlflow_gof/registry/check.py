"""Is this model still good enough?"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from mlflow.models import MetricThreshold
from typing_extensions import Unpack

from ..config import DEFAULT_TOLERANCE, Options
from ..engine.crossfit import run_test
from ..errors import GofError
from ..holdout.holdout import Holdout
from ..keywords import Column, GateOptions, ModelLike
from ..mlflow_internals import autologging_paused
from ..report.artifacts import json_bytes, prefixed
from ..report.pages import result_html
from ..report.text import paragraphs, result_text, wrapped
from ..result import FORMAT_VERSION, GofResult
from ..stats.scoring import Gain, brier_gain
from ..stats.verdicts import decide, rows_to_resolve
from ..tracking.results import keeping, log_files, log_result, set_tags
from ..tracking.runs import job_run
from ..tracking.sources import Source
from ..tracking.tables import LabelledTable
from . import promotion
from .entrants import enter_all


@dataclass
class Check:
    """A verdict that a pipeline can act on.

    Attributes
    ----------
    verdict : str
        ``"pass"``, ``"fail"`` or ``"inconclusive"``.
    reason : str
        The verdict in words.
    result : GofResult
        The test behind it.
    rows_needed : int or None
        For an inconclusive verdict, an estimate of the holdout size that would settle it.
    model_uri, baseline_uri : str or None
        What was tested, with an alias resolved to its version.
    promoted : bool
        Whether the alias now points at the tested version because of this check.
    previous_version : str or None
        The version that held the alias before.
    """

    verdict: str
    reason: str
    result: GofResult = field(repr=False)
    rows_needed: int | None
    model_uri: str | None
    baseline_uri: str | None
    promoted: bool = False
    previous_version: str | None = None
    run_id: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self), "result": self.result.to_dict()}

    def __str__(self) -> str:
        before = f" in place of version {self.previous_version}" if self.previous_version else ""
        return paragraphs(
            wrapped(f"{self.verdict.upper()}. {self.reason}"),
            result_text(self.result),
            f"Promoted {self.model_uri}{before}." if self.promoted else "",
        )

    def _repr_html_(self) -> str:
        return result_html(self.result, check=self)


@autologging_paused()
def check(
    model: ModelLike | Source | None,
    data: pd.DataFrame,
    targets: Column,
    *,
    delta: float = DEFAULT_TOLERANCE,
    baseline: ModelLike | Source | None = None,
    tag: bool = False,
    promote: str | None = None,
    **options: Unpack[GateOptions],
) -> Check:
    """Decide whether a model's misfit is within ``delta``.

    Parameters
    ----------
    model : str
        A model URI, or ``None`` if ``data`` holds the probabilities.
    data : pandas.DataFrame
        Rows that the model never saw.
    targets : str
        The column of true labels.
    delta : float
        The misfit to tolerate.
    baseline : str, optional
        The model also fails if its Brier score is significantly worse than this model's.
    tag : bool
        Tag the model version with the verdict.
    promote : str, optional
        An alias to move to the tested version on a pass.
    **options
        As for :func:`gof_test`.

    Notes
    -----
    A pass says that a holdout large enough to show a misfit of ``delta`` showed clearly less.
    It is not proof of fit: a misfit that the distinguisher cannot learn goes unseen.
    """
    parsed = _options_with_tolerance(delta, options)
    labelled, source = LabelledTable.of(data, targets), Source.resolve(model)
    promotion.check_request(source, tag, promote)
    rival = None if baseline is None else Source.resolve(baseline)
    holdout, rivals_gain = _holdout_and_gain(source, rival, labelled, parsed)
    result = run_test(holdout, parsed)
    verdict, rows_needed = decide(
        result, holdout.n_rows, holdout.groups, parsed.alpha, parsed.delta
    )
    reason = _reason(verdict, result, parsed.delta, rows_needed)
    if rivals_gain is not None and rivals_gain.p_value < parsed.alpha:
        gap = rivals_gain.mean
        worse = f"The Brier score is significantly worse than the baseline's, by {gap:.2g}."
        reason = f"{reason} {worse}" if verdict == "fail" else worse
        verdict, rows_needed = "fail", None
    outcome = Check(verdict, reason, result, rows_needed, source.uri, rival.uri if rival else None)

    with keeping(outcome), job_run("gof check", source, labelled.dataset) as run:
        outcome.run_id = run.run_id
        log_result(result, run, check=outcome)
        set_tags(run.run_id, {"gof.verdict": verdict, "gof.baseline_uri": outcome.baseline_uri})
        if tag:
            promotion.tag_version(source, verdict, result, run)
        if promote is not None and verdict == "pass":
            outcome.previous_version = promotion.move_alias(source, promote, run.run_id)
            outcome.promoted = True
        files = {"check.json": json_bytes(outcome.to_dict())}
        log_files(run.run_id, prefixed(files, parsed.metric_prefix))
    return outcome


def thresholds(
    delta: float = DEFAULT_TOLERANCE, *, alpha: float = 0.05, metric_prefix: str = ""
) -> dict[str, MetricThreshold]:
    """Thresholds for ``mlflow.validate_evaluation_results``.

    They fail a model whose ``delta_min`` exceeds ``delta``, and a holdout too small to show that.
    """
    parsed = _options_with_tolerance(delta, {"alpha": alpha, "metric_prefix": metric_prefix})
    fewest = rows_to_resolve(parsed.delta, parsed.alpha)
    limits = {
        "delta_min": MetricThreshold(parsed.delta, greater_is_better=False),
        "n_rows": MetricThreshold(fewest, greater_is_better=True),
    }
    return prefixed(limits, metric_prefix)


def _options_with_tolerance(delta: float, options: GateOptions) -> Options:
    parsed = Options.parse({**options, "delta": delta})
    if parsed.delta == 0:
        raise GofError("delta must be above 0, such as 0.02: no holdout can show a misfit under 0.")
    return parsed


def _holdout_and_gain(
    source: Source, rival: Source | None, labelled: LabelledTable, options: Options
) -> tuple[Holdout, Gain | None]:
    if rival is None:
        return labelled.holdout(source, options), None
    if source.given is None:
        raise GofError("A baseline is compared with a model. Pass the candidate as a model too.")
    holdouts = []
    for entrant in enter_all([source, rival], labelled, options):
        if entrant.holdout is None:
            raise GofError(f"{entrant.label}: {entrant.error}")
        holdouts.append(entrant.holdout)
    own, other = holdouts
    return own, brier_gain(other.distribution(), own.distribution(), own.labels, own.groups)


def _reason(verdict: str, result: GofResult, delta: float, rows_needed: int | None) -> str:
    found, rows = f"{max(result.statistic - 0.5, 0):.3f}", f"{result.n_rows:,} rows"
    if verdict == "fail":
        return f"The misfit is at least {result.delta_min:.4f}, above the tolerance of {delta:g}."
    if verdict == "pass":
        return (
            f"The misfit found on {rows}, {found}, is clearly under the tolerance of {delta:g}. "
            "This does not prove a fit: a misfit that the test cannot learn goes unseen."
        )
    return (
        f"{rows} cannot tell whether the misfit found, {found}, is above or under the tolerance "
        f"of {delta:g}. About {rows_needed:,} rows should."
    )

"""Is this model still good enough?"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from mlflow.models import MetricThreshold
from typing_extensions import Unpack

from ..config import Options
from ..engine.testing import conclude
from ..engine.trial import Trial
from ..errors import GofError, warn
from ..keywords import Column, DataLike, GateOptions, ModelLike
from ..mlflow_internals import autologging_paused
from ..report import sentences
from ..report.artifacts import json_bytes, prefixed
from ..report.pages import result_html
from ..report.text import paragraphs, result_text, wrapped
from ..result import FORMAT_VERSION, GofResult
from ..stats.formatting import significant
from ..stats.scoring import Gain
from ..stats.tolerance import LARGEST_DEFAULT, scaled_tolerance
from ..stats.verdicts import decide, rows_to_resolve
from ..tracking.results import keeping, log_files, log_result, set_tags
from ..tracking.runs import describe_run, job_run
from ..tracking.sources import Source
from ..tracking.tables import Table
from .entrants import enter_all
from .promotion import Promotion, require_version, tag_version
from .tables import open_table

_OUT_OF_REACH = 200  # times the rows at hand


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
    delta : float
        The tolerance that was used.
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

    @property
    def delta(self) -> float:
        return self.result.tolerance.delta

    def to_dict(self) -> dict[str, Any]:
        own = {**vars(self), "delta": self.delta, "result": self.result.to_dict()}
        return {"format_version": FORMAT_VERSION, **own}

    def __str__(self) -> str:
        before = f" in place of version {self.previous_version}" if self.previous_version else ""
        return paragraphs(
            wrapped(f"{self.verdict.upper()}. {self.reason}"),
            result_text(self.result, said=self.reason),
            f"Promoted {self.model_uri}{before}." if self.promoted else "",
        )

    def _repr_html_(self) -> str:
        return result_html(self.result, check=self)


@autologging_paused()
def check(
    model: ModelLike | Source | None,
    data: DataLike,
    targets: Column | None = None,
    *,
    delta: float | None = None,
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
    data : table, Spark DataFrame or mlflow.data dataset
        Rows that the model never saw.
    targets : str
        The column of true labels. A dataset may name it itself.
    delta : float, optional
        The misfit to tolerate. By default it is scaled to the model's uncertainty: 0.02, or less
        for rare events.
    baseline : str, optional
        The model also fails if its Brier score is significantly worse than this model's.
    tag : bool
        Tag the model version with the verdict.
    promote : str, optional
        An alias to move to the tested version on a pass, unless someone else moves it first.
    **options
        As for :func:`gof_test`.

    Notes
    -----
    A pass says that a holdout large enough to show a misfit of ``delta`` showed clearly less.
    It is not proof of fit: a misfit that the distinguisher cannot learn goes unseen.
    """
    parsed, source = _options_with_tolerance(delta, options), Source.resolve(model)
    if tag or promote is not None:
        require_version(source)
    rival = None if baseline is None else Source.resolve(baseline)
    promotion = None if promote is None else Promotion.plan(source, promote, rival)
    with open_table(data, targets, parsed) as table:
        trial, rivals_gain = _trial_and_gain(source, rival, table, parsed)
        totals = trial.totals
        result = conclude(trial, parsed, scaled_tolerance(totals.uncertainty))
    verdict, rows_needed = decide(result, totals, result.tolerance, parsed.alpha)
    reason = _reason(verdict, result, rows_needed)
    if result.segments is not None:
        parts = sentences.segments_sentence(result)
        if result.segments["reject"].any() and verdict != "fail":
            verdict, rows_needed = "fail", None
            reason = sentences.joined(parts, sentences.left_out_sentence(result))
        else:
            reason = sentences.joined(reason, parts)
    if rivals_gain is not None and rivals_gain.p_value < parsed.alpha:
        gap = rivals_gain.mean
        worse = f"The Brier score is significantly worse than the baseline's, by {gap:.2g}."
        reason = f"{reason} {worse}" if verdict == "fail" else worse
        verdict, rows_needed = "fail", None
    outcome = Check(verdict, reason, result, rows_needed, source.uri, rival.uri if rival else None)

    own = {"targets": targets, "baseline": outcome.baseline_uri, "tag": tag, "promote": promote}
    parameters = {**result.options, **own}
    with keeping(outcome), job_run("gof check", source, table.dataset, parameters) as run:
        outcome.run_id = run.run_id
        log_result(result, run, check=outcome)
        tags = {
            "verdict": verdict,
            "delta": str(outcome.delta),
            "baseline_uri": outcome.baseline_uri,
        }
        set_tags(run.run_id, {f"gof.{name}": value for name, value in tags.items()})
        if tag:
            tag_version(source, verdict, result, run)
        if promotion is not None and verdict == "pass":
            _promote(outcome, promotion, run.run_id)
        describe_run(run.run_id, f"{verdict.capitalize()}. {outcome.reason}")
        files = {"check.json": json_bytes(outcome.to_dict())}
        log_files(run.run_id, prefixed(files, parsed.metric_prefix))
    return outcome


def thresholds(
    delta: float | None = None, *, alpha: float = 0.05, metric_prefix: str = ""
) -> dict[str, MetricThreshold]:
    """Thresholds for ``mlflow.validate_evaluation_results``.

    They fail a model whose ``delta_min`` exceeds ``delta``, and a holdout too small to show that.
    By default ``delta`` is scaled to the model's uncertainty, as in :func:`check`.

    Examples
    --------
    >>> sorted(thresholds())
    ['gof_delta_min', 'gof_delta_min_ratio', 'gof_n_rows', 'gof_n_rows_ratio']
    """
    parsed = _options_with_tolerance(delta, {"alpha": alpha, "metric_prefix": metric_prefix})
    widest = parsed.delta or LARGEST_DEFAULT
    limits = {
        "delta_min": MetricThreshold(widest, greater_is_better=False),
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


def _options_with_tolerance(delta: float | None, options: GateOptions) -> Options:
    parsed = Options.parse({**options, "delta": delta})
    if parsed.delta == 0:
        raise GofError(
            "delta must be above 0: no holdout can show a misfit under 0. Leave it out to scale it."
        )
    return parsed


def _promote(outcome: Check, promotion: Promotion, run_id: str) -> None:
    outcome.promoted, holder = promotion.carry_out(run_id)
    if outcome.promoted:
        outcome.previous_version = holder
        return
    change = "was removed" if holder is None else f"moved to version {holder}"
    skipped = (
        f"Not promoted: the alias {promotion.alias} {change} during the check, and was left "
        "alone. Run the check again."
    )
    outcome.reason = f"{skipped} {outcome.reason}"
    warn(skipped)


def _trial_and_gain(
    source: Source, rival: Source | None, table: Table, options: Options
) -> tuple[Trial, Gain | None]:
    if rival is None:
        return table.trial(source, options), None
    if source.given is None:
        raise GofError("A baseline is compared with a model. Pass the candidate as a model too.")
    trials = []
    for entrant in enter_all([source, rival], table, options):
        if entrant.trial is None:
            raise GofError(f"{entrant.label}: {entrant.error}")
        trials.append(entrant.trial)
    return trials[0], table.contest(trials).gain(1, 0)


def _reason(verdict: str, result: GofResult, rows_needed: int | None) -> str:
    found, rows = significant(max(result.statistic - 0.5, 0)), f"{result.n_rows:,} rows"
    tolerance = sentences.tolerance_phrase(result.tolerance)
    if verdict == "fail":
        reason = f"The misfit is at least {significant(result.delta_min, 3)}, above {tolerance}."
    elif verdict == "pass":
        reason = (
            f"The misfit found on {rows}, {found}, is clearly under {tolerance}. "
            "This does not prove a fit: a misfit that the test cannot learn goes unseen."
        )
    else:
        reason = (
            f"{rows} cannot tell whether the misfit found, {found}, is above or under "
            f"{tolerance}. About {rows_needed:,} rows should."
        )
        if result.tolerance.is_scaled and (rows_needed or 0) > _OUT_OF_REACH * result.n_rows:
            reason += " If the model is this sure by design, pass the delta that you can accept."
    return sentences.joined(
        sentences.omission_sentence(result),
        reason,
        sentences.width_sentence(result.tolerance),
        sentences.left_out_sentence(result),
    )

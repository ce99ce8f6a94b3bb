"""Is this model good enough, or better than the one that serves?"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from typing_extensions import Unpack

from ..analysis import conclude
from ..config import Options
from ..core.model_rows import ModelRows
from ..errors import GofError, examples, warn
from ..keywords import Column, DataLike, GateOptions, ModelLike
from ..mlflow_internals import autologging_paused
from ..report import sentences
from ..report.artifacts import json_bytes, prefixed
from ..report.pages import result_html
from ..report.text import paragraphs, result_text, wrapped
from ..result import FORMAT_VERSION, GofResult
from ..stats.uncertainty import scaled_tolerance
from ..tracking.promotion import Promotion, require_version, tag_version
from ..tracking.results import Destination, keeping, log_files, log_result, set_tags
from ..tracking.runs import describe_run, job_run
from ..tracking.sources import Source
from ..tracking.tables import Table
from . import rules
from .rules import BaselineComparison
from .tables import open_table
from .thresholds import options_with_tolerance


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
    rule : str
        The rule that decided.
    delta_to_pass : float or None
        The smallest tolerance at which these rows would pass under ``"fit"``, if there is one.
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
    rule: str = "fit"
    delta_to_pass: float | None = None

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
    rule: Literal["fit", "better"] = "fit",
    delta: float | None = None,
    baseline: ModelLike | Source | None = None,
    tag: bool = False,
    promote: str | None = None,
    **options: Unpack[GateOptions],
) -> Check:
    """Decide whether a model fits within ``delta``, or is better than the one that serves.

    Parameters
    ----------
    model : str
        A model URI, or ``None`` if ``data`` holds the probabilities.
    data : table, Spark DataFrame or mlflow.data dataset
        Rows that the model never saw.
    targets : str
        The column of true labels. A dataset may name it itself.
    rule : str
        What a pass means. ``"fit"``: the misfit is within ``delta``. ``"better"``: the Brier score
        is significantly better than the baseline's, and in no segment significantly worse.
    delta : float, optional
        The misfit to tolerate. By default it is scaled to the model's uncertainty: 0.02, or less
        for rare events.
    baseline : str, optional
        The model also fails if its Brier score is significantly worse than this model's. For
        ``"better"``, it is by default the version that holds the alias in ``promote``.
    tag : bool
        Tag the model version with the verdict.
    promote : str, optional
        An alias to move to the tested version on a pass, unless someone else moves it first.
    **options
        As for :func:`gof_test`.

    Notes
    -----
    A pass under ``"fit"`` says that a holdout large enough to show a misfit of ``delta`` showed
    clearly less. It is not proof of fit: a misfit that the distinguisher cannot learn goes unseen.
    """
    parsed, source = options_with_tolerance(delta, options), Source.resolve(model)
    _check_rule(rule, baseline, promote)
    if tag or promote is not None:
        require_version(source)
    compared = None if baseline is None else Source.resolve(baseline)
    promotion = None if promote is None else Promotion.plan(source, promote, compared)
    if rule == "better" and compared is None and promotion is not None:
        compared = promotion.replaced()
    with open_table(data, targets, parsed) as table:
        rows, comparison = _run_models(source, compared, table, parsed)
        result = conclude(rows, parsed, scaled_tolerance(rows.totals.uncertainty))
    decision = _decision(rule, result, comparison, promotion)
    about_input = sentences.left_out_sentence(result), *sentences.input_parts(result)
    outcome = Check(
        verdict=decision.verdict,
        reason=sentences.joined(decision.reason, *about_input),
        result=result,
        rows_needed=decision.rows_needed,
        model_uri=source.uri,
        baseline_uri=compared.uri if compared else None,
        rule=rule,
        delta_to_pass=decision.delta_to_pass,
    )
    own = {"targets": targets, "baseline": outcome.baseline_uri, "tag": tag, "promote": promote}
    parameters = {**result.options, **own, "rule": rule}
    # A rerun for the alias's holder must not overwrite the verdict that it was promoted on.
    is_rerun = rule == "better" and compared is None and promotion is not None and promotion.is_done
    with keeping(outcome), job_run("gof check", source, table.dataset, parameters) as run:
        _record(outcome, run, source if tag and not is_rerun else None, promotion)
    return outcome


def _check_rule(rule: str, baseline: Any, promote: str | None) -> None:
    if rule not in rules.RULES:
        raise GofError(f"rule must be one of {examples(rules.RULES)}; got {rule!r}.")
    if rule == "better" and baseline is None and promote is None:
        raise GofError(
            'rule="better" needs a model to be better than. Pass baseline, or an alias in promote.'
        )


def _decision(
    rule: str, result: GofResult, comparison: BaselineComparison | None, promotion: Promotion | None
) -> rules.Decision:
    if rule == "fit":
        return rules.by_fit(result, comparison)
    if comparison is not None:
        return rules.by_gain(result, comparison)
    assert promotion is not None
    without_baseline = rules.as_the_holder if promotion.is_done else rules.with_no_holder
    return without_baseline(result, promotion.alias)


def _record(
    outcome: Check, run: Destination, tagged: Source | None, promotion: Promotion | None
) -> None:
    outcome.run_id, result = run.run_id, outcome.result
    log_result(result, run, check=outcome)
    tags = {
        "verdict": outcome.verdict,
        "rule": outcome.rule,
        "delta": str(outcome.delta),
        "baseline_uri": outcome.baseline_uri,
    }
    set_tags(run.run_id, {f"gof.{name}": value for name, value in tags.items()})
    if tagged is not None:
        tag_version(tagged, outcome.verdict, outcome.rule, result, run)
    if promotion is not None and outcome.verdict == "pass":
        _promote(outcome, promotion, run.run_id)
    describe_run(run.run_id, f"{outcome.verdict.capitalize()}. {outcome.reason}")
    files = {"check.json": json_bytes(outcome.to_dict())}
    log_files(run.run_id, prefixed(files, result.options["metric_prefix"]))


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


def _run_models(
    source: Source, baseline: Source | None, table: Table, options: Options
) -> tuple[ModelRows, BaselineComparison | None]:
    if baseline is None:
        return table.with_model(source, options), None
    if source.given is None:
        raise GofError("A baseline is compared with a model. Pass the candidate as a model too.")
    both, tested = [source, baseline], []
    for model, outcome in zip(both, table.with_models(both, options), strict=True):
        if isinstance(outcome, GofError):
            raise GofError(f"{model.label}: {outcome}")
        tested.append(outcome)
    own, other = (model.sample for model in tested)
    scores = table.paired_scores(tested)
    return tested[0], BaselineComparison(scores, own.segmenter, other.dropped.unpredicted)

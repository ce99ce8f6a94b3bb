"""Is this model good enough, or better than the one that serves?"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal

from typing_extensions import Unpack

from ..analysis import conclude
from ..config import Options
from ..core.model_rows import ModelRows
from ..diagnostics.pairs.differences import Difference
from ..diagnostics.pairs.head_to_head import HeadToHead, head_to_head
from ..errors import GofError, examples, suggestion, summarised, summary_of, warn
from ..holdout.holdout import paired_scores_of
from ..holdout.violations import HAS_SEEN
from ..keywords import Column, DataLike, GateOptions, ModelLike
from ..monitoring.past import Past
from ..report import sentences
from ..report.answer import Reason
from ..report.artifacts import json_bytes, prefixed
from ..report.pages import result_html
from ..report.text import paragraphs, result_text
from ..result import FORMAT_VERSION, GofResult
from ..running import as_a_job
from ..stats.uncertainty import scaled_tolerance
from ..table import Table
from ..tracking.captions import run_name, short_name
from ..tracking.output_kinds import why_it_would_break
from ..tracking.permissions import require_editing, require_logging
from ..tracking.promotion import Promotion, as_version, left_alone, tag_version, version_tag
from ..tracking.results import Destination, log_files, log_result, saved_if_unlogged, set_tags
from ..tracking.runs import describe_run, job_run
from ..tracking.series import subject_of
from ..tracking.series_history import store_accepted
from ..tracking.sources import ModelSource
from ..tracking.trial import require_an_answer_per_row
from . import rules
from .rules import BaselineComparison
from .status import tag_status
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
    differences : list
        Confirmed rules for where the candidate is better or worse than the baseline, each with a
        ``rule``. Empty with ``report=False``.
    side_by_side : HeadToHead or None
        With a baseline, the two models' scores on the same rows, and what changed between them.
    margin : float
        The share of the baseline's Brier score by which the candidate had to win.
    run_id : str or None
        The run that the check logged.
    """

    verdict: str
    _reason: Reason = field(repr=False)
    result: GofResult = field(repr=False)
    rows_needed: int | None
    model_uri: str | None
    baseline_uri: str | None
    promoted: bool = False
    previous_version: str | None = None
    run_id: str | None = None
    rule: str = "fit"
    delta_to_pass: float | None = None
    margin: float = 0.0
    side_by_side: HeadToHead | None = field(default=None, repr=False, compare=False)

    @property
    def reason(self) -> str:
        """The verdict in words."""
        return str(self._reason)

    @property
    def differences(self) -> list[Difference]:
        """Confirmed rules for where the candidate is better or worse than the baseline."""
        return self.side_by_side.differences if self.side_by_side else []

    @property
    def delta(self) -> float:
        """The tolerance that was used."""
        return self.result.tolerance.delta

    def to_dict(self) -> dict[str, Any]:
        """Return the outcome as JSON values."""
        values = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        values |= {"reason": self.reason, "delta": self.delta, "result": self.result.to_dict()}
        values["side_by_side"] = self.side_by_side and self.side_by_side.to_dict()
        values["differences"] = [difference.to_dict() for difference in self.differences]
        return {"format_version": FORMAT_VERSION, **values}

    def __str__(self) -> str:
        before = f" in place of version {self.previous_version}" if self.previous_version else ""
        return paragraphs(
            result_text(self.result, self),
            f"Promoted {self.model_uri}{before}." if self.promoted else "",
        )

    def _repr_html_(self) -> str:
        return result_html(self.result, check=self)


@as_a_job()
def check(
    model: ModelLike | ModelSource | None,
    data: DataLike,
    targets: Column | None = None,
    *,
    rule: Literal["fit", "better"] = "fit",
    delta: float | None = None,
    baseline: ModelLike | ModelSource | None = None,
    margin: float = 0,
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
        is significantly better than the baseline's, and in no segment significantly worse. If no
        version holds the alias in ``promote`` yet, ``"better"`` passes unless the fit test fails.
    delta : float, optional
        The misfit to tolerate. By default it is scaled to the model's uncertainty: 0.04, or less
        for rare events. Calibration alone and each rare class are then held to half of that.
    baseline : str, optional
        A model URI, or the column of ``data`` that holds its probabilities. The model also fails if
        its Brier score is significantly worse than the baseline's. By default it is the version
        that holds the alias in ``promote``; under ``"fit"``, only if that can score the rows.
    margin : float
        The share of the baseline's Brier score by which the candidate must significantly win, such
        as 0.02. Below 0, it may lose by that share: with ``"better"``, -0.02 passes a candidate
        that is shown to be at most 2% worse.
    tag : bool
        Tag the model version with the verdict, the baseline and the gain over it.
    promote : str, optional
        An alias to move to the tested version on a pass, unless someone else moves it first, or
        the version returns another kind of output than the holder or requires a further input.
    **options
        As for :func:`gof_test`.

    Returns
    -------
    Check
        The verdict, its reason, and the test behind it.

    Raises
    ------
    GofError
        If an argument or the data is invalid, a model cannot be run, or a permission is missing.
    LoggingError
        If the work was done, but MLflow did not record it. It holds the result.

    Notes
    -----
    A pass under ``"fit"`` says that a holdout large enough to show a misfit of ``delta`` showed
    clearly less. It is not proof of fit: a misfit that the distinguisher cannot learn goes unseen.

    A verdict that a broken assumption could have produced, such as rows that the model was trained
    on, is inconclusive. ``reason`` then names the cause and the option that settles it.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.random(2000)
    >>> rows = pd.DataFrame({"y": rng.random(2000) < truth, "right": truth, "low": truth**3})
    >>> check(None, rows, "y", predictions="right", baseline="low", rule="better").verdict
    'pass'
    """
    parsed = options_with_tolerance(delta, options)
    source = ModelSource.resolve(model)
    _require_valid_rule(rule, baseline, promote, margin)
    if tag or promote is not None:
        source = as_version(source)
        require_editing(source.name, "for tag and promote")
    require_logging()
    compared = None if baseline is None else ModelSource.resolve(baseline)
    promotion = None if promote is None else Promotion.plan(source, promote, compared)
    if margin and rule == "fit" and compared is None and promotion and not promotion.first_holder:
        warn(f"No version holds the alias {promote} yet, so there is none to apply margin to.")
    is_optional = rule == "fit" and baseline is None and not margin
    if promotion is not None:
        is_own_baseline = compared is not None and compared.uri == source.uri
        if compared is None or (is_own_baseline and promotion.holds_alias):
            compared = promotion.replaced()

    with open_table(data, targets, parsed) as table:
        parsed = table.with_named_predictions(source, parsed)
        if compared is not None and compared.is_among(table.rows.columns):
            compared = ModelSource(None, column=compared.given)
        run_models = _run_models_or_alone if is_optional else _run_models
        rows, comparison, pair = run_models(source, compared, table, parsed, float(margin))
        if promotion is not None:
            require_an_answer_per_row(source, table.rows, parsed)
        rows_digest = table.row_sum().digest if tag else ""
        result = conclude(rows, parsed, scaled_tolerance(rows.totals.uncertainty))
    if comparison is None:
        compared = None
    else:
        result = replace(result, brier_gain=comparison.scores.gain(0, 1).mean)

    decision, reason = _decide(rule, result, comparison, promotion)
    input_sentences = sentences.left_out_sentence(result), *sentences.input_caveats(result)
    outcome = Check(
        verdict=decision.verdict,
        _reason=reason.then(*input_sentences),
        result=result,
        rows_needed=decision.rows_needed,
        model_uri=source.uri,
        baseline_uri=compared.uri if compared else None,
        rule=rule,
        delta_to_pass=decision.delta_to_pass,
        margin=float(margin),
        side_by_side=pair,
    )

    baseline_name = compared and (compared.uri or compared.column)
    parameters = {
        **result.options,
        "targets": targets,
        "baseline": baseline_name,
        "tag": tag,
        "promote": promote,
        "rule": rule,
        "margin": margin or None,
    }
    against = f"baseline {short_name(compared)}" if compared else ""
    name = run_name("check", source, result, outcome.verdict, f"rule {rule}", against)
    with saved_if_unlogged(outcome), job_run(name, source, table.dataset, parameters) as run:
        outcome.run_id = run.run_id
        log_result(result, run, check=outcome)
        if tag and not _would_overwrite_promotion(outcome, source, promotion, rows_digest):
            against_whom = baseline_name, outcome.margin
            tag_version(source, outcome.verdict, rule, result, run, rows_digest, *against_whom)
        # A weighted holdout, or one for an algorithm, is unlike the batches that will come.
        is_typical = rows.sample.weights is None and parsed.cv is None
        if outcome.verdict == "pass" and (tag or promotion is not None) and is_typical:
            past = Past.accepted_on(rows.sample, result.scores)
            store_accepted(past, subject_of(table.targets, parsed), run.run_id)
        _record_and_promote(outcome, run, promotion)
    if promotion is not None and (outcome.promoted or promotion.was_interrupted):
        with saved_if_unlogged(outcome):
            promotion.finish()
    if tag:
        with saved_if_unlogged(outcome):
            tag_status(source)
    return outcome


def _require_valid_rule(rule: str, baseline: Any, promote: str | None, margin: Any) -> None:
    """Raise an error unless ``rule`` and ``margin`` are valid, and have the baseline they need."""
    if isinstance(margin, bool) or not (isinstance(margin, Real) and -1 < float(margin) < 1):
        raise GofError(
            "margin is a share of the baseline's Brier score, between -1 and 1, such as 0.02 for "
            f"2%; got {margin!r}."
        )
    if margin and baseline is None and promote is None and rule == "fit":
        raise GofError("margin needs a model to compare with. Pass baseline, or promote.")
    if rule not in rules.RULES:
        raise GofError(f"rule must be one of {examples(rules.RULES)}; got {rule!r}.")
    if rule == "better" and baseline is None and promote is None:
        raise GofError(
            'rule="better" needs a model to be better than. Pass baseline, or an alias in promote.'
        )


def _decide(
    rule: str, result: GofResult, comparison: BaselineComparison | None, promotion: Promotion | None
) -> rules.Ruling:
    """Return the decision and its reason under ``rule``, with or without a baseline."""
    if rule == "fit":
        return rules.by_fit(result, comparison)
    if comparison is not None:
        return rules.by_gain(result, comparison)
    assert promotion is not None
    if promotion.is_done:
        return rules.as_the_holder(result, promotion.alias)
    return rules.with_no_holder(result, promotion.alias)


def _would_overwrite_promotion(
    outcome: Check, source: ModelSource, promotion: Promotion | None, rows_digest: str
) -> bool:
    """Return whether this check is a retry, whose tags would replace those of an earlier pass.

    A retry meets the version itself, or its successor, as the one to beat. A check on other rows,
    or by another rule, margin or tolerance, is no retry, and is tagged.
    """
    if outcome.verdict == "pass":
        return False
    is_holder = outcome.baseline_uri == source.uri or (promotion is not None and promotion.is_done)
    if is_holder and outcome.rule == "better":
        return True
    as_tagged = {
        "verdict": "pass",
        "rows_digest": rows_digest,
        "rule": outcome.rule,
        "delta": str(outcome.delta),
    }
    if outcome.margin != float(version_tag(source, "gof.margin") or 0):
        return False
    return promotion is not None and all(
        version_tag(source, f"gof.{name}") == value for name, value in as_tagged.items()
    )


def _record_and_promote(outcome: Check, run: Destination, promotion: Promotion | None) -> None:
    """Tag the run, move the alias on a pass, then describe the run and log ``check.json``."""
    tags = {
        "verdict": outcome.verdict,
        "fit_verdict": outcome.result.verdict,
        "rule": outcome.rule,
        "delta": str(outcome.delta),
        "baseline_uri": outcome.baseline_uri,
    }
    set_tags(run.run_id, {f"gof.{name}": value for name, value in tags.items()})
    if promotion is not None and outcome.verdict == "pass":
        _promote(outcome, promotion, run.run_id)
    describe_run(run.run_id, f"{outcome.verdict.capitalize()}. {outcome.reason}")
    files = {"check.json": json_bytes(outcome.to_dict())}
    log_files(run.run_id, prefixed(files, outcome.result.options["metric_prefix"]))


def _promote(outcome: Check, promotion: Promotion, run_id: str) -> None:
    """Move the alias, unless that would break its callers or someone else has moved it."""
    name, alias, version = promotion.name, promotion.alias, promotion.version
    if not promotion.holds_alias and (
        why := why_it_would_break(name, promotion.first_holder, version)
    ):
        skipped = Reason(
            f"Not promoted, since that could break the callers of {alias}: {why}.",
            "Once they are ready, call "
            f"MlflowClient().set_registered_model_alias({name!r}, {alias!r}, {version!r}).",
            "Update its callers first, and then move the alias by hand.",
        )
    else:
        outcome.promoted, holder = promotion.carry_out(run_id)
        if outcome.promoted:
            outcome.previous_version = holder
            return
        skipped = Reason(left_alone(alias, holder, "check"), action="")
    outcome._reason = skipped.then(outcome.reason)
    warn(str(skipped))


def _run_models_or_alone(
    source: ModelSource, holder: ModelSource | None, table: Table, options: Options, margin: float
) -> tuple[ModelRows, BaselineComparison | None, HeadToHead | None]:
    """Run the models as ``_run_models`` does, or the candidate alone if they cannot be compared."""
    try:
        return _run_models(source, holder, table, options, margin)
    except GofError as error:
        if holder is None:
            raise
        cause = summary_of(error)
    rows = table.with_model(source, options)  # which raises any fault of its own, or of the data
    note = f"It was judged alone, since {holder.label} cannot be compared on these rows: {cause}."
    return replace(rows, sample=rows.sample.with_warnings([note])), None, None


def _run_models(
    source: ModelSource, baseline: ModelSource | None, table: Table, options: Options, margin: float
) -> tuple[ModelRows, BaselineComparison | None, HeadToHead | None]:
    """Run the candidate and any baseline on the table.

    Return the candidate's rows, its paired scores against the baseline, and what changed between
    the two. The last two are ``None`` without a baseline.
    """
    if baseline is None:
        return table.with_model(source, options), None, None
    is_in_table = source.given is None
    if is_in_table and baseline.column is None:
        raise GofError(
            f"The candidate's predictions are in the table, so baseline must be a column too."
            f"{suggestion(baseline.label, table.rows.columns)} Or pass the candidate as a model."
        )
    if is_in_table and options.predictions is not None:
        source = ModelSource(None, column=options.predictions)
    candidate, other = table.with_models([source, baseline], options)
    if isinstance(candidate, GofError):
        raise GofError(f"{source.label}: {candidate}")
    if isinstance(other, GofError):
        error = GofError(
            f"The baseline {baseline.label} cannot be scored on these rows: {other} To replace it "
            'all the same, judge the candidate alone, with rule="fit" (--rule fit), promote and no '
            "baseline. Or pass only the rows that both can score."
        )
        raise summarised(error, summary_of(other))
    baseline_violations = [
        replace(v, cause=f"As for the baseline: {v.cause}") if v.kind in HAS_SEEN else v
        for v in other.sample.violations
        if v.kind not in HAS_SEEN or v not in candidate.sample.violations  # as from training_data
    ]
    models = [candidate.sample, replace(other.sample, violations=tuple(baseline_violations))]
    if margin:
        scores = candidate.summed_beside(other, lambda *both: paired_scores_of(both, margin))
    else:  # Spark has summed these already
        scores = table.paired_scores([candidate, other])
    n_rows = candidate.totals.n_rows
    comparison = BaselineComparison(models, scores, n_rows, options.alpha, is_in_table, margin)
    pair = head_to_head(candidate, other, ("the candidate", "the baseline"), options)
    return candidate, comparison, pair

"""From one model's rows to a result: the test, the assumption checks and the diagnostics."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

from .config import Options
from .core.exact.p_value import exact_p_value, why_not_exact
from .core.fitting import run_fits
from .core.mean_error import lowest_error
from .core.model_rows import ModelRows
from .core.readouts import Readout
from .core.tolerance import OddsScale, Tolerance, is_too_wide, with_delta_in_place_of_odds
from .diagnostics.bounds import Bounds
from .diagnostics.calibration import calibration_of
from .diagnostics.events import Event
from .diagnostics.findings.drivers import gain_drivers
from .diagnostics.findings.explanation import Explanation, explain
from .diagnostics.formula import formula_to_advise
from .diagnostics.reliance import references_behind, without_other_models, without_unnamed_models
from .diagnostics.retests import FitOutcome, retest_fit
from .diagnostics.scores import usual_scores
from .diagnostics.second_opinion import second_opinion, smoothing_gain
from .errors import warn
from .holdout.holdout import Holdout
from .holdout.identifiers import identifiers
from .holdout.violations import storable
from .result import GofResult
from .stats.uncertainty import scaled_tolerance
from .stats.weights import of_rows


def run_test(holdout: Holdout, options: Options, default_delta: float | None = None) -> GofResult:
    """Test a holdout that is in memory, as ``conclude`` does."""
    return conclude(ModelRows.of(holdout), options, default_delta)


def conclude(rows: ModelRows, options: Options, default_delta: float | None = None) -> GofResult:
    """Test the rows, and return the facts. ``GofResult.decision`` decides, and ``report`` words it.

    If the user gave no ``delta``, the p-values test ``default_delta``, or else a misfit of 0. The
    verdict is then at ``default_delta``, or else at the default tolerance of these rows.
    """
    options = with_delta_in_place_of_odds(options, rows.sample)
    odds = None
    if rows.sample.proba is not None:
        odds = OddsScale.of(rows.sample.proba, of_rows(rows.sample.weights))
    scaled = default_delta or scaled_tolerance(rows.totals.uncertainty)
    judged_at = _tolerance(rows, options, scaled, odds)
    tolerance = judged_at if default_delta else _tolerance(rows, options, None, odds)
    event = Event.of(rows.sample, options)
    # The paper's learner never sees the scores, so it cannot read the labels off them.
    safe = replace(options, distinguisher="logistic") if rows.sample.must_hide_scores else options
    first = Bounds.of(rows, safe, tolerance.delta)
    if options.references is None:
        first = without_unnamed_models(first, judged_at.delta)
    outcome = retest_fit(first, judged_at.delta)

    safest, sample = outcome.diagnosed, outcome.diagnosed.rows.sample
    misfit = _description_of_the_misfit(safest, event, options)
    misfit |= _worth_of_a_correction(safest, event, options, judged_at.delta, misfit["explanation"])
    result = GofResult(
        **_facts_for_the_verdict(outcome, event),
        **misfit,
        **_description_of_the_input(sample),
        evidence=first.evidence(),
        options={**options.to_dict(), "delta": tolerance.delta},
        tolerance=tolerance,
        judged_at=judged_at,
        odds_scale=odds,
    )
    for message in sample.warnings:
        warn(message)
    return replace(result, identifiers=identifiers(sample, result.misfit_features))


def _facts_for_the_verdict(outcome: FitOutcome, event: Event) -> dict[str, Any]:
    """Return the fields that the decision reads, from the test whose readouts are reported."""
    test, totals = outcome.judged, outcome.judged.rows.totals
    return {
        **{f.name: getattr(test.headline, f.name) for f in fields(Readout)},
        "split": test.pooled([test.split.sampled]),
        "cross": test.pooled([fold.sampled for fold in test.folds]),
        "rare_classes": test.rare_classes,
        "calibration_alone": test.calibration_alone,
        "segments": outcome.segments,
        "violations": storable(outcome.violations),
        "retested_for": storable(outcome.retested_for),
        "references": test.reference_weights,
        "totals": totals,
        "n_rows": totals.n_rows,
        "n_impossible": totals.n_impossible,
        "n_events": None if event.label is None else int(totals.counts[event.label]),
        "scores": usual_scores(test.rows),
    }


def _description_of_the_misfit(test: Bounds, event: Event, options: Options) -> dict[str, Any]:
    """Return the fields that say whether there is any error, how large, and where."""
    rows, sample, headline = test.rows, test.rows.sample, test.headline
    why_not, enriched = why_not_exact(sample), rows.enriched(sample)
    log_e = [fold.sums.log_e for fold in (*test.folds, test.split)]
    tasks: list[Any] = [
        lambda: (
            None if why_not else exact_p_value(sample, log_e, rows.totals.n_impossible, options)
        ),
        lambda: explain(enriched, options, event) if options.report else None,
    ]
    exact, explanation = run_fits(tasks, True, options.n_jobs)
    error_min = smoothing = 0.0
    if headline.delta_min:  # otherwise a second bound would only add its own false alarms
        freedom = headline.degrees_of_freedom
        error_min = lowest_error(test.sums.excess, options.alpha, freedom, test.inflation)
        smoothing = smoothing_gain(test.split.fit.holdout, options)  # which has the smoothed model
    return {
        "exact_p_value": exact,
        "why_not_exact": why_not,
        "explanation": explanation,
        "error_min": error_min,
        "smoothing_gain": smoothing,
        "calibration": calibration_of(rows, event, options),
    }


def _worth_of_a_correction(
    test: Bounds, event: Event, options: Options, delta: float, explanation: Explanation | None
) -> dict[str, Any]:
    """Return the fields on what ``repair`` could save, which ships none of the user's models."""
    rows, alone = test.rows, without_other_models(test, delta)
    gains, curve, formula = alone.gains, None, None
    if alone.sums.gains is not None and event.label is not None:
        curve = alone.sums.gains.decision_curve(options.alpha)
    if gains and gains.recalibration.p_value < options.alpha and not rows.sample.is_of_logged_model:
        formula = formula_to_advise(rows.enriched(rows.sample), event)
    is_vague = explanation and not any(finding.features for finding in explanation.findings)
    if is_vague and test.headline.delta_min and gains and gains.need_features(options.alpha):
        assert explanation is not None
        drivers = gain_drivers([fold.fit for fold in alone.folds], options)
        explanation = replace(explanation, drivers=drivers)
    return {
        "gains": gains,
        "decision_curve": curve,
        "formula": formula,
        "explanation": explanation,
        "rests_on": references_behind(test, alone, delta),
        "second_opinion": second_opinion(rows),
    }


def _description_of_the_input(sample: Holdout) -> dict[str, Any]:
    return {
        "classes": sample.classes,
        "warnings": list(sample.warnings),
        "n_dropped": sample.dropped.total,
        "dropped": sample.dropped,
        "left_out": dict(sample.selection.left_out),
        "leads": list(sample.selection.leads),
        "reading": sample.reading,
        "can_be_repaired": sample.is_of_logged_model,
        "cv": sample.cv,
        "periods": sample.timeline.periods if sample.timeline else None,
    }


def _tolerance(
    rows: ModelRows, options: Options, default_delta: float | None, odds: OddsScale | None
) -> Tolerance:
    """Return the user's tolerance, or else ``default_delta``, or else a tolerance of 0."""
    is_scaled = options.delta is None and default_delta is not None
    delta = (default_delta if is_scaled else options.delta) or 0.0
    return Tolerance(
        delta,
        scaled_tolerance(rows.totals.uncertainty),
        is_scaled,
        options.odds_factor or (odds.factor_of(delta) if odds else None),
        not is_scaled and is_too_wide(delta, rows.totals.rare_share),
    )

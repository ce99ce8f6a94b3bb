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
from .diagnostics.findings.explanation import explain
from .diagnostics.formula import formula_to_advise
from .diagnostics.reliance import references_behind, without_other_models, without_unnamed_models
from .diagnostics.retests import retest_fit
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
    """Test the rows, retest a fail that a violation forbids, and diagnose the last of the tests.

    If the user gave no ``delta``, the p-values test ``default_delta``, or else a misfit of 0. The
    verdict is then at ``default_delta``, or else at the default tolerance of these rows.
    """
    options = with_delta_in_place_of_odds(options, rows.sample)
    odds = None
    if rows.sample.proba is not None:
        odds = OddsScale.of(rows.sample.proba, of_rows(rows.sample.weights))
    scaled = default_delta or scaled_tolerance(rows.totals.uncertainty)
    verdict_tolerance = _tolerance(rows, options, scaled, odds)
    tolerance = verdict_tolerance if default_delta else _tolerance(rows, options, None, odds)
    event = Event.of(rows.sample, options)
    # The paper's learner never sees the scores, so it cannot read the labels off them.
    safe = replace(options, distinguisher="logistic") if rows.sample.must_hide_scores else options
    first = Bounds.of(rows, safe, tolerance.delta)
    if options.references is None:
        first = without_unnamed_models(first, verdict_tolerance.delta)
    outcome = retest_fit(first, verdict_tolerance.delta)

    # The readouts come from ``judged``, and all that describes the misfit from ``test``.
    judged, test, rows = outcome.judged, outcome.diagnosed, outcome.diagnosed.rows
    sample, totals = rows.sample, rows.totals
    headline, sums, enriched = test.headline, test.sums, rows.enriched(sample)

    why_not = why_not_exact(sample)
    is_exact = why_not is None
    log_e = [fold.sums.log_e for fold in (*test.folds, test.split)]
    tasks: list[Any] = [
        lambda: exact_p_value(sample, log_e, totals.n_impossible, options) if is_exact else None,
        lambda: explain(enriched, options, event) if options.report else None,
    ]
    exact, explanation = run_fits(tasks, True, options.n_jobs)
    repairable = without_other_models(test, verdict_tolerance.delta)
    gains = repairable.gains
    names_no_column = explanation and not any(finding.features for finding in explanation.findings)
    if names_no_column and headline.delta_min and gains and gains.need_features(options.alpha):
        drivers = gain_drivers([fold.fit for fold in repairable.folds], options)
        explanation = replace(explanation, drivers=drivers)
    curve = None
    if repairable.sums.gains is not None and event.label is not None:
        curve = repairable.sums.gains.decision_curve(options.alpha)
    error_min = 0.0
    if headline.delta_min:  # otherwise a second bound would only add its own false alarms
        freedom = headline.degrees_of_freedom
        error_min = lowest_error(sums.excess, options.alpha, freedom, test.inflation)

    formula = None
    if gains and gains.recalibration.p_value < options.alpha and not sample.is_of_logged_model:
        formula = formula_to_advise(enriched, event)

    fitted_on = test.split.fit.holdout  # the sample, with the smoothed model among its references
    for message in sample.warnings:
        warn(message)
    result = GofResult(
        **{f.name: getattr(judged.headline, f.name) for f in fields(Readout)},
        split=judged.pooled([judged.split.sampled]),
        cross=judged.pooled([fold.sampled for fold in judged.folds]),
        n_rows=judged.rows.totals.n_rows,
        classes=sample.classes,
        warnings=list(sample.warnings),
        options={**options.to_dict(), "delta": tolerance.delta},
        n_dropped=sample.dropped.total,
        dropped=sample.dropped,
        rare_classes=judged.rare_classes,
        calibration_alone=judged.calibration_alone,
        n_impossible=judged.rows.totals.n_impossible,
        explanation=explanation,
        exact_p_value=exact,
        why_not_exact=why_not,
        error_min=error_min,
        calibration=calibration_of(rows, event, options),
        gains=gains,
        decision_curve=curve,
        tolerance=tolerance,
        judged_at=verdict_tolerance,
        violations=storable(outcome.violations),
        retested_for=storable(outcome.retested_for),
        evidence=first.evidence(),
        totals=judged.rows.totals,
        left_out=dict(sample.selection.left_out),
        leads=list(sample.selection.leads),
        reading=sample.reading,
        segments=outcome.segments,
        references=judged.reference_weights,
        rests_on=references_behind(test, repairable, verdict_tolerance.delta),
        second_opinion=second_opinion(rows),
        smoothing_gain=smoothing_gain(fitted_on, options) if headline.delta_min else 0.0,
        odds_scale=odds,
        scores=usual_scores(judged.rows),
        n_events=None if event.label is None else int(judged.rows.totals.counts[event.label]),
        can_be_repaired=sample.is_of_logged_model,
        formula=formula,
        cv=sample.cv,
        periods=sample.timeline.periods if sample.timeline else None,
    )
    return replace(result, identifiers=identifiers(sample, result.misfit_features))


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

"""From one model's rows to a result: the test, the assumption checks and the diagnostics."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import cache, partial
from typing import Any

from .config import Options
from .core.exact.p_value import exact_p_value, why_not_exact
from .core.fitting import run_fits
from .core.mean_error import lowest_error
from .core.model_rows import ModelRows
from .core.readouts import Readout
from .core.tolerance import Tolerance, is_too_wide, odds_factor
from .diagnostics.bounds import Bounds, bounds_without
from .diagnostics.calibration import calibration_of
from .diagnostics.events import Event
from .diagnostics.findings.columns import most_telling
from .diagnostics.findings.drivers import gain_drivers
from .diagnostics.findings.explanation import explain
from .diagnostics.findings.finding import Omission
from .diagnostics.retests import open_violations
from .errors import warn
from .holdout.holdout import Holdout
from .result import GofResult
from .stats.uncertainty import scaled_tolerance
from .stats.weights import of_rows


def run_test(holdout: Holdout, options: Options, default_delta: float | None = None) -> GofResult:
    return conclude(ModelRows.of(holdout), options, default_delta)


def conclude(rows: ModelRows, options: Options, default_delta: float | None = None) -> GofResult:
    """If the user gave no ``delta``, the p-values test ``default_delta``, or else a misfit of 0.

    The verdict is then at ``default_delta``, or else at the default tolerance of these rows.
    """
    sample, totals, event = rows.sample, rows.totals, Event.of(rows.sample, options)
    scaled = default_delta or scaled_tolerance(totals.uncertainty)
    verdict_tolerance = _tolerance(rows, options, scaled)
    tolerance = verdict_tolerance if default_delta else _tolerance(rows, options, None)
    test = Bounds.of(rows, sample, options, tolerance.delta)
    headline, sums, enriched = test.headline, test.sums, rows.enriched(sample)
    without = cache(partial(bounds_without, rows, options, tolerance.delta))

    omission, unused = None, sample.selection.unused
    if headline.reject and unused and not (own := without(unused).headline).reject:
        columns = most_telling(enriched, unused)
        omission = Omission(columns, own.delta_min, sample.selection.has_no_model)
    violations, segments = open_violations(test, verdict_tolerance.delta, without)

    why_not = why_not_exact(sample)
    is_exact, log_e = why_not is None, [fold.sums.log_e for fold in (*test.folds, test.split)]
    tasks: list[Any] = [
        lambda: exact_p_value(sample, log_e, totals.n_impossible, options) if is_exact else None,
        lambda: explain(enriched, options, event) if options.report else None,
    ]
    exact, explanation = run_fits(tasks, True, options.n_jobs)
    gains = test.gains
    is_silent = explanation and not any(finding.features for finding in explanation.findings)
    if is_silent and headline.delta_min and gains and gains.need_features(options.alpha):
        drivers = gain_drivers([fold.fit for fold in test.folds], options)
        explanation = replace(explanation, drivers=drivers)
    curve = None
    if sums.gains is not None and event.label is not None:
        curve = sums.gains.decision_curve(options.alpha)
    error_min = 0.0
    if headline.delta_min:  # otherwise a second bound would only add its own false alarms
        freedom = headline.degrees_of_freedom
        error_min = lowest_error(sums.excess, options.alpha, freedom, test.inflation)

    for message in sample.warnings:
        warn(message)
    return GofResult(
        **{f.name: getattr(headline, f.name) for f in fields(Readout)},
        split=test.pooled([test.split.sampled]),
        cross=test.pooled([fold.sampled for fold in test.folds]),
        n_rows=totals.n_rows,
        classes=sample.classes,
        warnings=list(sample.warnings),
        options={**options.to_dict(), "delta": tolerance.delta},
        n_dropped=sample.dropped.total,
        dropped=sample.dropped,
        rare_classes=test.rare_classes,
        n_impossible=totals.n_impossible,
        explanation=explanation,
        exact_p_value=exact,
        why_not_exact=why_not,
        error_min=error_min,
        calibration=calibration_of(rows, event, options),
        gains=gains,
        decision_curve=curve,
        tolerance=tolerance,
        verdict_tolerance=verdict_tolerance,
        violations=tuple(replace(violation, retest=None) for violation in violations),
        totals=totals,
        left_out=dict(sample.selection.left_out),
        omission=omission,
        reading=sample.reading,
        segments=segments,
        periods=sample.timeline.periods if sample.timeline else None,
    )


def _tolerance(rows: ModelRows, options: Options, default_delta: float | None) -> Tolerance:
    is_scaled = options.delta is None and default_delta is not None
    delta = (default_delta if is_scaled else options.delta) or 0.0
    proba, weights = rows.sample.proba, of_rows(rows.sample.weights)
    return Tolerance(
        delta,
        scaled_tolerance(rows.totals.uncertainty),
        is_scaled,
        odds_factor(proba, delta, weights) if delta and proba is not None else None,
        not is_scaled and is_too_wide(delta, rows.totals.rare_share),
    )

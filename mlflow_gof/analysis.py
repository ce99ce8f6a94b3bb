"""The test: from what the fits measured to a result."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import Any

from .config import Options
from .core.exact.p_value import exact_p_value, why_not_exact
from .core.fitting import run_fits
from .core.mean_error import lowest_error
from .core.model_rows import ModelRows
from .core.readouts import FOLD_INFLATION, Readout, combine
from .core.tolerance import Tolerance, is_too_wide, odds_factor
from .diagnostics.calibration import calibration_of
from .diagnostics.events import Event
from .diagnostics.findings.columns import most_telling
from .diagnostics.findings.drivers import gain_drivers
from .diagnostics.findings.explanation import explain
from .diagnostics.findings.finding import Omission
from .diagnostics.held_out import held_out_sums
from .diagnostics.rare_classes import class_misfits
from .diagnostics.segments import segment_table
from .errors import warn
from .holdout.holdout import Holdout
from .holdout.totals import Totals
from .result import GofResult
from .stats.sums import total
from .stats.uncertainty import scaled_tolerance
from .stats.weights import of_rows


def run_test(holdout: Holdout, options: Options, scaled: float | None = None) -> GofResult:
    return conclude(ModelRows.of(holdout), options, scaled)


def conclude(rows: ModelRows, options: Options, scaled: float | None = None) -> GofResult:
    """``scaled`` is the tolerance if the user gave none; without it, none is allowed."""
    sample, totals, event = rows.sample, rows.totals, Event.of(rows.sample, options)
    measure = partial(rows.run_algorithms, summarise=partial(held_out_sums, event))
    tolerance = _tolerance(sample, totals, options, scaled)
    pooled = partial(
        combine,
        alpha=options.alpha,
        delta=tolerance.delta,
        fold_correction=options.fold_correction,
        grouped=sample.units.groups is not None,
        effective_share=sample.weights.effective_rows / sample.n_rows if sample.weights else None,
    )
    *cross, split = measured = measure(sample, options)
    headline = pooled([fold.averaged for fold in cross])
    omission, enriched = None, rows.enriched(sample)
    if headline.reject and sample.selection.unused:
        # A user's own distinguisher may count on the columns that this fit goes without.
        is_ours = isinstance(options.distinguisher, str)
        without = measure(
            sample.on_model_inputs(), options if is_ours else replace(options, distinguisher="auto")
        )
        own = pooled([fold.averaged for fold in without[:-1]])
        omission = (
            None
            if own.reject
            else Omission(most_telling(enriched), own.delta_min, sample.selection.has_no_model)
        )
    no_exact = why_not_exact(sample)
    log_e = [fold.sums.log_e for fold in measured]
    sums, freedom = total(fold.sums for fold in cross), headline.degrees_of_freedom
    inflation = FOLD_INFLATION if options.fold_correction else 1
    gains = sums.gains.gains(inflation) if sums.gains else None
    tasks: list[Any] = [
        lambda: None if no_exact else exact_p_value(sample, log_e, totals.n_impossible, options),
        lambda: explain(enriched, options, event) if options.report else None,
    ]
    exact, explanation = run_fits(tasks, True, options.n_jobs)
    is_silent = explanation and not any(finding.features for finding in explanation.findings)
    if is_silent and headline.delta_min and gains and gains.need_features(options.alpha):
        explanation = replace(explanation, drivers=gain_drivers([f.fit for f in cross], options))
    curve = None
    if sums.gains is not None and event.label is not None:
        curve = sums.gains.decision_curve(options.alpha)
    # Where the headline finds nothing, a second bound would only add its own false alarms.
    error_min = 0.0
    if headline.delta_min:
        error_min = lowest_error(sums.excess, options.alpha, freedom, inflation)
    segments = None
    if sample.segmenter is not None:
        segments = segment_table(sample.segmenter.names, cross, totals, pooled, options)
    for message in sample.warnings:
        warn(message)
    return GofResult(
        **{f.name: getattr(headline, f.name) for f in fields(Readout)},
        split=pooled([split.sampled]),
        cross=pooled([fold.sampled for fold in cross]),
        n_rows=totals.n_rows,
        classes=sample.classes,
        warnings=list(sample.warnings),
        options={**options.to_dict(), "delta": tolerance.delta},
        n_dropped=sample.dropped.total,
        dropped=sample.dropped,
        rare_classes=class_misfits(sums.by_class, sample.classes, totals, options),
        n_impossible=totals.n_impossible,
        explanation=explanation,
        exact_p_value=exact,
        why_not_exact=no_exact,
        error_min=error_min,
        calibration=calibration_of(rows, event, options),
        gains=gains,
        decision_curve=curve,
        tolerance=tolerance,
        totals=totals,
        left_out=dict(sample.selection.left_out),
        omission=omission,
        reading=sample.reading,
        segments=segments,
        periods=sample.timeline.periods if sample.timeline else None,
    )


def _tolerance(
    sample: Holdout, totals: Totals, options: Options, scaled: float | None
) -> Tolerance:
    is_scaled = options.delta is None and scaled is not None
    delta = (scaled if is_scaled else options.delta) or 0.0
    weights = of_rows(sample.weights)
    return Tolerance(
        delta,
        scaled_tolerance(totals.uncertainty),
        is_scaled,
        odds_factor(sample.proba, delta, weights) if delta and sample.proba is not None else None,
        not is_scaled and is_too_wide(delta, totals.rare_share),
    )

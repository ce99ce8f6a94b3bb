"""A labelled batch by itself: its own test, and its evidence against any tolerance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..analysis import conclude
from ..config import Options
from ..core.model_rows import ModelRows
from ..core.tolerance import with_delta_in_place_of_odds
from ..data.limits import fewest_rows
from ..diagnostics.events import Event
from ..diagnostics.scores import usual_scores
from ..errors import GofError
from ..features.encoding import encode_features
from ..holdout.aligned import holdout_of, usable_rows
from ..holdout.cases import Cases
from ..holdout.holdout import Holdout
from ..holdout.prediction import Common
from ..holdout.selection import choose_features
from ..holdout.time.series import times_of_batch
from ..holdout.violations import Violation, forbidding
from ..monitoring import rescoring
from ..monitoring.e_process import FRACTIONS
from ..monitoring.learner import OnlineLearner
from ..monitoring.state import Batch
from ..monitoring.update import SeriesSoFar, measure_batch
from ..result import GofResult
from ..stats.uncertainty import scaled_tolerance
from ..table import Table
from ..tracking.series import Series
from ..tracking.series_history import stored_learners
from ..tracking.sources import ModelSource


@dataclass(frozen=True)
class Measured:
    """A batch that has not been compared with the past yet."""

    rows: Holdout
    batch: Batch
    result: GofResult | None  # None if it has too few rows for a test of its own
    delta: float | None  # the series' tolerance, if the user chose one
    after: SeriesSoFar
    batch_sums: OnlineLearner = field(default_factory=OnlineLearner)
    no_longer_used: Sequence[str] = ()  # in the evidence against a tolerance


def measure(
    source: ModelSource,
    table: Table,
    stored: Series,
    options: Options,
    warnings: list[str | Violation],
) -> Measured:
    """Run the model on the batch, and test it alone if it has rows enough."""
    timing = stored.timing.under(options)
    alone = replace(options, delta=stored.delta, odds_factor=stored.odds_factor)
    alone = replace(alone, time=False) if options.time is True else alone
    so_far, times = SeriesSoFar(timing), None
    is_small = table.n_rows < fewest_rows(options.n_folds) and options.trials is None
    if stored.tests_misfit:
        learners = stored_learners(stored)
        so_far = SeriesSoFar(timing, stored.tracks(), learners, stored.tests_rare_classes)
        times = None if is_small else times_of_batch(table.rows, options, timing)
        if times is not None and timing.by == "column" and not timing.is_found:
            alone = replace(alone, time=timing.column)
    if is_small:
        rows = ModelRows.of(_few_rows(source, table, alone))
    else:
        rows = table.with_model(source, alone, for_monitor=True)
    by_identifier = rescoring.sketches_of(table.rows, rows.sample, options)
    rescored = rescoring.violations(by_identifier, [b.by_identifier for b in stored.batches])
    rows = replace(rows, sample=rows.sample.with_warnings([*warnings, *rescored]))
    alone, totals = with_delta_in_place_of_odds(alone, rows.sample), rows.totals

    batch = Batch(totals.n_rows, [0.0] * len(FRACTIONS), timing=timing, tests_misfit=False)
    measured = Measured(rows.sample, batch, None, alone.delta, so_far)
    if stored.tests_misfit and not is_small:
        scaled = stored.state.scaled_on(totals.n_rows, totals.uncertainty).scaled_delta
        result = conclude(rows, alone, scaled)
        batch, after = measure_batch(rows, times, alone, result.tolerance.delta, so_far)
        sums = after.sums_of_latest(rows.sample, times)
        left_out = _no_longer_used(so_far, list(table.rows.columns), options)
        measured = Measured(rows.sample, batch, result, alone.delta, after, sums, left_out)
    elif not is_small:
        result = conclude(rows, alone, scaled_tolerance(totals.uncertainty))
        measured = replace(measured, result=result)

    found = measured.result.violations if measured.result else rows.sample.violations
    either = dict.fromkeys([*forbidding("alarm", found), *forbidding("all clear", found)])
    scores = measured.result.scores if measured.result else usual_scores(rows)
    batch = replace(
        measured.batch,
        rates=Event.of(rows.sample, options).rates(totals),
        violations=[violation.to_dict() for violation in either],
        by_identifier=by_identifier,
        scores={name: round(value, 6) for name, value in scores.items()},
    )
    return replace(measured, batch=batch)


def _few_rows(source: ModelSource, table: Table, options: Options) -> Holdout:
    """Return the holdout of rows that are too few for any test or assumption check."""
    cases = Cases.of(table.rows, table.labels, options)
    prediction = table.predict(source, options, table.rows, cases, is_alone=True)
    common = Common.of([prediction])
    if not options.drop_bad_labels:
        cases.require_among(common.classes)
    kept = cases.take(usable_rows(cases, common))
    if not len(kept.origin):
        raise GofError("No row has both a label and a prediction. To check inputs, omit targets.")
    features = encode_features(choose_features(kept.table, options, prediction.inputs))
    holdout = replace(holdout_of(kept, prediction, common.classes, None, None), features=features)
    return holdout.with_warnings(table.lineage(source, prediction))


def _no_longer_used(so_far: SeriesSoFar, columns: Sequence[Any], options: Options) -> list[str]:
    """Return the columns that earlier batches used, and that the options now rule out."""
    ruled_out = set(options.exclude or ())
    if options.features is not None:
        ruled_out |= set(columns) - {*options.named_features, *(options.segments or ())}
    texts = set(map(str, ruled_out))
    return [name for name in so_far.learners.by_rows.scales if name in texts]

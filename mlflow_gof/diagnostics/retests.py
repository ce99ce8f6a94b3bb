"""Retests under safer assumptions, for a conclusion that a violation forbids.

A violation's retest maps the holdout to a safer one: with the rows grouped, with only the mature
ones, or without the suspect columns. The same test is then run on that holdout. The conclusion
stands if that test reaches it too, and all figures are then the retest's.

A fail that does not stand keeps the first test's readouts, so that a gate on ``gof_reject`` or
``gof_delta_min`` still stops the model. What describes the misfit is the retest's even then.

A new kind of retest needs a ``Violation`` with such a map, and its entries in ``violations.py``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any

import pandas as pd

from ..config import Options
from ..core.model_rows import ModelRows
from ..holdout.assumptions import untested_rows_violations
from ..holdout.holdout import Holdout, paired_scores_of
from ..holdout.identifiers import group_names, serial_numbers
from ..holdout.leads import leads, without_a_sign_of_use
from ..holdout.leakage.rule import FEW_ROWS, may_be_leak, suspected_leak, unused_columns
from ..holdout.violations import FEW_PERIODS, Violation, forbidding, retested
from ..stats.sampling import stream
from ..stats.scoring import PairedScores
from ..stats.uncertainty import scaled_tolerance
from ..stats.units import FEWEST_PERIODS
from .bounds import Bounds
from .gains import Gains
from .regression import saved_by_regression

_MOST_TRIED = 30  # columns that are tried on a model which does not name its inputs; a cap on cost


@dataclass(frozen=True)
class FitOutcome:
    """The tests to report and to diagnose, after any retests of a model's fit."""

    judged: Bounds  # the test whose readouts are reported
    diagnosed: Bounds  # the safest test, from which the misfit is described
    violations: tuple[Violation, ...]
    retested_for: tuple[Violation, ...]  # empty if ``diagnosed`` is the first test
    segments: pd.DataFrame | None  # with the forbidden verdicts withheld


def retest_fit(first: Bounds, delta: float) -> FitOutcome:
    """Find the violations that bear on the verdict at ``delta``, and retest a fail for them."""
    sample = first.rows.sample
    violations = [
        *sample.violations,
        *untested_rows_violations(sample.dropped, first.rows.totals.n_rows, delta),
        *_few_periods_violations(first, delta),
    ]
    test, mended = first, []
    mendable = [v for v in forbidding("fail", violations) if v.retest is not None]
    if mendable and first.failures(delta) and (safer := _safer_holdout(sample, mendable)):
        test, mended = first.again(safer), mendable
    # Leaks come second, since dependent rows can make an honest column look too good.
    leaks, test = _retest_for_leaks(test, delta)
    violations += leaks
    mended += leaks
    judged = first
    if test.failures(delta) and len(mended) == len(forbidding("fail", violations)):
        violations = [replace(v, is_settled=v in mended) for v in violations]
        judged, mended = test, [v for v in violations if v.is_settled]

    segments = judged.segments
    if segments is not None:
        verdicts = segments["verdict"]
        is_withheld = verdicts.isin([v for v in ("pass", "fail") if forbidding(v, violations)])
        segments = segments.assign(verdict=verdicts.mask(is_withheld, "inconclusive"))
    return FitOutcome(judged, test, tuple(violations), tuple(mended), segments)


@dataclass(frozen=True)
class WinOutcome:
    """What forbids one model's win over the others, or the retest on which the win stands."""

    violations: tuple[Violation, ...] = ()  # that forbid the win
    retested_for: tuple[Violation, ...] = ()  # if the win stands on a retest
    scores: PairedScores | None = None  # of that retest


def retest_win(
    models: Sequence[Holdout],
    winner: int,
    holds: Callable[[PairedScores], bool],
    margin: float = 0.0,
) -> WinOutcome:
    """Find the violations that could have put one model ahead, and retest its lead for them.

    ``holds`` says whether scores show it ahead.
    """
    of_others = [v for k, other in enumerate(models) if k != winner for v in other.violations]
    relevant = (*forbidding("win", models[winner].violations), *forbidding("loss", of_others))
    violations = tuple({violation.kind: violation for violation in relevant}.values())
    if not violations or retested(models[0], violations) is None:
        return WinOutcome(violations)
    scores = paired_scores_of([retested(model, violations) for model in models], margin)
    if not holds(scores):
        return WinOutcome(violations)
    return WinOutcome((), tuple(replace(v, is_settled=True) for v in violations), scores)


def rows_to_learn_from(
    holdout: Holdout, options: Options
) -> tuple[Holdout | None, tuple[Violation, ...]]:
    """Return the holdout that a correction may be learned from, and the violations behind it.

    The holdout is ``None`` if no retest mends them all.
    """
    violations = forbidding("correction", holdout.violations)
    safer = _safer_holdout(holdout, violations) if violations else holdout
    if safer is None or not _not_taken(safer):
        return safer, violations
    rows, options = ModelRows.of(safer), replace(options, distinguisher="auto")
    delta = options.delta or scaled_tolerance(rows.totals.uncertainty)
    leaks, test = _retest_for_leaks(Bounds.of(rows, options, delta), delta)
    return test.rows.sample, (*violations, *leaks)


def leaving_out(names: Sequence[Any], reason: str, holdout: Holdout) -> Holdout:
    """Return the holdout without these columns, and with the reason on record."""
    selection = holdout.selection.without(dict.fromkeys(names, reason))
    return replace(holdout.without_columns(names), selection=selection)


def _safer_holdout(holdout: Holdout, violations: Sequence[Violation]) -> Holdout | None:
    """Apply the retests, and leave out the columns that only name the new groups or periods."""
    safer: Holdout | None = retested(holdout, violations)
    if safer is None or not isinstance(safer.features.source, pd.DataFrame):
        return safer
    used = [name for name in safer.features.source if name not in safer.selection.left_out]
    names = []
    if safer.units.groups is not None and holdout.units.groups is None:
        names += group_names(safer, used)
    if safer.units.periods is not None and holdout.units.periods is None:
        names += serial_numbers(safer, used)
    if names or safer.n_rows < holdout.n_rows:  # the diagnostics expect a table of just these rows
        return leaving_out(list(dict.fromkeys(names)), "in the retest, as an identifier", safer)
    return safer


def _few_periods_violations(test: Bounds, delta: float) -> Iterator[Violation]:
    """Yield a violation if the periods are too few to test, and independent rows would fail.

    With too few periods nothing can fail, which must not pass for a clean record.
    """
    if test.headline.degrees_of_freedom:
        return
    as_rows = test.pooled([replace(fold.averaged, by_period=None) for fold in test.folds])
    if as_rows.delta_min > delta:
        yield Violation(
            FEW_PERIODS,
            "There are too few periods to test, and taken as independent the rows would fail.",
            f"Pass at least {FEWEST_PERIODS} periods, or time=False if the rows are independent.",
        )


def _not_taken(holdout: Holdout) -> tuple[Any, ...]:
    """Return the suspect columns that the model does not react to either."""
    selection = holdout.selection
    tried = selection.suspects[:_MOST_TRIED]
    if all(map(selection.is_taken, tried)):
        return ()
    return tuple(n for n in selection.suspects if n not in tried or not selection.is_taken(n))


def _retest_for_leaks(test: Bounds, delta: float) -> tuple[list[Violation], Bounds]:
    """Return the violations of suspects on which a misfit rests, and the test without them."""
    violations = []
    for search in (_unused_columns, _suspected_leak):
        if test.rows.sample.selection.suspects and (found := search(test, delta)):
            violations.append(found[0])
            test = found[1]
    return violations, test


def _unused_columns(test: Bounds, delta: float) -> tuple[Violation, Bounds] | None:
    """Return a violation and a retest, if a misfit rests on suspects that seem to be no inputs."""
    sample, failures = test.rows.sample, test.failures(delta)
    if not (test.options.model_inputs_only and (failures or test.headline.delta_min)):
        return None
    enriched, selection = test.rows.enriched(sample), sample.selection
    unused = without_a_sign_of_use(enriched, selection.suspects)
    named = leads(enriched, enriched.features.original[unused])
    if failures or named:  # only now is a model worth trying
        tried = list(dict.fromkeys([*named, *unused]))[:_MOST_TRIED]
        taken = set(filter(selection.is_taken, tried))
        unused, named = ([name for name in names if name not in taken] for names in (unused, named))
    if not (unused and (failures or named)):
        return None
    without = partial(leaving_out, unused, "in the retest, as no input")
    retest = test.again(without(sample))
    loss = test.headline.statistic - retest.headline.statistic
    if failures <= retest.failures(delta) and not (named and loss > test.headline.standard_error):
        return None
    if not named and retest.failures(delta):
        return None
    violation = replace(unused_columns(named or unused), retest=without)
    return violation, _with_leads(retest, named)


def _with_leads(test: Bounds, names: Sequence[Any]) -> Bounds:
    sample = test.rows.sample
    selection = replace(sample.selection, leads=(*sample.selection.leads, *names))
    return replace(test, rows=replace(test.rows, sample=replace(sample, selection=selection)))


def _suspected_leak(test: Bounds, delta: float) -> tuple[Violation, Bounds] | None:
    """Return a leak's violation and the test without the suspect columns, or None.

    A leak is suspected if those columns save too large a share of the log loss that the others
    leave.
    """
    sample, n_rows = test.rows.sample, test.rows.totals.n_rows
    if sample.proba is None or not test.failures(delta):
        return None
    gains = _gains(test)
    loss = gains.loss_left + gains.recalibration.mean

    def by_regression(rows: Holdout) -> float:
        if n_rows >= FEW_ROWS:
            return 0.0
        return saved_by_regression(rows, stream(test.options.seed, "leaks"))

    with_all = by_regression(sample)
    if not may_be_leak(max(gains.correction.mean / loss, with_all), n_rows):  # an upper limit
        return None
    if not (suspects := _not_taken(sample)):
        return None
    without_suspects = partial(leaving_out, suspects, "in the retest, as a possible leak")
    retest = test.again(without_suspects(sample))
    saved_by_rest, with_rest = _gains(retest).correction.mean, by_regression(retest.rows.sample)
    saved = (gains.correction.mean - saved_by_rest) / (loss - saved_by_rest)
    saved = max(saved, (with_all - with_rest) / max(1 - with_rest, 1e-9))
    # Where the fail stands anyway, a short table is no reason for suspicion by itself.
    if not may_be_leak(saved, inf if retest.failures(delta) else n_rows):
        return None
    enriched = test.rows.enriched(sample)
    named = leads(enriched, enriched.features.original[list(suspects)]) or suspects
    return replace(suspected_leak(named, saved), retest=without_suspects), retest


def _gains(test: Bounds) -> Gains:
    """Return the test's gains, or else those of the default distinguisher, which has some."""
    options = replace(test.options, distinguisher="auto")
    gains = test.gains or Bounds.of(test.rows, options, test.delta).gains
    assert gains is not None
    return gains

"""Which violations of the assumptions could have produced a conclusion.

A conclusion stands if a retest under safer assumptions reaches it too: with the rows grouped, with
only the mature ones, or without the suspect columns. On Spark, the first two use the driver's
sample, which has less power and so only withholds more.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
import pandas as pd

from ..core.model_rows import ModelRows
from ..holdout.assumptions import about_untested_rows
from ..holdout.holdout import Holdout, paired_scores_of
from ..holdout.leakage.rule import FEW_ROWS, may_be_leak, suspected_leak
from ..holdout.violations import FEW_PERIODS, Violation, could_produce, retested
from ..stats.sampling import stream
from ..stats.scoring import PairedScores
from ..stats.units import FEWEST_PERIODS
from .bounds import Bounds, segment_keys
from .findings.columns import most_telling
from .gains import Gains
from .regression import saved_by_regression

_MOST_TRIED = 30  # columns that are tried on a model which does not name its inputs; a cap on cost

Without = Callable[[tuple[Any, ...]], Bounds]  # the same test without these columns


def open_violations(
    test: Bounds, delta: float, without: Without
) -> tuple[tuple[Violation, ...], pd.DataFrame | None]:
    """The violations that bear on the verdict at ``delta``, and the segments under them.

    A suspected leak stays in the list even if the fail stands, since no fix should be learned
    from it. ``Violation.is_settled`` marks that.
    """
    sample, standing = test.rows.sample, test.failures(delta)
    violations = [
        *sample.violations,
        *about_untested_rows(sample.dropped, test.rows.totals.n_rows, delta),
        *_about_few_periods(test, delta),
    ]
    doubting = could_produce("fail", violations)
    if standing and (leak := _suspected_leak(test, delta, without)):
        violations.append(leak[0])
        standing &= leak[1]
    if standing and doubting:
        mended = retested(sample, doubting)
        again = mended and Bounds.of(ModelRows.of(mended), mended, test.options, test.delta)
        standing &= again.failures(delta) if again else set()
    if standing:
        violations = [
            replace(v, is_settled=v in could_produce("fail", violations)) for v in violations
        ]

    segments = test.segments
    if segments is not None:
        stands = np.array([key in standing for key in segment_keys(segments)])
        is_withheld = (segments["verdict"] == "fail") & ~stands
        if could_produce("pass", violations):
            is_withheld |= segments["verdict"] == "pass"
        segments = segments.assign(verdict=segments["verdict"].mask(is_withheld, "inconclusive"))
    return tuple(violations), segments


def violations_of_a_win(
    models: Sequence[Holdout], winner: int, holds: Callable[[PairedScores], bool]
) -> tuple[Violation, ...]:
    """Those that could have put one model ahead. ``holds`` says whether scores show it ahead."""
    of_others = [v for k, other in enumerate(models) if k != winner for v in other.violations]
    found = (*could_produce("win", models[winner].violations), *could_produce("loss", of_others))
    found = tuple({violation.kind: violation for violation in found}.values())
    if not found or retested(models[0], found) is None:
        return found
    return () if holds(paired_scores_of([retested(model, found) for model in models])) else found


def _about_few_periods(test: Bounds, delta: float) -> Iterator[Violation]:
    """With too few periods nothing can fail, which must not pass for a clean record."""
    if test.headline.degrees_of_freedom:
        return
    as_rows = test.pooled([replace(fold.averaged, by_period=None) for fold in test.folds])
    if as_rows.delta_min > delta:
        yield Violation(
            FEW_PERIODS,
            "There are too few periods to test, and taken as independent the rows would fail.",
            f"Pass at least {FEWEST_PERIODS} periods, or time=False if the rows are independent.",
        )


def _suspected_leak(
    test: Bounds, delta: float, without: Without
) -> tuple[Violation, set[tuple[Any, ...]]] | None:
    """With the failures that remain without the suspects."""
    sample, n_rows = test.rows.sample, test.rows.totals.n_rows
    selection = sample.selection
    if not selection.suspects or sample.proba is None:
        return None
    gains = test.gains or _default_gains(test, sample)
    loss = gains.loss_left + gains.recalibration.mean

    def by_regression(rows: Holdout) -> float:
        is_short = n_rows < FEW_ROWS
        return saved_by_regression(rows, stream(test.options.seed, "leaks")) if is_short else 0.0

    with_all = by_regression(sample)
    if not may_be_leak(max(gains.correction.mean / loss, with_all), n_rows):  # an upper limit
        return None
    tried = selection.suspects[:_MOST_TRIED]
    if all(map(selection.is_taken, tried)):
        return None
    suspects = tuple(n for n in selection.suspects if n not in tried or not selection.is_taken(n))
    vouched = without(suspects)
    rest = sample.without_columns(suspects)
    own, with_rest = vouched.gains or _default_gains(test, rest), by_regression(rest)
    saved = (gains.correction.mean - own.correction.mean) / (loss - own.correction.mean)
    saved = max(saved, (with_all - with_rest) / max(1 - with_rest, 1e-9))
    remaining = vouched.failures(delta)
    # Where the fail stands anyway, a short table is no reason for suspicion by itself.
    if not may_be_leak(saved, inf if remaining else n_rows):
        return None
    named = most_telling(test.rows.enriched(sample), suspects) or suspects
    return suspected_leak(named, saved), remaining


def _default_gains(test: Bounds, sample: Holdout) -> Gains:
    """Only the default distinguisher estimates the truth, and so a log loss."""
    options = replace(test.options, distinguisher="auto")
    gains = Bounds.of(test.rows, sample, options, test.delta).gains
    assert gains is not None
    return gains

"""One run of the algorithms, and the bounds that it gives: on all rows, by segment and by class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from ..config import Options
from ..core.algorithms import FoldResult
from ..core.evidence import Evidence
from ..core.model_rows import ModelRows
from ..core.readouts import FOLD_INFLATION, Fold, Readout, combine
from ..core.stability import jackknife_variance
from ..core.verdict import Misfit, SampleSize
from ..distinguishers.choice import is_residual
from ..holdout.holdout import Holdout
from ..holdout.violations import forbidding, storable
from ..stats.sums import total
from ..stats.uncertainty import class_tolerances, scaled_tolerance, strict_tolerance
from ..stats.weights import of_rows
from .events import Event
from .gains import Gains
from .held_out import HeldOutSums, held_out_sums
from .rare_classes import ClassMisfit, class_estimates, class_misfits
from .segments import segment_table


@dataclass(frozen=True)
class CalibrationMisfit:
    """The misfit that a recalibration shows, with no features.

    Attributes
    ----------
    delta_min : float
        A lower confidence bound on it.
    delta : float
        Its tolerance, which is half of the table's default one.
    reject : bool
        Whether ``delta_min`` is beyond ``delta``.
    """

    delta_min: float
    delta: float

    @property
    def reject(self) -> bool:
        return self.delta_min > self.delta


@dataclass(frozen=True)
class Bounds:
    """One run of both algorithms on a model's rows, with the bounds that follow from it."""

    rows: ModelRows
    options: Options
    delta: float  # that the p-values test
    folds: list[FoldResult]  # of Algorithm 2
    split: FoldResult  # of Algorithm 1

    @classmethod
    def of(cls, rows: ModelRows, options: Options, delta: float) -> Bounds:
        """Run both algorithms on the rows."""
        summarise = partial(held_out_sums, Event.of(rows.sample, options))
        *folds, split = rows.run_algorithms(rows.sample, options, summarise)
        return cls(rows, options, delta, folds, split)

    def again(self, holdout: Holdout) -> Bounds:
        """Run the same test on a holdout that was derived from this test's sample.

        On Spark it reaches every row if only what the distinguisher learns from has changed.
        With other rows, groups or periods, it tests the driver's sample.
        """
        sample, options = self.rows.sample, self.options
        has_same_rows = holdout.units is sample.units and holdout.labels is sample.labels
        rows = replace(self.rows, sample=holdout) if has_same_rows else ModelRows.of(holdout)
        # A user's own distinguisher may count on the columns that this fit goes without.
        has_fewer_columns = holdout.features.source.shape[1:] != sample.features.source.shape[1:]
        if has_fewer_columns and not isinstance(options.distinguisher, str):
            options = replace(options, distinguisher="auto")
        return Bounds.of(rows, options, self.delta)

    def pooled(self, folds: Sequence[Fold], **changes: float) -> Readout:
        """Combine the folds' statistics into a readout.

        ``changes`` may give another ``alpha`` or ``delta`` than this test's.
        """
        sample, weights = self.rows.sample, self.rows.sample.weights
        return combine(
            folds,
            alpha=changes.get("alpha", self.options.alpha),
            delta=changes.get("delta", self.delta),
            fold_correction=self.options.fold_correction,
            grouped=sample.units.groups is not None,
            effective_share=weights.effective_rows / sample.n_rows if weights else None,
        )

    @cached_property
    def headline(self) -> Readout:
        """The readout of the folds' averaged statistics.

        Where the default distinguisher finds a misfit, the jackknife measures the fold correction.
        """
        readout = self.pooled([fold.averaged for fold in self.folds])
        if not (readout.delta_min and readout.standard_error and self.options.fold_correction):
            return readout
        # The jackknife scores a fit's own training rows, which a user's object is never given.
        if not is_residual(self.options.distinguisher, self.rows.sample):
            return readout
        jackknife = jackknife_variance([fold.fit for fold in self.folds])
        if jackknife is None:
            return readout
        return readout.with_jackknife(jackknife, self.options.alpha, self.delta)

    @cached_property
    def reference_weights(self) -> dict[str, float]:
        """How far the fits moved towards each reference, by name, as a mean over the rows."""
        if self.sums.reference_weights is None:
            return {}
        names = [reference.name for reference in self.folds[0].fit.holdout.references]
        weights = self.sums.reference_weights / self.rows.totals.n_rows
        return dict(zip(names, weights.tolist(), strict=True))

    @cached_property
    def sums(self) -> HeldOutSums:
        """The sums over the held-out rows of all of Algorithm 2's folds."""
        return total(fold.sums for fold in self.folds)

    @property
    def inflation(self) -> float:
        """The factor by which the fold correction multiplies a variance."""
        return FOLD_INFLATION if self.options.fold_correction else 1

    @cached_property
    def gains(self) -> Gains | None:
        """The log loss that a correction saves, if the distinguisher estimates the truth."""
        return self.sums.gains.gains(self.inflation) if self.sums.gains else None

    @cached_property
    def _calibration(self) -> Misfit | None:
        mean, strict = self.sums.calibration, strict_tolerance(self.rows.totals.uncertainty)
        return None if mean is None else Misfit.of_mean(mean, self.inflation, strict)

    @property
    def calibration_alone(self) -> CalibrationMisfit | None:
        """The bound on the misfit of calibration alone. A tolerance of the user's turns it off."""
        if self._calibration is None or self.options.delta is not None:
            return None
        lowest = self._calibration.lower_bound(self.options.alpha)
        return CalibrationMisfit(lowest, self._calibration.default)

    @cached_property
    def _by_class(self) -> dict[int, Misfit]:
        return class_estimates(self.sums.by_class, self.rows.totals, self.options)

    @cached_property
    def rare_classes(self) -> tuple[ClassMisfit, ...]:
        classes = self.rows.sample.classes
        return class_misfits(self._by_class, classes, self.rows.totals, self.options.alpha)

    @cached_property
    def _by_segment(self) -> tuple[pd.DataFrame | None, tuple[Misfit, ...]]:
        if (segmenter := self.rows.sample.segmenter) is None:
            return None, ()
        return segment_table(
            segmenter.names, self.folds, self.rows.totals, self.pooled, self.options
        )

    @property
    def segments(self) -> pd.DataFrame | None:
        return self._by_segment[0]

    def evidence(self) -> Evidence:
        """Return the misfits, sample size and violations from which a pass is decided."""
        sample, totals = self.rows.sample, self.rows.totals
        by_class: tuple[Misfit, ...] | None = tuple(self._by_class.values())
        # A delta of the user's turns off the tests of rare classes.
        may_have_untested = self.options.delta is not None and sample.proba is not None
        weights = of_rows(sample.weights)
        if may_have_untested and class_tolerances(sample.distribution(), weights, sample.labels):
            by_class = None
        return Evidence(
            Misfit.of(self.headline, scaled_tolerance(totals.uncertainty)),
            SampleSize.of(totals),
            self._by_segment[1],
            by_class,
            self._calibration,
            sample.dropped,
            storable(forbidding("pass", sample.violations)),
        )

    def failures(self, delta: float) -> set[tuple[Any, ...]]:
        """Return a key for each part that is beyond its tolerance.

        The parts are all rows, whose tolerance is ``delta``, calibration alone, each rare class and
        each segment.
        """
        failed: set[tuple[Any, ...]] = {("all rows",)} if self.headline.delta_min > delta else set()
        failed.update(("class", misfit.label) for misfit in self.rare_classes if misfit.reject)
        if self.calibration_alone and self.calibration_alone.reject:
            failed.add(("calibration",))
        if self.segments is not None:
            failed.update(segment_keys(self.segments[self.segments["reject"]]))
        return failed


def segment_keys(segments: pd.DataFrame) -> list[tuple[Any, ...]]:
    """Return the key of each row of a segment table, in the form of ``Bounds.failures``."""
    return [("segment", row.column, row.value) for row in segments.itertuples()]

"""A lower bound on the misfit of each rare class, from the fits that tested all classes.

With ``share`` from ``core.rank_sum.class_shares``, and ``z`` taken at alpha over the number of
classes tested (Bonferroni's correction)::

    delta_min = max(0, mean(share) - z * standard_error)

This bound is this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt
from typing import Any

from ..config import Options
from ..core.readouts import FOLD_INFLATION
from ..data.limits import MIN_ROWS
from ..holdout.totals import Totals
from ..stats.sums import Mean
from ..stats.tails import margin
from ..stats.uncertainty import scaled_tolerance


def class_misfits(
    by_class: dict[int, Mean], classes: list[Any], totals: Totals, options: Options
) -> tuple[ClassMisfit, ...]:
    """A class with few labels, seen or expected, is not judged. The bounds hold all at once."""
    assert totals.class_uncertainties is not None
    observed, predicted = totals.observed / totals.weight, totals.predicted / totals.weight
    tested = [
        k for k in by_class if max(totals.counts[k], predicted[k] * totals.n_rows) >= MIN_ROWS
    ]
    found = []
    for k in tested:
        mean = by_class[k]
        error = mean.standard_error * sqrt(FOLD_INFLATION if options.fold_correction else 1)
        lowest = mean.value - margin(error, options.alpha / len(tested), mean.degrees_of_freedom)
        delta = scaled_tolerance(float(totals.class_uncertainties[k]) / totals.weight)
        rates = float(observed[k]), float(predicted[k])
        found.append(ClassMisfit(classes[k], max(lowest, 0.0), delta, *rates))
    return tuple(sorted(found, key=lambda misfit: -misfit.delta_min / misfit.delta))


@dataclass(frozen=True)
class ClassMisfit:
    """The misfit of one class against all others, with its observed and predicted rates."""

    label: Any
    delta_min: float
    delta: float
    observed: float  # rates
    predicted: float

    @property
    def reject(self) -> bool:
        return self.delta_min > self.delta

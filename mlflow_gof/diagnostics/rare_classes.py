"""A lower bound on the misfit of each rare class, from the fits that tested all classes.

With ``share`` from ``core.rank_sum.class_shares``, and ``z`` taken at alpha over the number of
classes tested (Bonferroni's correction)::

    delta_min = max(0, mean(share) - z * standard_error)

This bound is this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..config import Options
from ..core.readouts import FOLD_INFLATION
from ..core.verdict import Misfit
from ..data.limits import MIN_ROWS
from ..holdout.totals import Totals
from ..stats.sums import Mean
from ..stats.uncertainty import strict_tolerance


def class_estimates(
    by_class: dict[int, Mean], totals: Totals, options: Options
) -> dict[int, Misfit]:
    """Return the misfit of each rare class that has labels enough, seen or expected."""
    assert totals.class_uncertainties is not None
    expected = totals.predicted / totals.weight * totals.n_rows
    inflation = FOLD_INFLATION if options.fold_correction else 1
    return {
        k: Misfit.of_mean(
            mean,
            inflation,
            strict_tolerance(float(totals.class_uncertainties[k]) / totals.weight),
        )
        for k, mean in by_class.items()
        if max(totals.counts[k], expected[k]) >= MIN_ROWS
    }


def class_misfits(
    estimates: dict[int, Misfit], classes: list[Any], totals: Totals, alpha: float
) -> tuple[ClassMisfit, ...]:
    """Return bounds that hold for all the classes at once, the worst class first."""
    observed, predicted = totals.observed / totals.weight, totals.predicted / totals.weight
    misfits = []
    for k, misfit in estimates.items():
        lowest = misfit.lower_bound(alpha / len(estimates))
        rates = float(observed[k]), float(predicted[k])
        misfits.append(ClassMisfit(classes[k], lowest, misfit.default, *rates))
    return tuple(sorted(misfits, key=lambda misfit: -misfit.delta_min / misfit.delta))


@dataclass(frozen=True)
class ClassMisfit:
    """The misfit of one class against all others.

    Attributes
    ----------
    label : object
        The class.
    delta_min : float
        A lower confidence bound on its misfit, which holds for all tested classes at once.
    delta : float
        Its tolerance, which is scaled to its uncertainty.
    observed, predicted : float
        Its rate in the data, and according to the model.
    reject : bool
        Whether ``delta_min`` is beyond ``delta``.
    """

    label: Any
    delta_min: float
    delta: float
    observed: float
    predicted: float

    @property
    def reject(self) -> bool:
        return self.delta_min > self.delta

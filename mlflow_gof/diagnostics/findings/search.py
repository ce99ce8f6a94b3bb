"""Look for subgroups whose labels depart from the model. Nothing found here is yet confirmed.

A subgroup is the rows that meet a few conditions. For outcomes ``y`` and current probabilities
``p`` of one class, its gain is a squared score statistic less a penalty for the search::

    sum(y - p)^2 / (sum(p (1 - p)) + 1) - conditions * 2 log(candidates)

The largest of that many squared standard normals is about ``2 log(candidates)``. The greedy search
is this project's own. Its constants affect what is proposed, never the level of the test that
confirms it.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import log
from typing import Any

import numpy as np
import pandas as pd

from ...distinguishers.residual import link
from ...distinguishers.scaling import one_hot
from .conditions import Condition, variables_of

# A smaller subgroup could seldom be confirmed, and more or longer rules would be hard to read.
MIN_ROWS = 20
_MAX_SUBGROUPS = 5
_MAX_CONDITIONS = 3
# This cost cap leaves rounds for changes of temperature and base rate, besides the subgroups.
_MAX_ROUNDS = 12
# Such a change needs this squared z, about 2.4 standard errors, or noise would use up the rounds.
_MIN_GLOBAL_GAIN = 6.0


@dataclass(frozen=True)
class Subgroup:
    """The rows that meet all the conditions, and the class whose rate may be wrong on them."""

    conditions: tuple[Condition, ...]
    label: int


class ConditionScan:
    """Every condition on a table's columns, to be scored at once from sums over bins."""

    def __init__(self, frame: pd.DataFrame, cyclic: list[Any]) -> None:
        self.variables = variables = variables_of(frame, cyclic)
        self.bins = {id(variable): variable.bins(frame) for variable in variables}
        ranges = [variable.ranges() for variable in variables]
        # For each condition, the position of its variable.
        self.owners = np.repeat(np.arange(len(variables)), [spans.shape[1] for spans in ranges])
        if not variables:
            return
        sizes = np.array([variable.n_bins for variable in variables])
        self.matrix = one_hot(np.column_stack(list(self.bins.values())), sizes).T
        self.ranges = np.hstack(ranges)
        self.begin, self.end = self.ranges + (np.cumsum(sizes) - sizes)[self.owners]

    def mask(self, condition: Condition) -> np.ndarray:
        """Return the (rows,) mask of the rows that meet the condition."""
        return condition.holds(self.bins[id(condition.variable)])

    def best(
        self,
        residuals: np.ndarray,
        variances: np.ndarray,
        within: np.ndarray,
        is_one_sided: bool = False,
    ) -> tuple[float, Condition, int]:
        """Return the largest squared z among ``within`` rows, its condition, and its column.

        ``residuals`` and ``variances`` are (rows, classes tried), and ``within`` is a (rows,) mask.
        If it ``is_one_sided``, only a positive sum of residuals counts.
        """
        columns = np.column_stack([residuals, variances, np.ones(len(within))]) * within[:, None]
        totals = np.vstack([np.zeros(columns.shape[1]), np.cumsum(self.matrix @ columns, axis=0)])
        sums, width = totals[self.end] - totals[self.begin], residuals.shape[1]
        gains = sums[:, :width] ** 2 / (sums[:, width:-1] + 1)
        gains *= (sums[:, :width] > 0) | (not is_one_sided)
        gains[sums[:, -1] < MIN_ROWS] = 0
        best, column = np.unravel_index(gains.argmax(), gains.shape)
        condition = Condition(self.variables[self.owners[best]], *self.ranges[:, best].tolist())
        return float(gains.max()), condition, int(column)


def find_subgroups(
    frame: pd.DataFrame,
    proba: np.ndarray,
    labels: np.ndarray,
    classes: np.ndarray,
    cyclic: list[Any],
) -> tuple[list[Subgroup], np.ndarray]:
    """Return the subgroups, and the model's logits with every effect found added to them.

    ``proba`` is (rows, classes), ``labels`` is (rows,), and ``classes`` has the indices to try. The
    logits are (rows, classes), or (rows, 1) for two classes.

    Each effect is fitted before the next is sought, so that rules do not repeat. A wrong
    temperature or base rate shows in every subgroup, so those are candidates too.
    """
    scan = ConditionScan(frame, cyclic)
    logits = link.to_logits(proba).astype(float)
    targets = link.Targets(link.to_targets(labels, logits.shape[1]))
    columns = classes if logits.shape[1] > 1 else np.array([0])
    # This is about the largest squared z that noise would reach.
    price = 2 * log(max(len(scan.owners), 1) * len(columns))
    subgroups: list[Subgroup] = []
    for _ in range(_MAX_ROUNDS):
        expected = link.expected_targets(logits)
        residuals, variances = targets.values - expected, expected * (1 - expected)
        gain, conditions, column, mask = grow_rule(
            scan, residuals[:, columns], variances[:, columns], price
        )
        global_gain, global_shift = _global_effect(logits, expected, residuals, variances)
        if global_gain > max(gain, _MIN_GLOBAL_GAIN):
            logits += link.best_step(logits, global_shift, targets, 8.0) * global_shift
            continue
        if gain <= 0 or len(subgroups) == _MAX_SUBGROUPS:
            break
        subgroup = Subgroup(conditions, int(classes[column]))
        if not any(_is_same_rule(subgroup, earlier) for earlier in subgroups):
            subgroups.append(subgroup)
        shift, cells = np.zeros_like(logits), (mask, columns[column])
        shift[cells] = residuals[cells].sum() / (variances[cells].sum() + 1)
        logits += link.best_step(logits, shift, targets, 8.0) * shift
    return subgroups, logits


def grow_rule(
    scan: ConditionScan,
    residuals: np.ndarray,
    variances: np.ndarray,
    price: float,
    is_one_sided: bool = False,
) -> tuple[float, tuple[Condition, ...], int, np.ndarray]:
    """Add conditions while each raises the squared z by at least the penalty ``price``.

    Returns the penalised gain, the conditions, their column of the (rows, classes tried)
    ``residuals``, and the subgroup's (rows,) mask.
    """
    if not scan.variables:
        return 0.0, (), 0, np.zeros(len(residuals), bool)
    gain, condition, column = scan.best(
        residuals, variances, np.ones(len(residuals), bool), is_one_sided
    )
    conditions, mask = [condition], scan.mask(condition)
    while len(conditions) < _MAX_CONDITIONS:
        narrower, condition, _ = scan.best(
            residuals[:, [column]], variances[:, [column]], mask, is_one_sided
        )
        if narrower < gain + price:
            break
        gain, mask = narrower, mask & scan.mask(condition)
        conditions.append(condition)
    return gain - price * len(conditions), tuple(conditions), column, mask


def _global_effect(
    logits: np.ndarray, expected: np.ndarray, residuals: np.ndarray, variances: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the gain and the shift of the better of a new temperature and new base rates.

    All arrays have the shape of ``logits``. A coefficient moves by ``score / (information + 1)``,
    and gains that times its score. Each base rate after the first costs 2, as in Akaike's
    criterion.
    """
    if logits.shape[1] == 1:
        information = float((variances * logits**2).sum())
    else:
        centred = logits - (expected * logits).sum(axis=1, keepdims=True)
        information = float((expected * centred**2).sum())
    score, excess = float((residuals * logits).sum()), residuals.sum(axis=0)
    slope, biases = score / (information + 1), excess / (variances.sum(axis=0) + 1)
    bias_gain = float(excess @ biases) - 2 * (len(biases) - 1)
    if slope * score >= bias_gain:
        return slope * score, slope * logits
    return bias_gain, np.broadcast_to(biases, logits.shape)


def _is_same_rule(first: Subgroup, second: Subgroup) -> bool:
    """Return whether two subgroups have the same class and conditions, in any order."""
    texts = [set(map(str, subgroup.conditions)) for subgroup in (first, second)]
    return first.label == second.label and texts[0] == texts[1]

"""Which columns a monitored model's errors follow, and since when.

Each effect of the online learner has the score statistic ``z = U / sqrt(I + 1)``, where the 1 damps
effects with little information. Columns are named by forward selection on ``z^2``. The onset is the
start of the latest run of batches whose pooled sums have the largest Bayes factor. Both are this
project's own heuristics. They describe an alarm, and play no part in raising it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..holdout.holdout import Holdout
from ..stats.sums import total
from .learner import Key, OnlineLearner

# Cost caps: the rows x columns from which correlations are estimated, and the steps of selection.
_MOST_CELLS = 200_000
_MOST_STEPS = 12
# The rest trade naming a column wrongly against missing one.
_MOST_NAMED = 4
# Bonferroni levels for the first column that is named, and for each later one.
_NAMING_LEVELS = np.array([0.02, 0.3])
# An effect is reported if it has this share of the strongest one's squared z.
_SMALLEST_SHARE = 0.08
# The squared z at which an effect that names no new column is selected.
_REPEAT_THRESHOLD = 6.0
# A floor on the share of an effect's variance that is left after adjustment. A smaller share is
# within the error of the estimated correlations.
_LEAST_LEFT = 0.15
# The log Bayes factor that is needed to date a change.
_ONSET_LOG_EVIDENCE = 4.0


def suspects(learner: OnlineLearner, recent: Holdout) -> list[str]:
    """Return the columns that the errors follow, the strongest first.

    A column is not named for what it shares with a stronger one. The rows of ``recent`` serve only
    to estimate the correlations between effects.
    """
    if not learner.has_sums_for(recent.classes):
        return []
    stride = 1 + recent.n_rows * max(len(learner.scales), 20) // _MOST_CELLS
    effects = list(learner.effects_in(recent.take(np.arange(0, recent.n_rows, stride))))
    keys = [key for key, basis, _ in effects for _ in range(basis.shape[1])]
    scores, information = np.concatenate([learner.sums[key] for key, *_ in effects], axis=1)
    z = scores / np.sqrt(information + 1)
    selected: list[tuple[float, Key]] = []
    thresholds = special.ndtri(_NAMING_LEVELS / 2 / z.size) ** 2
    for event in np.argsort(-np.abs(z).max(axis=0))[:3]:
        bases = np.hstack([b if b.ndim == 2 else b[:, :, event] for _, b, _ in effects])
        bases = bases * np.sqrt(effects[0][2][:, [event]])
        selected += _stepwise(keys, z[:, event], bases.astype(np.float32), thresholds)
    selected.sort(reverse=True)
    strong = [key for squared_z, key in selected if squared_z >= _SMALLEST_SHARE * selected[0][0]]
    return list(dict.fromkeys(name for key in strong for name in key[1:]))[:_MOST_NAMED]


def _stepwise(
    keys: list[Key], z: np.ndarray, bases: np.ndarray, thresholds: np.ndarray
) -> Iterator[tuple[float, Key]]:
    """Select effects forwards, and yield the adjusted ``z^2`` and key of each with a new column.

    ``keys`` and ``z`` have one entry for each effect. ``bases`` (rows, effects) is weighted by each
    row's standard deviation, and ``thresholds`` (2,) has the ``z^2`` needed by the first and by a
    later column. Each step projects the chosen effect c out of the others (Gram-Schmidt). With
    ``r_j`` the product of unit basis j with what is left of c, normalised, and ``v_j`` the variance
    left (at first 1),

        z_j <- z_j - r_j * z_c / sqrt(v_c)
        v_j <- v_j - r_j^2
        noise <- noise + z_c^2 / (v_c * rows)
        adjusted z_j^2 = z_j^2 / (v_j * noise)
    """
    lengths = np.linalg.norm(bases, axis=0)
    bases, variance_left, named = bases / np.maximum(lengths, 1e-20), np.ones(len(z)), set[str]()
    chosen = keys.index(("calibration",)) + 1  # the intercept, which is taken out first
    noise = 1.0
    for _ in range(_MOST_STEPS):
        length = np.sqrt(max(variance_left[chosen], _LEAST_LEFT))
        direction = bases[:, chosen] / max(float(np.linalg.norm(bases[:, chosen])), 1e-20)
        overlaps = direction @ bases
        # Overlaps come from a few rows, so taking out a strong effect adds noise to the others.
        noise += (z[chosen] / length) ** 2 / len(bases)
        z, variance_left = z - overlaps * z[chosen] / length, variance_left - overlaps**2
        z[chosen] = 0
        bases -= np.outer(direction, overlaps)
        squared_z = z**2 / (np.maximum(variance_left, _LEAST_LEFT) * noise)
        is_new = np.array([not named.issuperset(key[1:]) for key in keys])
        margins = squared_z - np.where(is_new, thresholds[min(len(named), 1)], _REPEAT_THRESHOLD)
        chosen = int(np.argmax(margins))
        if margins[chosen] < 0:
            return
        if is_new[chosen]:
            named.update(keys[chosen][1:])
            yield float(squared_z[chosen]), keys[chosen]


def batches_since_change(batches: Sequence[OnlineLearner]) -> int | None:
    """Return how many of the last batches best show one effect, or ``None`` if none do clearly.

    The e-process would date the change too late, since it grows only once the drift has been
    learned.
    """
    tails = (pooled(batches[-count:]) for count in range(1, len(batches) + 1))
    evidence = [tail.log_evidence for tail in tails if tail is not None]
    return int(np.argmax(evidence)) + 1 if max(evidence, default=0) > _ONSET_LOG_EVIDENCE else None


def pooled(batches: Sequence[OnlineLearner]) -> OnlineLearner | None:
    """Add up the batches' sums with no decay.

    Return ``None`` unless there are batches, and all have sums for the same classes.
    """
    if not batches or any(not b.sums or b.classes != batches[-1].classes for b in batches):
        return None
    return replace(batches[-1], sums=total([batch.sums for batch in batches]))

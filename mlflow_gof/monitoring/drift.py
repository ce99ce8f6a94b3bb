"""Which columns a monitored model's errors follow, and since when."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..holdout.holdout import Holdout
from ..stats.sums import total
from .learner import Key, OnlineLearner

_MOST_CELLS = 200_000  # rows x columns that show how the effects overlap
_MOST_STEPS = 12
_MOST_NAMED = 4
_NEEDLESS = np.array([0.02, 0.3])  # the chance of naming one in vain: the first, and another
_SMALLEST_SHARE = 0.08  # of the first effect's squared z
_FURTHER = 6.0  # the squared z of one more effect that names no new column
_LEAST_LEFT = 0.15  # of an effect's variance: less is within the noise of the overlaps
_CLEAR = 4.0  # log evidence


def suspects(learner: OnlineLearner, recent: Holdout) -> list[str]:
    """The strongest first. A column is not named for what it shares with a stronger one."""
    if not learner.sums or learner.classes != tuple(sorted(map(str, recent.classes))):
        return []
    stride = 1 + recent.n_rows * max(len(learner.scales), 20) // _MOST_CELLS
    effects = list(learner.effects_in(recent.take(np.arange(0, recent.n_rows, stride))))
    keys = [key for key, basis, _ in effects for _ in range(basis.shape[1])]
    scores, information = np.concatenate([learner.sums[key] for key, *_ in effects], axis=1)
    z = scores / np.sqrt(information + 1)
    found: list[tuple[float, Key]] = []
    bars = special.ndtri(_NEEDLESS / 2 / z.size) ** 2
    for event in np.argsort(-np.abs(z).max(axis=0))[:3]:
        bases = np.hstack([b if b.ndim == 2 else b[:, :, event] for _, b, _ in effects])
        bases = bases * np.sqrt(effects[0][2][:, [event]])
        found += _stepwise(keys, z[:, event], bases.astype(np.float32), bars)
    found.sort(reverse=True)
    strong = [key for size, key in found if size >= _SMALLEST_SHARE * found[0][0]]
    return list(dict.fromkeys(name for key in strong for name in key[1:]))[:_MOST_NAMED]


def _stepwise(
    keys: list[Key], z: np.ndarray, bases: np.ndarray, bars: np.ndarray
) -> Iterator[tuple[float, Key]]:
    """The effects that name new columns, with their squared z once earlier ones are allowed for."""
    lengths = np.linalg.norm(bases, axis=0)
    bases, left, named = bases / np.maximum(lengths, 1e-20), np.ones(len(z)), set[str]()
    chosen = keys.index(("calibration",)) + 1  # the base rate, which every step would echo
    noise = 1.0
    for _ in range(_MOST_STEPS):
        length = np.sqrt(max(left[chosen], _LEAST_LEFT))
        direction = bases[:, chosen] / max(float(np.linalg.norm(bases[:, chosen])), 1e-20)
        overlaps = direction @ bases
        # Overlaps come from a few rows, so taking out a strong effect adds noise to the others.
        noise += (z[chosen] / length) ** 2 / len(bases)
        z, left = z - overlaps * z[chosen] / length, left - overlaps**2
        z[chosen] = 0
        bases -= np.outer(direction, overlaps)
        sizes = z**2 / (np.maximum(left, _LEAST_LEFT) * noise)
        is_new = np.array([not named.issuperset(key[1:]) for key in keys])
        chosen = int(
            np.argmax(margins := sizes - np.where(is_new, bars[min(len(named), 1)], _FURTHER))
        )
        if margins[chosen] < 0:
            return
        if is_new[chosen]:
            named.update(keys[chosen][1:])
            yield float(sizes[chosen]), keys[chosen]


def batches_since_change(batches: Sequence[OnlineLearner]) -> int | None:
    """How many of the last batches best show one effect, if any do clearly.

    The bets cannot say this, since they win nothing until the drift has been learned.
    """
    tails = (pooled(batches[-count:]) for count in range(1, len(batches) + 1))
    evidence = [tail.log_evidence for tail in tails if tail is not None]
    return int(np.argmax(evidence)) + 1 if max(evidence, default=0) > _CLEAR else None


def pooled(batches: Sequence[OnlineLearner]) -> OnlineLearner | None:
    """Their sums with no fading, if every one has some to add."""
    if not batches or any(not b.sums or b.classes != batches[-1].classes for b in batches):
        return None
    return replace(batches[-1], sums=total([batch.sums for batch in batches]))

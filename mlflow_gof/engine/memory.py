"""What a monitor keeps of earlier batches: sums of residuals over simple effects, and no rows.

Each effect has a score and an information, as in the default learner. Both add up over batches and
fade with age, and columns go by name, so a table may gain or lose some.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from math import log
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..data.frames import as_frame
from ..distinguishers.residual.evidence import normal_prior
from ..distinguishers.residual.learner import dead_zone_of
from ..features.columns import as_numbers, is_number, levels_of
from ..holdout.holdout import Holdout

FORMAT_VERSION = 1
_SPAN = 1000.0  # summed variance that is remembered: about 5,000 balanced rows, or 1,000 events
_MAX_CELLS = 20_000_000
_MAX_COLUMNS = 100
_EFFECTS_PER_COLUMN = 20  # about; and the products count as ten more columns
_MAX_PRODUCT_COLUMNS = 20
_MAX_CLASSES = 10
_CUTS = np.array([-1.6, -1.2, -0.8, -0.4, 0, 0.4, 0.8, 1.2, 1.6], dtype=np.float32)
_BUCKETS = 64
# A family's prior weight, and the size of its effects.
_PRIORS = {
    "calibration": (0.3, 0.4),
    "slope": (0.3, 0.4),
    "shape": (0.2, 0.8),
    "product": (0.1, 0.4),
}
_WORTH_A_BET = 0.3

Key = tuple[str, ...]  # a family, and its columns


@dataclass(frozen=True)
class Memory:
    classes: tuple[str, ...] = ()
    scales: dict[str, tuple[float, float] | None] = field(default_factory=dict)  # None: a category
    sums: dict[Key, np.ndarray] = field(default_factory=dict)  # (2, effects, events)
    step: float = 0.0
    dead_zone: float = 0.0

    def after(self, holdout: Holdout) -> Memory:
        classes = tuple(sorted(map(str, holdout.classes)))
        known = self if classes == self.classes else Memory(classes)
        n_effects = _EFFECTS_PER_COLUMN * (min(holdout.features.n_columns, _MAX_COLUMNS) + 10)
        stride = 1 + holdout.n_rows * n_effects // _MAX_CELLS
        rows = holdout.take(np.arange(0, holdout.n_rows, stride))
        frame, proba = _frame(rows.features.original), rows.distribution()
        known = replace(known, scales=known._scales_with(frame, holdout))
        events = known._events(rows.classes, proba)
        chances = np.take_along_axis(proba, events, axis=1)
        residuals, variances = (rows.labels[:, None] == events) - chances, chances * (1 - chances)
        fading = np.exp(-variances.sum(axis=0).max() / _SPAN)
        sums = {
            key: fading * values for key, values in known.sums.items() if values[1].max() > 0.01
        }
        for key, basis in known._bases(frame, chances):
            new = np.stack([_summed(basis, residuals), _summed(basis**2, variances)])
            sums[key] = sums.get(key, 0) + new
        return replace(known, sums=sums)._tuned(rows)

    def knows(self, classes: list[Any]) -> bool:
        return self.step > 0 and self.classes == tuple(sorted(map(str, classes)))

    def corrected(self, table: Any, proba: np.ndarray, classes: list[Any]) -> np.ndarray:
        events = self._events(classes, proba)
        shifts = self.step * self._shifts(table, np.take_along_axis(proba, events, axis=1))
        logits = np.log(np.maximum(proba, 1e-12))
        np.add.at(logits, (np.arange(len(proba))[:, None], events), shifts)
        return special.softmax(logits, axis=1)

    def suspects(self) -> list[str]:
        """The columns that the remembered effects are about, the likeliest first."""
        chances = {key: chance for key, _, chance in self._effects() if chance > 0.9}
        keys = sorted(chances, key=lambda key: -_evidence(key, self.sums[key])[0].max())
        return list(dict.fromkeys(name for key in keys for name in key[1:]))

    def to_dict(self) -> dict[str, Any]:
        sums = [[key, np.round(values, 4).tolist()] for key, values in self.sums.items()]
        return {"format_version": FORMAT_VERSION, **vars(self), "sums": sums}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Memory:
        sums = {tuple(key): np.array(values) for key, values in stored["sums"]}
        return cls(
            tuple(stored["classes"]), stored["scales"], sums, stored["step"], stored["dead_zone"]
        )

    def _tuned(self, rows: Holdout) -> Memory:
        """Effects that overlap would overshoot together, so their sum takes a Newton step."""
        effects = list(self._effects())
        if not effects or max(chance for _, _, chance in effects) < _WORTH_A_BET:
            return replace(self, step=0.0)
        table, proba = rows.features.original, rows.distribution()
        chances = np.take_along_axis(proba, self._events(rows.classes, proba), axis=1)
        variances = chances * (1 - chances) + 1e-300
        squares = np.average(self._shifts(table, chances) ** 2, axis=0, weights=variances)
        gain = sum(np.vdot(self.sums[key][0], mean) for key, mean, _ in effects)
        step = gain / max(squares @ self.sums["calibration",][1, 1], 1e-300)
        tuned = replace(self, step=float(np.clip(step, 0, 1)))
        corrected = tuned.corrected(table, proba, rows.classes)
        ratio = np.log(np.maximum(proba, 1e-12) / np.maximum(corrected, 1e-300))
        return replace(tuned, dead_zone=dead_zone_of(ratio, proba))

    def _effects(self) -> Iterator[tuple[Key, np.ndarray, float]]:
        """Each key's posterior mean, and its chance of being real."""
        counts = Counter(key[0] for key in self.sums)
        for key, sums in self.sums.items():
            evidence, mean = _evidence(key, sums)
            total = np.logaddexp.reduce(evidence, axis=None)
            prior = _PRIORS[key[0]][0] / counts[key[0]] / evidence.size
            if (chance := float(special.expit(total + log(prior)))) > 0.05:
                yield key, chance * np.exp(evidence - total) * mean, chance

    def _shifts(self, table: Any, chances: np.ndarray) -> np.ndarray:
        means, shifts = {key: mean for key, mean, _ in self._effects()}, np.zeros(chances.shape)
        for key, basis in self._bases(_frame(table), chances, set(means)):
            shifts += (basis * means[key]).sum(axis=1) if basis.ndim == 3 else basis @ means[key]
        return shifts

    def _events(self, classes: list[Any], proba: np.ndarray) -> np.ndarray:
        """(rows, events): the classes whose residuals are kept, and the model's first choice."""
        order = np.argsort([str(label) for label in classes])
        if len(classes) == 2:
            return np.full((len(proba), 1), order[1])
        fixed = np.tile(order if len(classes) <= _MAX_CLASSES else order[:0], (len(proba), 1))
        return np.c_[fixed, proba.argmax(axis=1)]

    def _scales_with(self, frame: pd.DataFrame, holdout: Holdout) -> dict[str, Any]:
        """A column keeps the scale of the first batch in which it varied."""
        encoder, scales = holdout.features.encoder, dict(self.scales)
        others = encoder.others if encoder else []
        categories = {frame.columns[c.position] for c in others if c.kind == "category"}
        for name in [name for name in frame.columns if name not in scales]:
            if len(scales) >= _MAX_COLUMNS:
                break
            if name in categories:
                scales[name] = None
            elif is_number(frame[name]):
                values = as_numbers(frame[name]).replace([np.inf, -np.inf], np.nan)
                tamed = values.clip(*values.quantile([0.02, 0.98]))
                spread = tamed.std() or values.std()
                if 0 < spread < np.inf:
                    scales[name] = (float(tamed.mean()), float(spread))
        return scales

    def _bases(
        self, frame: pd.DataFrame, chances: np.ndarray, wanted: set[Key] | None = None
    ) -> Iterator[tuple[Key, np.ndarray]]:
        """(rows, effects), or (rows, effects, events) where they differ by event."""
        scaled = {}

        def is_wanted(*key: str) -> bool:
            return wanted is None or key in wanted

        if is_wanted("calibration"):
            logits = special.logit(np.clip(chances, 1e-6, 1 - 1e-6))
            yield ("calibration",), np.stack([logits, np.ones_like(logits)], axis=1)
        used = None if wanted is None else {name for key in wanted for name in key[1:]}
        for name, scale in self.scales.items():
            if name not in frame or (used is not None and name not in used):
                continue
            if scale is None:
                codes, levels = levels_of(frame[name])
                buckets = pd.util.hash_array(np.array(levels, dtype=object)) % np.uint64(_BUCKETS)
                yield ("shape", name), np.eye(_BUCKETS, dtype=np.float32)[buckets[codes]]
                continue
            z = ((as_numbers(frame[name]).to_numpy() - scale[0]) / scale[1]).clip(-4, 4)[:, None]
            scaled[name] = np.nan_to_num(z)
            if is_wanted("slope", name):
                yield ("slope", name), scaled[name]
            if is_wanted("shape", name):
                steps = np.hstack([z > _CUTS, z <= _CUTS, np.isnan(z)])
                yield ("shape", name), steps.astype(np.float32)
        numbers = [name for name, scale in self.scales.items() if scale][:_MAX_PRODUCT_COLUMNS]
        for first, second in combinations_with_replacement([n for n in numbers if n in scaled], 2):
            if is_wanted("product", first, second):
                yield ("product", first, second), scaled[first] * scaled[second] - (first == second)


def _frame(table: Any) -> pd.DataFrame:
    frame = as_frame(table).rename(columns=str)
    repeats = frame.columns.duplicated()
    names = [f"{name} ({j})" if repeats[j] else name for j, name in enumerate(frame.columns)]
    return frame.set_axis(names, axis=1)


def _summed(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("ike,ie->ke", basis, values) if basis.ndim == 3 else basis.T @ values


def _evidence(key: Key, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return normal_prior(sums[0], sums[1], _PRIORS[key[0]][1])

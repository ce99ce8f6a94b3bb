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
from ..features.columns import as_numbers, as_scale, is_number, levels_of, weekday_and_hour
from ..features.encoding import Features
from ..holdout.holdout import Holdout
from ..stats.sums import total
from ..stats.units import ROWS, Units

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
_WORTH_USING = 0.3
_NEGLIGIBLE = 0.05  # an effect's chance of being real
_FORGOTTEN = 0.01  # an effect's information
_PERIOD_EFFECT_SIZE = 1.0  # the prior size of a period's own shift

Key = tuple[str, ...]  # a family, and its columns


@dataclass(frozen=True)
class OnlineLearner:
    classes: tuple[str, ...] = ()
    scales: dict[str, tuple[float, float] | None] = field(default_factory=dict)  # None: a category
    sums: dict[Key, np.ndarray] = field(default_factory=dict)  # (2, effects, events)
    step: float = 0.0
    dead_zone: float = 0.0

    def after(self, holdout: Holdout) -> OnlineLearner:
        rows = replace(_affordable(holdout), units=ROWS)
        return self.plus(self.seen_in(rows))._tuned(rows)

    def seen_in(self, holdout: Holdout) -> OnlineLearner:
        """The sums of these rows alone, on this memory's scales."""
        rows, classes = _affordable(holdout), _names(holdout.classes)
        known = self if classes == self.classes else OnlineLearner(classes)
        frame, proba = _frame(rows.features, not rows.units.are_rows), rows.distribution()
        known = replace(known, scales=known._scales_with(frame, holdout))
        events = known._events(rows.classes, proba)
        chances = np.take_along_axis(proba, events, axis=1)
        variances = chances * (1 - chances)
        residuals = _without_period_effects(
            (rows.labels[:, None] == events) - chances, variances, rows.units
        )
        sums = {
            key: np.stack([_summed(basis, residuals), _summed(basis**2, variances)])
            for key, basis in known._bases(frame, chances)
        }
        return replace(known, sums=sums)

    def plus(self, new: OnlineLearner, most_fading: float = np.inf) -> OnlineLearner:
        """The old sums fade by as much as the new ones know."""
        if new.classes != self.classes or not new.sums:
            return new if new.sums else self
        fading = np.exp(-min(new._information.max() / _SPAN, most_fading))
        faded = {
            key: fading * sums for key, sums in self.sums.items() if sums[1].max() > _FORGOTTEN
        }
        return replace(new, sums=total([faded, new.sums]))

    def knows(self, classes: list[Any]) -> bool:
        return self.step > 0 and self.classes == _names(classes)

    def corrected(self, table: Any, proba: np.ndarray, classes: list[Any]) -> np.ndarray:
        events = self._events(classes, proba)
        shifts = self._shifts(_named(table), np.take_along_axis(proba, events, axis=1))
        return _shifted(proba, events, self.step * shifts)

    def best_guess(self, features: Features, proba: np.ndarray, classes: list[Any]) -> np.ndarray:
        """Scores from the likeliest effects, however weak, that leave the overall rates alone."""
        if self.classes != _names(classes) or not self.sums:
            return np.zeros(proba.shape)
        events = self._events(classes, proba)
        chances = np.take_along_axis(proba, events, axis=1)
        shifts = self._shifts(_frame(features, True), chances, however_weak=True)
        shifts -= np.average(shifts, axis=0, weights=chances * (1 - chances) + 1e-300)
        return _log_ratio(proba, _shifted(proba, events, shifts))

    def effects_in(self, holdout: Holdout) -> Iterator[tuple[Key, np.ndarray, np.ndarray]]:
        """Each remembered key's effects on these rows, and the rows' variances for each event."""
        frame, proba = _frame(holdout.features, not holdout.units.are_rows), holdout.distribution()
        chances = np.take_along_axis(proba, self._events(holdout.classes, proba), axis=1)
        for key, basis in self._bases(frame, chances, set(self.sums)):
            yield key, basis, chances * (1 - chances)

    @property
    def log_evidence(self) -> float:
        """That some one effect is real."""
        each = [_evidence(key, sums)[0].ravel() for key, sums in self.sums.items()]
        return float(special.logsumexp(np.concatenate(each)) - log(sum(map(len, each))))

    def to_dict(self) -> dict[str, Any]:
        sums = [[key, np.round(values, 4).tolist()] for key, values in self.sums.items()]
        return {"format_version": FORMAT_VERSION, **vars(self), "sums": sums}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> OnlineLearner:
        sums = {tuple(key): np.array(values) for key, values in stored["sums"]}
        return cls(
            tuple(stored["classes"]), stored["scales"], sums, stored["step"], stored["dead_zone"]
        )

    @property
    def _information(self) -> np.ndarray:
        """Each event's summed variance."""
        return self.sums["calibration",][1, 1]

    def _tuned(self, rows: Holdout) -> OnlineLearner:
        """Effects that overlap would overshoot together, so their sum takes a Newton step."""
        effects = list(self._effects())
        if not effects or max(chance for _, _, chance in effects) < _WORTH_USING:
            return replace(self, step=0.0)
        table, proba = rows.features.original, rows.distribution()
        chances = np.take_along_axis(proba, self._events(rows.classes, proba), axis=1)
        variances = chances * (1 - chances) + 1e-300
        squares = np.average(self._shifts(_named(table), chances) ** 2, axis=0, weights=variances)
        gain = sum(np.vdot(self.sums[key][0], mean) for key, mean, _ in effects)
        step = gain / max(squares @ self._information, 1e-300)
        tuned = replace(self, step=float(np.clip(step, 0, 1)))
        ratio = _log_ratio(proba, tuned.corrected(table, proba, rows.classes))
        return replace(tuned, dead_zone=dead_zone_of(ratio, proba))

    def _effects(self, however_weak: bool = False) -> Iterator[tuple[Key, np.ndarray, float]]:
        """Each key's posterior mean, and its chance of being real; or that beside the best's."""
        counts, found = Counter(key[0] for key in self.sums), []
        for key, sums in self.sums.items():
            evidence, mean = _evidence(key, sums)
            whole = np.logaddexp.reduce(evidence, axis=None)
            prior = _PRIORS[key[0]][0] / counts[key[0]] / evidence.size
            found.append((key, np.exp(evidence - whole), mean, special.expit(whole + log(prior))))
        scale = max(chance for *_, chance in found) + 1e-300 if however_weak else 1
        for key, shares, mean, chance in found:
            if (chance := float(chance / scale)) > _NEGLIGIBLE:
                yield key, chance * shares * mean, chance

    def _shifts(self, frame: pd.DataFrame, chances: np.ndarray, however_weak: bool = False) -> Any:
        means = {key: mean for key, mean, _ in self._effects(however_weak)}
        shifts = np.zeros(chances.shape)
        for key, basis in self._bases(frame, chances, set(means)):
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


def _names(classes: list[Any]) -> tuple[str, ...]:
    return tuple(sorted(map(str, classes)))


def _affordable(holdout: Holdout) -> Holdout:
    n_effects = _EFFECTS_PER_COLUMN * (min(holdout.features.n_columns, _MAX_COLUMNS) + 10)
    stride = 1 + holdout.n_rows * n_effects // _MAX_CELLS
    return holdout if stride == 1 else holdout.take(np.arange(0, holdout.n_rows, stride))


def _without_period_effects(
    residuals: np.ndarray, variances: np.ndarray, units: Units
) -> np.ndarray:
    """Without what each period's rows have in common."""
    if units.periods is None:
        return residuals
    scores, information = (
        np.column_stack([np.bincount(units.periods, column) for column in values.T])
        for values in (residuals, variances)
    )
    return (
        residuals
        - variances * normal_prior(scores, information, _PERIOD_EFFECT_SIZE)[1][units.periods]
    )


def _shifted(proba: np.ndarray, events: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    logits = np.log(np.maximum(proba, 1e-12))
    np.add.at(logits, (np.arange(len(proba))[:, None], events), shifts)
    return special.softmax(logits, axis=1)


def _log_ratio(proba: np.ndarray, corrected: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(proba, 1e-12) / np.maximum(corrected, 1e-300))


def _frame(features: Features, with_hours: bool) -> pd.DataFrame:
    """``with_hours``, a time stands for its hour, which is all that the rows of a day differ in."""
    frame = _named(features.original)
    for column in features.encoder.others if features.encoder else ():
        if column.kind in ("time", "cycle") and with_hours:
            seconds = as_scale(frame.iloc[:, column.position], column.pattern)
            frame.isetitem(column.position, weekday_and_hour(seconds)[:, 1])
    return frame


def _named(table: Any) -> pd.DataFrame:
    frame = as_frame(table).rename(columns=str)
    repeats = frame.columns.duplicated()
    names = [f"{name} ({j})" if repeats[j] else name for j, name in enumerate(frame.columns)]
    return frame.set_axis(names, axis=1)


def _summed(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("ike,ie->ke", basis, values) if basis.ndim == 3 else basis.T @ values


def _evidence(key: Key, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return normal_prior(sums[0], sums[1], _PRIORS[key[0]][1])

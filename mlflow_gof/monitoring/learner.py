"""The online learner: a correction to the model's logits, from sums over earlier batches.

An event is a class, or the model's first choice. An effect is one basis function ``x`` of a row:
the logit, a constant, a standardised column, a step in a column, a category or a product of two
columns. For an event with probability ``p`` and indicator ``y``, each effect has a score and an
information,

    U = sum_i x_i * (y_i - p_i)
    I = sum_i x_i^2 * p_i * (1 - p_i)

These are the score test's, for adding ``beta * x`` to the logit. With the log likelihood taken as
``beta * U - beta^2 * I / 2``, and the prior ``beta ~ N(0, s^2)``,

    posterior mean = U / (I + 1 / s^2)
    log Bayes factor = (U^2 / (I + 1 / s^2) - log(1 + s^2 * I)) / 2

The correction averages the effects by their posterior probabilities (see
``OnlineLearner._effects``). That scheme is this project's own. It affects the monitor's power, and
not the validity of its e-values.

The sums add over batches and decay exponentially, so no rows are kept. Columns go by name, so a
table may gain or lose some.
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
from ..features.identifiers import is_identifier
from ..holdout.holdout import Holdout
from ..stats.sums import total
from ..stats.units import ROWS, Units

FORMAT_VERSION = 1
# Old sums decay by a factor of e for this much new summed variance: about 5,000 balanced rows, or
# 1,000 rare events. More finds fainter effects, and follows a drift more slowly.
_DECAY_INFORMATION = 1000.0
# Caps on time and on the size of the stored sums. Cells are rows x effects.
_MAX_CELLS = 20_000_000
_MAX_COLUMNS = 100
_EFFECTS_PER_COLUMN = 20  # roughly; the products count as ten more columns
_MAX_PRODUCT_COLUMNS = 20
_MAX_CLASSES = 10
# The positions of steps, in standard deviations, and the number of hash buckets for categories.
# Finer ones resolve more, with fewer rows each. Stored sums depend on both.
_CUTS = np.array([-1.6, -1.2, -0.8, -0.4, 0, 0.4, 0.8, 1.2, 1.6], dtype=np.float32)
_BUCKETS = 64
# Each family's prior odds, and the prior standard deviation s of its effects, in logits.
_PRIORS = {
    "calibration": (0.3, 0.4),
    "slope": (0.3, 0.4),
    "shape": (0.2, 0.8),
    "product": (0.1, 0.4),
}
# No correction is made until some key has this posterior probability. A lower one corrects sooner,
# and more often for noise.
_MIN_BEST_PROBABILITY = 0.3
# A key with a lower posterior probability is skipped, to save time.
_NEGLIGIBLE = 0.05
# A key whose information has decayed below this is dropped.
_MIN_INFORMATION = 0.01
# The prior standard deviation of a period effect, in logits. It is wide, so that most of the effect
# is removed.
_PERIOD_EFFECT_SIZE = 1.0

Key = tuple[str, ...]  # a family, and its columns


@dataclass(frozen=True)
class OnlineLearner:
    """The sums so far, and the correction that they imply.

    ``scales`` has each numeric column's centre and spread. ``sums`` has ``U`` and ``I`` for each
    key. ``step`` multiplies the correction, and is 0 while there is none. A log ratio within
    ``dead_zone`` is too small to rank by.
    """

    classes: tuple[str, ...] = ()
    scales: dict[str, tuple[float, float] | None] = field(default_factory=dict)  # None: a category
    sums: dict[Key, np.ndarray] = field(default_factory=dict)  # (2, effects, events)
    step: float = 0.0
    dead_zone: float = 0.0

    def after(self, holdout: Holdout) -> OnlineLearner:
        """Return the learner with these rows added, and its step tuned on them."""
        rows = replace(_within_cell_cap(holdout), units=ROWS)
        return self.plus(self.seen_in(rows))._tuned(rows)

    def seen_in(self, holdout: Holdout) -> OnlineLearner:
        """Return a learner with the sums of these rows alone, on this learner's scales."""
        rows, classes = _within_cell_cap(holdout), _class_names(holdout.classes)
        learner = self if classes == self.classes else OnlineLearner(classes)
        frame, proba = _feature_frame(rows.features, not rows.units.are_rows), rows.distribution()
        learner = replace(learner, scales=learner._scales_with(frame, holdout))
        events, chances = _events(rows.classes, proba)
        residuals, variances = (rows.labels[:, None] == events) - chances, chances * (1 - chances)
        residuals = _without_period_effects(residuals, variances, rows.units)
        sums = {
            key: np.stack([_summed(basis, residuals), _summed(basis**2, variances)])
            for key, basis in learner._bases(frame, chances)
        }
        return replace(learner, sums=sums)

    def plus(self, new: OnlineLearner, most_fading: float = np.inf) -> OnlineLearner:
        """Return ``new`` with this learner's decayed sums added.

        The sums become ``new + exp(-min(I / _DECAY_INFORMATION, most_fading)) * old``, where ``I``
        is the largest summed variance of any event in ``new``. If the classes have changed, the old
        sums are dropped.
        """
        if not new.sums:
            return self
        if new.classes != self.classes:
            return new
        decay = np.exp(-min(new._information.max() / _DECAY_INFORMATION, most_fading))
        old = {key: decay * v for key, v in self.sums.items() if v[1].max() > _MIN_INFORMATION}
        return replace(new, sums=total([old, new.sums]))

    def has_sums_for(self, classes: list[Any]) -> bool:
        return bool(self.sums) and self.classes == _class_names(classes)

    def corrected(self, table: Any, proba: np.ndarray, classes: list[Any]) -> np.ndarray:
        """Return the corrected probabilities, which like ``proba`` have shape (rows, classes)."""
        events, chances = _events(classes, proba)
        return _shifted(proba, events, self.step * self._shifts(_with_text_names(table), chances))

    def best_guess(self, features: Features, proba: np.ndarray, classes: list[Any]) -> np.ndarray:
        """Return scores from the likeliest effects, however weak, of shape (rows, classes).

        The shifts are centred, so that an error in the overall rates does not count.
        """
        if not self.has_sums_for(classes):
            return np.zeros(proba.shape)
        events, chances = _events(classes, proba)
        shifts = self._shifts(_feature_frame(features, True), chances, however_weak=True)
        shifts -= np.average(shifts, axis=0, weights=chances * (1 - chances) + 1e-300)
        return log_ratio_of(proba, _shifted(proba, events, shifts))

    def effects_in(self, holdout: Holdout) -> Iterator[tuple[Key, np.ndarray, np.ndarray]]:
        """Yield each stored key, its basis on these rows, and ``p (1 - p)`` (rows, events).

        See ``_bases`` for the shape of a basis.
        """
        frame = _feature_frame(holdout.features, not holdout.units.are_rows)
        _, chances = _events(holdout.classes, holdout.distribution())
        for key, basis in self._bases(frame, chances, set(self.sums)):
            yield key, basis, chances * (1 - chances)

    @property
    def log_evidence(self) -> float:
        """Return the log of the mean Bayes factor: the evidence that one effect is not zero."""
        log_factors = [_evidence(key, sums)[0].ravel() for key, sums in self.sums.items()]
        return float(
            special.logsumexp(np.concatenate(log_factors)) - log(sum(map(len, log_factors)))
        )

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
        """Return each event's summed variance, which is the intercept's ``I``."""
        return self.sums["calibration",][1, 1]

    def _tuned(self, rows: Holdout) -> OnlineLearner:
        """Return the learner with its step and dead zone set from these rows.

        Correlated effects would overshoot together, so their sum ``d(x) = sum_j beta_j x_j`` is
        scaled by one Newton step, clipped to [0, 1]:

            step = sum_j beta_j * U_j / sum_events (I_event * mean(d^2))

        ``I_event`` is the summed variance. The mean is over ``rows``, weighted by ``p (1 - p)``.
        """
        effects = list(self._effects())
        if not effects or max(chance for _, _, chance in effects) < _MIN_BEST_PROBABILITY:
            return replace(self, step=0.0)
        proba = rows.distribution()
        events, chances = _events(rows.classes, proba)
        shifts = self._shifts(_with_text_names(rows.features.original), chances)
        squares = np.average(shifts**2, axis=0, weights=chances * (1 - chances) + 1e-300)
        gain = sum(np.vdot(self.sums[key][0], mean) for key, mean, _ in effects)
        step = float(np.clip(gain / max(squares @ self._information, 1e-300), 0, 1))
        ratio = log_ratio_of(proba, _shifted(proba, events, step * shifts))
        return replace(self, step=step, dead_zone=dead_zone_of(ratio, proba))

    def _effects(self, however_weak: bool = False) -> Iterator[tuple[Key, np.ndarray, float]]:
        """Yield each key, its coefficients (effects, events), and its posterior probability.

        Either all of a key's J coefficients are zero, or exactly one is not. Let ``BF_j`` and
        ``m_j`` be the Bayes factor and posterior mean of coefficient j, and let the key's family
        have K keys and the prior odds ``w``. Then

            odds = (w / K) * sum_j BF_j / J
            probability = odds / (1 + odds)
            beta_j = probability * (BF_j / sum_l BF_l) * m_j

        Keys are treated separately. With ``however_weak``, probabilities are divided by the
        largest, so that the best key counts in full.
        """
        counts, posteriors = Counter(key[0] for key in self.sums), []
        for key, sums in self.sums.items():
            evidence, mean = _evidence(key, sums)
            log_sum = np.logaddexp.reduce(evidence, axis=None)
            log_prior = log(_PRIORS[key[0]][0] / counts[key[0]] / evidence.size)
            chance = special.expit(log_sum + log_prior)
            posteriors.append((key, np.exp(evidence - log_sum), mean, chance))
        scale = max(chance for *_, chance in posteriors) + 1e-300 if however_weak else 1
        for key, shares, mean, chance in posteriors:
            if (chance := float(chance / scale)) > _NEGLIGIBLE:
                yield key, chance * shares * mean, chance

    def _shifts(self, frame: pd.DataFrame, chances: np.ndarray, however_weak: bool = False) -> Any:
        """Return ``sum_j beta_j x_j`` in logits, shaped as ``chances`` (rows, events)."""
        means = {key: mean for key, mean, _ in self._effects(however_weak)}
        shifts = np.zeros(chances.shape)
        for key, basis in self._bases(frame, chances, set(means)):
            if basis.ndim == 3:
                shifts += (basis * means[key]).sum(axis=1)
            else:
                shifts += basis @ means[key]
        return shifts

    def _scales_with(self, frame: pd.DataFrame, holdout: Holdout) -> dict[str, Any]:
        """Return the scales with this frame's new columns added, up to ``_MAX_COLUMNS``.

        A column keeps the scale of the first batch in which it varied.
        """
        encoder, scales = holdout.features.encoder, dict(self.scales)
        others = encoder.others if encoder else []
        categories = {frame.columns[c.position] for c in others if c.kind == "category"}
        for name in [name for name in frame.columns if name not in scales]:
            if len(scales) >= _MAX_COLUMNS:
                break
            if name in categories:
                scales[name] = None
            elif is_number(frame[name]) and (scale := _scale_of(frame[name])):
                # The centre of phone numbers is one itself, so they go into buckets.
                scales[name] = None if is_identifier(frame[name]) else scale
        return scales

    def _bases(
        self, frame: pd.DataFrame, chances: np.ndarray, wanted: set[Key] | None = None
    ) -> Iterator[tuple[Key, np.ndarray]]:
        """Yield each key and its basis, for ``chances`` of shape (rows, events).

        A basis has shape (rows, effects), or (rows, effects, events) where it differs by event.
        """
        scaled = {}

        def is_wanted(*key: str) -> bool:
            return wanted is None or key in wanted

        if is_wanted("calibration"):
            logits = special.logit(np.clip(chances, 1e-6, 1 - 1e-6))
            yield ("calibration",), np.stack([logits, np.ones_like(logits)], axis=1)
        wanted_columns = None if wanted is None else {name for key in wanted for name in key[1:]}
        for name, scale in self.scales.items():
            if name not in frame or (wanted_columns is not None and name not in wanted_columns):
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


def _class_names(classes: list[Any]) -> tuple[str, ...]:
    return tuple(sorted(map(str, classes)))


def _events(classes: list[Any], proba: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each event's class number and probability, both of shape (rows, events).

    ``proba`` has shape (rows, classes). Two classes have one event. More have one each, up to
    ``_MAX_CLASSES``, and one for the model's first choice. Beyond that, only the first choice is
    kept.
    """
    order = np.argsort([str(label) for label in classes])
    if len(classes) == 2:
        events = np.full((len(proba), 1), order[1])
    else:
        fixed = np.tile(order if len(classes) <= _MAX_CLASSES else order[:0], (len(proba), 1))
        events = np.c_[fixed, proba.argmax(axis=1)]
    return events, np.take_along_axis(proba, events, axis=1)


def _scale_of(column: pd.Series) -> tuple[float, float] | None:
    """Return the winsorised mean and standard deviation, or ``None`` for a constant column."""
    values = as_numbers(column).replace([np.inf, -np.inf], np.nan)
    # Ranges are compared, since rounding gives a constant such as 1.1 a deviation above 0.
    if not values.min() < values.max():
        return None
    low, high = values.quantile([0.02, 0.98])
    winsorised = values.clip(low, high)
    spread = winsorised.std() if low < high else values.std()
    return (float(winsorised.mean()), float(spread)) if 0 < spread < np.inf else None


def _within_cell_cap(holdout: Holdout) -> Holdout:
    """Return every k-th row, with k large enough to stay within ``_MAX_CELLS``."""
    n_effects = _EFFECTS_PER_COLUMN * (min(holdout.features.n_columns, _MAX_COLUMNS) + 10)
    stride = 1 + holdout.n_rows * n_effects // _MAX_CELLS
    return holdout if stride == 1 else holdout.take(np.arange(0, holdout.n_rows, stride))


def _without_period_effects(
    residuals: np.ndarray, variances: np.ndarray, units: Units
) -> np.ndarray:
    """Return the residuals less the estimated effect of each row's period.

    That is ``residuals - variances * m``, with ``m`` the posterior mean of the period's logit
    shift. Both arrays and the result have shape (rows, events).
    """
    if units.periods is None:
        return residuals
    scores, information = (
        np.column_stack([np.bincount(units.periods, column) for column in values.T])
        for values in (residuals, variances)
    )
    _, period_effects = normal_prior(scores, information, _PERIOD_EFFECT_SIZE)
    return residuals - variances * period_effects[units.periods]


def _shifted(proba: np.ndarray, events: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return ``proba`` (rows, classes) with ``shifts`` added to the logits of ``events``.

    ``events`` and ``shifts`` have shape (rows, events).
    """
    logits = np.log(np.maximum(proba, 1e-12))
    np.add.at(logits, (np.arange(len(proba))[:, None], events), shifts)
    return special.softmax(logits, axis=1)


def log_ratio_of(proba: np.ndarray, corrected: np.ndarray) -> np.ndarray:
    """Return ``log(proba / corrected)``, guarded against zeros. All have shape (rows, classes)."""
    return np.log(np.maximum(proba, 1e-12) / np.maximum(corrected, 1e-300))


def _feature_frame(features: Features, with_hours: bool) -> pd.DataFrame:
    """Return the features by name. With ``with_hours``, a time becomes its hour of the day."""
    frame = _with_text_names(features.original)
    for column in features.encoder.others if features.encoder else ():
        if column.kind in ("time", "cycle") and with_hours:
            seconds = as_scale(frame.iloc[:, column.position], column.pattern)
            frame.isetitem(column.position, weekday_and_hour(seconds)[:, 1])
    return frame


def _with_text_names(table: Any) -> pd.DataFrame:
    """Return the table as a new frame whose column names are distinct strings."""
    frame = as_frame(table)
    texts = frame.columns.map(str)
    repeats = texts.duplicated()
    names = [f"{name} ({j})" if repeats[j] else name for j, name in enumerate(texts)]
    return frame.set_axis(names, axis=1)


def _summed(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return ``sum_i basis_i * values_i``, (effects, events), for ``values`` (rows, events)."""
    return np.einsum("ike,ie->ke", basis, values) if basis.ndim == 3 else basis.T @ values


def _evidence(key: Key, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log Bayes factors and posterior means, each (effects, events), from a key's sums."""
    return normal_prior(sums[0], sums[1], _PRIORS[key[0]][1])

"""The families that need no features: a temperature, a calibration curve, and class biases."""

from __future__ import annotations

from collections.abc import Iterator
from math import log

import numpy as np
from scipy import special

from .. import link
from ..effects import KNOTS, Effects
from ..evidence import (
    all_of,
    all_of_by_draw,
    log_mean_exp,
    normal_prior,
    one_of,
    one_of_by_draw,
)
from .protocol import CurrentFit, Draws, Null, Proposal, Scanner


class LogitFamily:
    """A family on ``logits`` of shape (rows, width)."""

    def __init__(self, logits: np.ndarray) -> None:
        self.logits = logits

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        raise NotImplementedError

    def scanner(self, null: Null) -> Scanner | None:
        raise NotImplementedError


class CalibrationCurve(LogitFamily):
    """A piecewise linear curve in each class's own logit, on the basis of ``curve_shapes``."""

    size = 0.3
    n_shapes: int | None = None

    def __init__(self, logits: np.ndarray) -> None:
        super().__init__(logits)
        self._values: np.ndarray | None = None

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        binary = self.logits.shape[1] == 1
        if self._values is None:
            within = np.clip(self.logits, KNOTS[0], KNOTS[-1], dtype=np.float32)
            self._values = within[None] if self.n_shapes == 1 else curve_shapes(within, binary)
        score, information = score_and_information(self._values, fit)
        strengths, axes = np.linalg.eigh(information)
        evidence, mean = all_of(axes.T @ score, strengths, (self.size,))
        curve = (axes @ mean) @ curve_shapes(KNOTS, binary)[: self.n_shapes]
        yield Proposal(evidence, Effects({("curve",): curve}))

    def scanner(self, null: Null) -> Scanner | None:
        prepared = []
        for event in null.events:
            logits = link.to_logits(np.c_[1 - event.chances, event.chances])[:, 0]
            shapes = curve_shapes(logits, binary=True)
            information = (shapes * event.variances.by_row.T) @ shapes.T
            prepared.append((shapes, *np.linalg.eigh(information.astype(float))))

        def scan(draws: Draws) -> np.ndarray:
            factors = [
                all_of_by_draw(axes.T @ (shapes @ values.by_row), strengths[:, None], [self.size])
                for (shapes, strengths, axes), values in zip(prepared, draws.residuals, strict=True)
            ]
            return log_mean_exp(factors)

        return scan


class Temperature(CalibrationCurve):
    """A factor on all logits, which is the first shape of the calibration curve."""

    n_shapes = 1
    _OVERCONFIDENT = 16 / 33  # the exact test's prior probability of a factor under 1

    def scanner(self, null: Null) -> Scanner | None:
        """Return a scanner whose prior is a mixture of the normal prior's two halves.

        Keeping one half multiplies the Bayes factor by twice the posterior probability of that
        sign.
        """
        logs = np.log(np.maximum(null.proba, link.SMALLEST_PROBABILITY))
        centred = logs - np.einsum("ij,ij->i", null.proba, logs)[:, None]
        information = np.einsum("ij,ij,ij->", null.proba, centred, centred)

        def scan(draws: Draws) -> np.ndarray:
            evidence, mean = normal_prior(at_labels(centred, draws), information, self.size)
            z = mean * np.sqrt(information + self.size**-2)
            signs = self._OVERCONFIDENT * special.ndtr(-z)
            signs += (1 - self._OVERCONFIDENT) * special.ndtr(z)
            return evidence + np.log(2 * signs)

        return scan


class Biases(LogitFamily):
    """A constant shift for one class, or for every class, with even odds."""

    size_of_one, size_of_all = 0.5, 0.3

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        sums = [values.by_row.sum(axis=0, dtype=float) for values in (fit.residuals, fit.variances)]
        for evidence, mean in (
            one_of(sums[0], sums[1], self.size_of_one),
            all_of(sums[0], sums[1], (self.size_of_all,)),
        ):
            yield Proposal(evidence - log(2), Effects({("bias",): mean}))

    def scanner(self, null: Null) -> Scanner | None:
        n_classes, proba = null.proba.shape[1], null.proba[:, -self.logits.shape[1] :]
        expected, information = (v.sum(axis=0)[:, None] for v in (proba, proba * (1 - proba)))

        def scan(draws: Draws) -> np.ndarray:
            if n_classes == 2:
                counts = draws.labels.sum(axis=0, dtype=float)[None]
            else:
                counts = np.array([np.bincount(y, minlength=n_classes) for y in draws.labels.T]).T
            of_one = one_of_by_draw(counts - expected, information, self.size_of_one)
            of_all = all_of_by_draw(counts - expected, information, [self.size_of_all])
            return log_mean_exp([of_one, of_all])

        return scan


def score_and_information(shifts: np.ndarray, fit: CurrentFit) -> tuple[np.ndarray, np.ndarray]:
    """Return the (k,) score and (k, k) information of ``shifts``, which is (k, rows, width).

    With more than two classes, each shift is centred under ``q`` within its row and weighted by
    ``w q``, which gives the exact multinomial information.
    """
    weights = fit.variances.by_row
    if fit.expected.shape[1] > 1:
        shifts = shifts - np.einsum("kij,ij->ki", shifts, fit.expected)[:, :, None]
        weights = fit.targets.weighted(fit.expected)
    flat = shifts.reshape(len(shifts), -1)
    score, information = flat @ fit.residuals.by_row.ravel(), (flat * weights.ravel()) @ flat.T
    return score.astype(float), information.astype(float)


def at_labels(values: np.ndarray, draws: Draws) -> np.ndarray:
    """Return the (draws,) sums of (rows, classes) ``values`` at each draw's labels."""
    if values.shape[1] == 2:
        return values[:, 0].sum() + np.diff(values)[:, 0] @ draws.labels
    return np.take_along_axis(values, draws.labels, axis=1).sum(axis=0)


def curve_shapes(logits: np.ndarray, binary: bool) -> np.ndarray:
    """Return a basis of piecewise linear curves, of shape (shapes, *logits.shape).

    It holds the identity and ``min(logit - knot, 0)`` at each negative inner knot. Two classes also
    get a constant and ``max(logit - knot, 0)`` at each positive one, since only log odds can be
    positive.
    """
    inner = KNOTS[1:-1].tolist()
    shapes = [logits, *(np.minimum(logits - knot, 0) for knot in inner if knot < 0)]
    if binary:
        shapes += [np.ones_like(logits), *(np.maximum(logits - k, 0) for k in inner if k > 0)]
    return np.array(shapes)

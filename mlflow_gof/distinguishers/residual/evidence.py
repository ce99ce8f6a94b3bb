"""Families of simple effects on the logits, each weighed by its Bayes factor against no effect.

A candidate effect adds ``beta * b[i]`` to row i's logit. With ``q`` the current fit, ``y`` the 0/1
target and ``w`` the row's weight, its score and information are

    U = sum of w b (y - q)            I = sum of w b^2 q (1 - q)

The log likelihood is approximated by ``U beta - I beta^2 / 2``. Under the prior ``beta ~ N(0,
s^2)`` that gives

    posterior mean = U / (I + 1 / s^2)
    log Bayes factor = (U^2 / (I + 1 / s^2) - log(1 + I s^2)) / 2

This is the approximate Bayes factor of Wakefield (2009), "Bayes factors for genome-wide association
studies: comparison with P-values". Averaging it over a family accounts for the number of candidates
tried, so no rows are set aside for selection. Except in the calibration curve, the covariance
between classes is ignored.

The families are this project's own. Their prior weights (the ``log(...)`` in each ``Proposal``) and
sizes ``s`` (in logits) are set by judgement, and affect power, not validity. The weights are prior
odds against no effect, and add up to about 1.8 when every family applies.

Throughout, ``residuals`` is ``w (y - q)`` and ``variances`` is ``w q (1 - q)``. Both have shape
(rows, width), where width is 1 for two classes and otherwise the number of classes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import log

import numpy as np

from .binning import Binning
from .design import Inputs
from .effects import KNOTS, SURFACE, Effects
from .link import Targets
from .shapes import CORNER_SIZE, CURVE_SIZES, Corners, Curves
from .surface import SIZES, Surface

# Cost caps, on rows x columns^2 x width for products, on rows x pairs of sides x sqrt(width) for
# corners, and on tokens x width for tokens. On larger problems the trees learn products and
# corners.
_MAX_CORNER_WORK = 5e6
_MAX_PRODUCT_WORK = 1.5e9
_MAX_TOKEN_CELLS = 3_000_000
# Candidates with less than this share of the best one's evidence, or past this count, are dropped,
# so that rows which they alone touch stay tied. Both are set by judgement.
_NEGLIGIBLE = 0.05
_MAX_CANDIDATES = 12
# The surface's axes are recomputed after this relative change in the rows' variances. It trades
# accuracy for fewer eigendecompositions, and is set by judgement.
_STALE = 0.25
# This share of the mean variance is added to each row's. It guards against huge shifts on rows
# whose probabilities are near 0 or 1.
_LEAST_VARIANCE = 0.1
# Each pair is the share of a column's tokens that matter, and the prior size of their effects. The
# grid runs from many small effects to a few large ones, and is set by judgement.
TOKEN_PRIORS = [
    (1.0, 0.15),
    (1.0, 0.35),
    (1.0, 0.7),
    (0.1, 0.5),
    (0.1, 1.2),
    (0.01, 1.2),
    (0.001, 1.2),
]


@dataclass(frozen=True)
class Proposal:
    log_evidence: float  # log of the family's prior weight times its Bayes factor
    effects: Effects
    is_shrunk: bool = False  # so many coefficients that a longer step would only fit noise


class Calibrations:
    """The families that need no features, for ``logits`` of shape (rows, width)."""

    def __init__(self, logits: np.ndarray) -> None:
        self.logits = logits
        self.shapes = curve_shapes(KNOTS, binary=logits.shape[1] == 1)
        within = np.clip(logits, KNOTS[0], KNOTS[-1], dtype=np.float32)
        self.curves = curve_shapes(within, binary=logits.shape[1] == 1)

    def propose(self, targets: Targets, expected: np.ndarray) -> list[Proposal]:
        """Each family's evidence and posterior mean, given the current fit (rows, width)."""
        residuals = targets.weighted(targets.values - expected)
        variances = targets.weighted(expected * (1 - expected))
        return [
            *self._calibration(residuals, expected, variances, targets),
            *self._biases(residuals, variances),
            *self._of_features(residuals, variances),
        ]

    def shift(self, effects: Effects) -> np.ndarray:
        return effects.calibration_shift(self.logits)

    def _of_features(self, residuals: np.ndarray, variances: np.ndarray) -> list[Proposal]:
        return []

    def _calibration(
        self, residuals: np.ndarray, expected: np.ndarray, variances: np.ndarray, targets: Targets
    ) -> Iterator[Proposal]:
        """A temperature, and a piecewise linear curve, on the basis of ``curve_shapes``.

        With more than two classes, each shape is centred under ``q`` within its row and weighted by
        ``w q``, which gives the exact multinomial information. Its eigenvectors make the
        coefficients uncorrelated.
        """
        curves, weights = self.curves, variances
        if expected.shape[1] > 1:
            curves = curves - np.einsum("kij,ij->ki", curves, expected)[:, :, None]
            weights = targets.weighted(expected)
        flat = curves.reshape(len(curves), -1)
        score = (flat @ residuals.ravel()).astype(float)
        information = ((flat * weights.ravel()) @ flat.T).astype(float)
        for prior, used in ((0.3, 1), (0.05, len(curves))):  # a temperature; any curve
            strengths, axes = np.linalg.eigh(information[:used, :used])
            evidence, mean = _joint(axes.T @ score[:used], strengths, (0.3,))
            curve = (axes @ mean) @ self.shapes[:used]
            yield Proposal(log(prior) + evidence, Effects({("curve",): curve}))

    def _biases(self, residuals: np.ndarray, variances: np.ndarray) -> Iterator[Proposal]:
        """A constant shift for one class, or for every class."""
        score, information = residuals.sum(axis=0, dtype=float), variances.sum(axis=0, dtype=float)
        for evidence, mean in (
            _single(score, information, 0.5),
            _joint(score, information, (0.3,)),
        ):
            yield Proposal(log(0.075) + evidence, Effects({("bias",): mean}))


class Families(Calibrations):
    """The calibration families, and those of the features' effects."""

    def __init__(self, inputs: Inputs, rng: np.random.Generator) -> None:
        super().__init__(inputs.logits)
        self.inputs = inputs
        self.squares = inputs.scaled**2
        self.bins = Binning(inputs)
        self.corners, self.smooth = Corners(self.bins), Curves(self.bins)
        self.surface = Surface.fit(inputs, self.bins, rng)
        self.basis = self.surface.basis(inputs, self.bins.matrix.T) if self.surface else None
        self.surface_axes: tuple[np.ndarray, ...] | None = None

    def shift(self, effects: Effects) -> np.ndarray:
        return effects.shift(self.inputs, self.bins.edges, lambda values: self.basis @ values)

    def _of_features(self, residuals: np.ndarray, variances: np.ndarray) -> list[Proposal]:
        bin_sums = [(self.bins.matrix @ values).astype(float) for values in (residuals, variances)]
        return [
            *self._slopes(residuals, variances),
            *self._steps(*bin_sums),
            *self._levels(*bin_sums),
            *self._profiles(*bin_sums),
            *self._smooth_curves(*bin_sums),
            *self._corners(residuals, variances),
            *self._products(residuals, variances),
            *self._tokens(residuals, variances),
            *self._surfaces(residuals, variances),
        ]

    def surface_from(self, targets: Targets, expected: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The (rows, width) shift under a surface fitted only to the (rows,) mask ``rows``."""
        residuals = targets.weighted(targets.values - expected) * rows[:, None]
        variances = targets.weighted(expected * (1 - expected)) * rows[:, None]
        (proposal,) = self._surfaces(residuals, variances)
        return self.shift(proposal.effects)

    def _slopes(self, residuals: np.ndarray, variances: np.ndarray) -> Iterator[Proposal]:
        """One slope on a scaled column, or a ridge fit of all the slopes."""
        scaled = self.inputs.scaled
        score = (scaled.T @ residuals).astype(float)
        evidence, mean = _single(score, (self.squares.T @ variances).astype(float), 0.4)
        yield Proposal(log(0.15) + evidence, Effects({("slopes",): mean}))
        # Ridge: many small slopes at once. Classes share one covariance, scaled by their share.
        row_weights = variances.sum(axis=1)
        strengths, axes = np.linalg.eigh(((scaled.T * row_weights) @ scaled).astype(float))
        shares = variances.sum(axis=0) / max(float(row_weights.sum()), 1e-30)
        sizes = tuple(size / np.sqrt(len(score)) for size in (0.25, 0.7, 2.0))
        evidence, mean = _joint(axes.T @ score, strengths[:, None] * shares, sizes)
        yield Proposal(log(0.05) + evidence, Effects({("slopes",): axes @ mean}))

    def _steps(self, score: np.ndarray, information: np.ndarray) -> Iterator[Proposal]:
        """A shift for the rows below a cut, above a cut, or with the number missing.

        Here and in the next three families, ``score`` and ``information`` are (bins, width).
        """
        run_score, run_information = self.bins.over_runs(score), self.bins.over_runs(information)
        evidence, mean = _single(run_score, np.maximum(run_information, 0), 0.8)
        table = np.zeros_like(score)
        for run in np.flatnonzero(mean.any(axis=1)):
            table[self.bins.begin[run] : self.bins.end[run]] += mean[run]
        yield Proposal(log(0.15) + evidence, self._tables(table))

    def _levels(self, score: np.ndarray, information: np.ndarray) -> Iterator[Proposal]:
        """A shift for one level of a category."""
        levels, table = self.bins.levels, np.zeros_like(score)
        if levels.start < len(score):
            evidence, table[levels] = _single(score[levels], information[levels], 1.0)
            yield Proposal(log(0.1) + evidence, self._tables(table))

    def _profiles(self, score: np.ndarray, information: np.ndarray) -> Iterator[Proposal]:
        """Any shape in one column: a shift for each level, or for each range of a number."""
        bins = self.bins
        column = bins.column[bins.opens_range]
        sums = bins.over_ranges(score), bins.over_ranges(information)
        for size in (0.2, 0.6):
            log_factors, mean = normal_prior(*sums, size)
            evidence, weights = posterior_weights(np.bincount(column, log_factors.sum(axis=1)))
            table = (weights[column, None] * mean)[np.cumsum(bins.opens_range) - 1]
            yield Proposal(log(0.04 / len(bins.sizes)) + evidence, self._tables(table))

    def _smooth_curves(self, score: np.ndarray, information: np.ndarray) -> Iterator[Proposal]:
        """A smooth curve in one number, for one class. Classes share one covariance."""
        smooth = self.smooth
        if not len(smooth.columns):
            return
        strengths, axes = smooth.axes(information.sum(axis=1))
        shares = information.sum(axis=0) / max(float(information.sum()), 1e-30)
        fits = [normal_prior(axes @ score[smooth.bins], strengths * shares, s) for s in CURVE_SIZES]
        evidence, weights = posterior_weights(np.array([own.sum(axis=1) for own, _ in fits]))
        mean = sum(own[:, None] * fit[1] for own, fit in zip(weights, fits, strict=True))
        table = np.zeros_like(score)
        table[smooth.bins[smooth.is_bin]] = (axes.transpose(0, 2, 1) @ mean)[smooth.is_bin]
        yield Proposal(log(0.12 / weights.size) + evidence, self._tables(table))

    def _corners(self, residuals: np.ndarray, variances: np.ndarray) -> Iterator[Proposal]:
        """A shift for the rows in a corner of two columns."""
        corners = self.corners
        if not 0 < corners.work * np.sqrt(residuals.shape[1]) <= _MAX_CORNER_WORK:
            return
        evidence, mean = _single(corners.sums(residuals), corners.sums(variances), CORNER_SIZE)
        effects = Effects()
        for corner in np.flatnonzero(mean.any(axis=1)):
            first, second, mask = corners.table(int(corner))
            effects.add(Effects({("corner", first, second): mask[:, :, None] * mean[corner]}), 1)
        yield Proposal(log(0.15) + evidence, effects)

    def _products(self, residuals: np.ndarray, variances: np.ndarray) -> Iterator[Proposal]:
        """The product of two numbers, or a square. Larger problems leave these to the trees."""
        scaled, squares = self.inputs.scaled, self.squares
        width = residuals.shape[1]
        if scaled.size * scaled.shape[1] * width > _MAX_PRODUCT_WORK or width > 30:
            return
        first, second = np.triu_indices(scaled.shape[1])
        score = np.column_stack([((scaled.T * r) @ scaled)[first, second] for r in residuals.T])
        information = np.column_stack(
            [((squares.T * v) @ squares)[first, second] for v in variances.T]
        )
        score[first == second] -= residuals.sum(axis=0)
        information[first == second] = ((squares - 1) ** 2).T @ variances
        evidence, mean = _single(score.astype(float), information.astype(float), 0.4)
        terms: dict[tuple, np.ndarray] = {
            ("product", int(first[k]), int(second[k])): mean[k]
            for k in np.flatnonzero(mean.any(axis=1))
        }
        yield Proposal(log(0.05) + evidence, Effects(terms))

    def _tokens(self, residuals: np.ndarray, variances: np.ndarray) -> Iterator[Proposal]:
        """A shift for one word or level, for some of a column's, or for all of them."""
        tokens, counts = self.inputs.tokens, self.inputs.token_counts
        if tokens is None or tokens.shape[1] * residuals.shape[1] > _MAX_TOKEN_CELLS:
            return
        score, information = ((tokens.T @ v).astype(float) for v in (residuals, variances))
        evidence, mean = _single(score, information, 1.0)
        yield Proposal(log(0.05) + evidence, Effects({("tokens",): mean.astype(np.float32)}))
        # The common shift is removed, or a text of ten words would count it ten times.
        score -= information * residuals.sum(axis=0) / np.maximum(variances.sum(axis=0), 1e-30)
        for end, count in zip(np.cumsum(counts), counts, strict=True):
            own, table = slice(end - count, end), np.zeros(score.shape, np.float32)
            fits = [some_of(score[own], information[own], *prior) for prior in TOKEN_PRIORS]
            evidence, weights = posterior_weights(np.array([factors.sum() for factors, _ in fits]))
            table[own] = np.tensordot(weights, [mean for _, mean in fits], axes=1)
            prior = 0.05 / len(counts) / len(fits)
            is_shrunk = TOKEN_PRIORS[int(weights.argmax())][0] > 0.001
            yield Proposal(log(prior) + evidence, Effects({("tokens",): table}), is_shrunk)

    def _surfaces(self, residuals: np.ndarray, variances: np.ndarray) -> Iterator[Proposal]:
        """Many small curves and interactions. Classes share one covariance, as in the ridge."""
        if self.surface is None or self.basis is None:
            return
        by_row, known = variances.sum(axis=1), self.surface_axes
        if known is None or np.abs(by_row - known[0]).sum() > _STALE * by_row.sum():
            weights = by_row + _LEAST_VARIANCE * by_row.mean()
            known = self.surface_axes = (by_row, *self.surface.axes(self.basis, weights))
        by_row, strengths, axes = known
        shares = variances.sum(axis=0) / max(float(by_row.sum()), 1e-30)
        score = axes.T @ (self.basis.T @ residuals)
        evidence, mean = _joint(score, strengths[:, None] * shares, SIZES)
        effects = Effects({SURFACE: (axes @ mean).astype(np.float32)})
        yield Proposal(log(0.3) + evidence, effects, is_shrunk=True)

    def _tables(self, table: np.ndarray) -> Effects:
        used = np.unique(self.bins.column[table.any(axis=1)])
        return Effects({("table", int(j)): table[self.bins.bins_of(j)] for j in used})


def posterior_weights(log_evidence: np.ndarray) -> tuple[float, np.ndarray]:
    """Return ``log(sum(exp(log_evidence)))`` and each candidate's share, in the input's shape.

    Negligible shares are set to 0, and the others are not scaled up.
    """
    top = log_evidence.max()
    weights = np.exp(np.maximum(log_evidence - top, -50.0))
    total = weights.sum()
    weights[weights < _NEGLIGIBLE] = 0.0
    if np.count_nonzero(weights) > _MAX_CANDIDATES:
        weights[weights < np.partition(weights.ravel(), -_MAX_CANDIDATES)[-_MAX_CANDIDATES]] = 0.0
    return float(top + log(total)), weights / total


def normal_prior(
    score: np.ndarray, information: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's log Bayes factor and posterior mean under N(0, size^2).

    The formulas are in the module's docstring. The inputs and outputs have one shape.
    """
    precision = np.maximum(information, 0) + size**-2
    mean = score / precision
    return 0.5 * (score * mean - np.log(precision * size**2)), mean


def some_of(
    score: np.ndarray, information: np.ndarray, share: float, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """As ``normal_prior``, when each coefficient is nonzero with probability ``share``.

    With ``B`` and ``m`` from ``normal_prior``, this spike-and-slab prior gives

        Bayes factor = share B + 1 - share            mean = m share B / (share B + 1 - share)
    """
    log_factors, mean = normal_prior(score, information, size)
    if share == 1:
        return log_factors, mean
    mixed = np.logaddexp(log_factors + log(share), log(1 - share))
    return mixed, mean * np.exp(log_factors + log(share) - mixed)


def _single(score: np.ndarray, information: np.ndarray, size: float) -> tuple[float, np.ndarray]:
    """Exactly one coefficient is nonzero, so the Bayes factor is the mean of theirs."""
    log_factors, mean = normal_prior(score, information, size)
    evidence, weights = posterior_weights(log_factors)
    return evidence - log(score.size), weights * mean


def _joint(
    score: np.ndarray, information: np.ndarray, sizes: tuple[float, ...]
) -> tuple[float, np.ndarray]:
    """Every coefficient is nonzero, and all share a prior size that is one of ``sizes``.

    They must be uncorrelated. The Bayes factor is the mean over sizes of the product of theirs.
    """
    fits = [normal_prior(score, information, size) for size in sizes]
    evidence, weights = posterior_weights(np.array([factors.sum() for factors, _ in fits]))
    return evidence - log(len(sizes)), np.tensordot(weights, [mean for _, mean in fits], axes=1)


def curve_shapes(logits: np.ndarray, *, binary: bool) -> np.ndarray:
    """A basis of piecewise linear curves, of shape (shapes, *logits.shape).

    It holds the identity and ``min(logit - knot, 0)`` at each negative inner knot. Two classes also
    get a constant and ``max(logit - knot, 0)`` at each positive one, since only log odds can be
    positive.
    """
    inner = KNOTS[1:-1].tolist()
    shapes = [logits, *(np.minimum(logits - knot, 0) for knot in inner if knot < 0)]
    if binary:
        shapes += [np.ones_like(logits), *(np.maximum(logits - k, 0) for k in inner if k > 0)]
    return np.array(shapes)

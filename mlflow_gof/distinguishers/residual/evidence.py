"""Families of simple effects, each weighed by its Bayes factor against "nothing is left".

Given the current fit, a candidate effect has a score (its basis times the residuals) and an
information (the score's variance). A normal prior on its size then gives a Bayes factor and a
posterior mean in closed form. Averaging over a family charges for the number of candidates
tried, so no rows need to be set aside for selection.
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
from .surface import SIZES, Surface

_MAX_PRODUCT_WORK = 1.5e9
# Candidates far behind the best are dropped, so rows that they alone touch stay tied.
_NEGLIGIBLE = 0.05
_MAX_CANDIDATES = 12
_MAX_TOKEN_CELLS = 3_000_000
_STALE = 0.25  # a change in the rows' variances, after which the surface's axes are found anew
_LEAST_VARIANCE = 0.1  # of the mean; else the surface runs wild on rows that are called certain
# The share of a column's tokens that matter, and the size of their effects.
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
    """The families that need no features. It holds what stays the same from step to step."""

    def __init__(self, logits: np.ndarray) -> None:
        self.logits = logits
        self.shapes = curve_shapes(KNOTS, binary=logits.shape[1] == 1)
        within = np.clip(logits, KNOTS[0], KNOTS[-1], dtype=np.float32)
        self.curves = curve_shapes(within, binary=logits.shape[1] == 1)

    def propose(self, targets: Targets, expected: np.ndarray) -> list[Proposal]:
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
        score, information = residuals.sum(axis=0, dtype=float), variances.sum(axis=0, dtype=float)
        for evidence, mean in (
            _single(score, information, 0.5),
            _joint(score, information, (0.3,)),
        ):
            yield Proposal(log(0.075) + evidence, Effects({("bias",): mean}))


class Families(Calibrations):
    """Those, and the families of effects of the features."""

    def __init__(self, inputs: Inputs, rng: np.random.Generator) -> None:
        super().__init__(inputs.logits)
        self.inputs = inputs
        self.squares = inputs.scaled**2
        self.bins = Binning(inputs)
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
            *self._products(residuals, variances),
            *self._tokens(residuals, variances),
            *self._surfaces(residuals, variances),
        ]

    def surface_from(self, targets: Targets, expected: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The shift of every row under a surface that only ``rows`` have shaped."""
        residuals = targets.weighted(targets.values - expected) * rows[:, None]
        variances = targets.weighted(expected * (1 - expected)) * rows[:, None]
        (proposal,) = self._surfaces(residuals, variances)
        return self.shift(proposal.effects)

    def _slopes(self, residuals: np.ndarray, variances: np.ndarray) -> Iterator[Proposal]:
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
        """A shift for the rows below a cut, above a cut, or with the number missing."""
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
        # A wrong base rate shows in every word, and a text with ten would count it ten times.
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
    """The log of the total evidence, and the shares of the candidates that matter."""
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
    """Log Bayes factor and posterior mean of each coefficient under N(0, size^2)."""
    precision = np.maximum(information, 0) + size**-2
    mean = score / precision
    return 0.5 * (score * mean - np.log(precision * size**2)), mean


def some_of(
    score: np.ndarray, information: np.ndarray, share: float, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """As ``normal_prior``, when each coefficient is 0 but for a chance of ``share``."""
    log_factors, mean = normal_prior(score, information, size)
    if share == 1:
        return log_factors, mean
    mixed = np.logaddexp(log_factors + log(share), log(1 - share))
    return mixed, mean * np.exp(log_factors + log(share) - mixed)


def _single(score: np.ndarray, information: np.ndarray, size: float) -> tuple[float, np.ndarray]:
    """Exactly one of the coefficients is not zero."""
    log_factors, mean = normal_prior(score, information, size)
    evidence, weights = posterior_weights(log_factors)
    return evidence - log(score.size), weights * mean


def _joint(
    score: np.ndarray, information: np.ndarray, sizes: tuple[float, ...]
) -> tuple[float, np.ndarray]:
    """All of the (uncorrelated) coefficients are not zero, at one of the given sizes."""
    fits = [normal_prior(score, information, size) for size in sizes]
    evidence, weights = posterior_weights(np.array([factors.sum() for factors, _ in fits]))
    return evidence - log(len(sizes)), np.tensordot(weights, [mean for _, mean in fits], axes=1)


def curve_shapes(logits: np.ndarray, *, binary: bool) -> np.ndarray:
    """The identity first, then a bend at each knot that logits can pass."""
    inner = KNOTS[1:-1].tolist()
    shapes = [logits, *(np.minimum(logits - knot, 0) for knot in inner if knot < 0)]
    if binary:
        shapes += [np.ones_like(logits), *(np.maximum(logits - k, 0) for k in inner if k > 0)]
    return np.array(shapes)

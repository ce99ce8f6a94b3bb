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

from ..scaling import column_quantiles, one_hot
from .design import Inputs
from .effects import KNOTS, Effects, bin_codes

_BINS = 32
_BINS_PER_RANGE = 3
_MAX_PRODUCT_WORK = 1.5e9
# Candidates far behind the best are dropped, so rows that they alone touch stay tied.
_NEGLIGIBLE = 0.05
_MAX_CANDIDATES = 12


@dataclass(frozen=True)
class Proposal:
    log_evidence: float  # log of the family's prior weight times its Bayes factor
    effects: Effects


class Families:
    """Holds what stays the same from one step to the next."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.squares = inputs.scaled**2
        quantiles = column_quantiles(inputs.numbers, np.arange(1, _BINS) / _BINS)
        self.edges = [np.unique(column) for column in quantiles.T]
        self.sizes = np.r_[[len(e) + 2 for e in self.edges], inputs.category_sizes].astype(int)
        codes = [bin_codes(inputs, self.edges, j) for j in range(len(self.sizes))]
        self.bins = one_hot(np.column_stack(codes), self.sizes).T
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.shapes = _curve_shapes(binary=inputs.logits.shape[1] == 1)
        self.curves = np.stack(
            [np.interp(inputs.logits, KNOTS, shape).astype(np.float32) for shape in self.shapes]
        )

    def propose(self, targets: np.ndarray, expected: np.ndarray) -> list[Proposal]:
        residuals, variances = targets - expected, expected * (1 - expected)
        bin_sums = (self.bins @ residuals).astype(float), (self.bins @ variances).astype(float)
        return [
            *self._calibration(residuals, expected, variances),
            *self._biases(residuals, variances),
            *self._slopes(residuals, variances),
            *self._steps(*bin_sums),
            *self._levels(*bin_sums),
            *self._profiles(*bin_sums),
            *self._products(residuals, variances),
        ]

    def _calibration(
        self, residuals: np.ndarray, expected: np.ndarray, variances: np.ndarray
    ) -> Iterator[Proposal]:
        curves, weights = self.curves, variances
        if expected.shape[1] > 1:
            curves = curves - np.einsum("kij,ij->ki", curves, expected)[:, :, None]
            weights = expected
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
        sizes = self.sizes[: len(self.edges)]
        column = np.repeat(np.arange(len(sizes)), sizes)
        cut = np.arange(len(column))
        first, missing = self.starts[column], (self.starts + self.sizes - 1)[column]
        is_cut = cut < missing - 1
        # Each candidate is a run of bins, from `begin` up to but not including `end`.
        begin = np.r_[first[is_cut], cut[is_cut] + 1, cut[cut == missing]]
        end = np.r_[cut[is_cut] + 1, missing[is_cut], cut[cut == missing] + 1]
        totals = (np.pad(sums.cumsum(axis=0), ((1, 0), (0, 0))) for sums in (score, information))
        run_score, run_information = (total[end] - total[begin] for total in totals)
        evidence, mean = _single(run_score, np.maximum(run_information, 0), 0.8)
        table = np.zeros_like(score)
        for run in np.flatnonzero(mean.any(axis=1)):
            table[begin[run] : end[run]] += mean[run]
        yield Proposal(log(0.15) + evidence, self._tables(table))

    def _levels(self, score: np.ndarray, information: np.ndarray) -> Iterator[Proposal]:
        """A shift for one level of a category."""
        if len(self.sizes) > len(self.edges):
            levels, table = slice(self.starts[len(self.edges)], None), np.zeros_like(score)
            evidence, table[levels] = _single(score[levels], information[levels], 1.0)
            yield Proposal(log(0.1) + evidence, self._tables(table))

    def _profiles(self, score: np.ndarray, information: np.ndarray) -> Iterator[Proposal]:
        """Any shape in one column: a shift for each level, or for each range of a number."""
        column = np.repeat(np.arange(len(self.sizes)), self.sizes)
        position = np.arange(len(column)) - self.starts[column]
        is_coarse = self.sizes[column] > _BINS // 2
        opens_range = (position % _BINS_PER_RANGE == 0) | (position == self.sizes[column] - 1)
        opens_range |= (column >= len(self.edges)) | ~is_coarse
        openings = np.flatnonzero(opens_range)
        sums = [np.add.reduceat(values, openings) for values in (score, information)]
        for size in (0.2, 0.6):
            log_factors, mean = _normal_prior(sums[0], sums[1], size)
            by_column = np.bincount(column[openings], log_factors.sum(axis=1))
            evidence, weights = posterior_weights(by_column)
            table = (weights[column[openings], None] * mean)[np.cumsum(opens_range) - 1]
            yield Proposal(log(0.04 / len(self.sizes)) + evidence, self._tables(table))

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

    def _bins_of(self, column: int) -> slice:
        return slice(self.starts[column], self.starts[column] + self.sizes[column])

    def _tables(self, table: np.ndarray) -> Effects:
        used = np.unique(np.searchsorted(self.starts, np.flatnonzero(table.any(axis=1)), "right"))
        return Effects({("table", int(j)): table[self._bins_of(j)] for j in used - 1})


def posterior_weights(log_evidence: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of the total evidence, and the shares of the candidates that matter."""
    top = log_evidence.max()
    weights = np.exp(np.maximum(log_evidence - top, -50.0))
    total = weights.sum()
    weights[weights < _NEGLIGIBLE] = 0.0
    if np.count_nonzero(weights) > _MAX_CANDIDATES:
        weights[weights < np.partition(weights.ravel(), -_MAX_CANDIDATES)[-_MAX_CANDIDATES]] = 0.0
    return float(top + log(total)), weights / total


def _normal_prior(
    score: np.ndarray, information: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Log Bayes factor and posterior mean of each coefficient under N(0, size^2)."""
    precision = np.maximum(information, 0) + size**-2
    mean = score / precision
    return 0.5 * (score * mean - np.log(precision * size**2)), mean


def _single(score: np.ndarray, information: np.ndarray, size: float) -> tuple[float, np.ndarray]:
    """Exactly one of the coefficients is not zero."""
    log_factors, mean = _normal_prior(score, information, size)
    evidence, weights = posterior_weights(log_factors)
    return evidence - log(score.size), weights * mean


def _joint(
    score: np.ndarray, information: np.ndarray, sizes: tuple[float, ...]
) -> tuple[float, np.ndarray]:
    """All of the (uncorrelated) coefficients are not zero, at one of the given sizes."""
    fits = [_normal_prior(score, information, size) for size in sizes]
    evidence, weights = posterior_weights(np.array([factors.sum() for factors, _ in fits]))
    return evidence - log(len(sizes)), np.tensordot(weights, [mean for _, mean in fits], axes=1)


def _curve_shapes(*, binary: bool) -> np.ndarray:
    """Values at ``KNOTS``: the identity first, then a bend at each knot that logits can pass."""
    inner = KNOTS[1:-1]
    shapes = [KNOTS, *(np.minimum(KNOTS - knot, 0) for knot in inner[inner < 0])]
    if binary:
        shapes += [np.ones_like(KNOTS), *(np.maximum(KNOTS - knot, 0) for knot in inner[inner > 0])]
    return np.array(shapes)

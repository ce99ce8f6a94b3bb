"""The families of the features' effects. Each ``size`` is a prior standard deviation in logits.

The covariance between classes is ignored. The exact test tries one event at a time, and averages
the Bayes factors over the events.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import log

import numpy as np

from ..effects import SURFACE, Effects
from ..evidence import (
    all_of,
    all_of_by_draw,
    log_mean_exp,
    normal_prior,
    one_of,
    one_of_by_draw,
    posterior_weights,
    some_of,
)
from ..shapes import Curves
from .protocol import CurrentFit, Draws, EventScanner, Null, Proposal, RowValues, Scanner
from .regressors import Regressors

# The exact test's cost caps: the columns whose products are tried, and the multiplications for one
# draw's corners of one event. Larger tables leave these to the learner.
MAX_SCANNED_PRODUCT_COLUMNS = 45
MAX_SCANNED_CORNER_WORK = 6_000_000


class FeatureFamily:
    """A family whose candidates are built from ``regressors``."""

    def __init__(self, regressors: Regressors) -> None:
        self.regressors, self.inputs, self.bins = regressors, regressors.inputs, regressors.bins

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        raise NotImplementedError

    def can_scan(self) -> bool:
        """Return whether the family has candidates here, at a cost that the exact test allows."""
        return True

    def event_scanner(self, variances: RowValues) -> EventScanner:
        """Return the function from one event's residuals to the (draws,) log Bayes factors."""
        raise NotImplementedError

    def over_events(self, log_factors: list[np.ndarray]) -> np.ndarray:
        """Combine the events' log Bayes factors into the log of their mean Bayes factor."""
        return log_mean_exp(log_factors)

    def scanner(self, null: Null) -> Scanner | None:
        if not self.can_scan():
            return None
        scanners = [self.event_scanner(event.variances) for event in null.events]

        def scan(draws: Draws) -> np.ndarray:
            pairs = zip(scanners, draws.residuals, strict=True)
            return self.over_events([of_event(residuals) for of_event, residuals in pairs])

        return scan


class _OneCandidate(FeatureFamily):
    """A family in which exactly one candidate has an effect, on one class."""

    size: float

    def can_fit(self, width: int) -> bool:
        """Return whether the learner tries the family on logits of this width."""
        return self.can_scan()

    def scores(self, residuals: RowValues) -> np.ndarray:
        """Return the (candidates, width) sums of each candidate's values times ``residuals``."""
        raise NotImplementedError

    def information(self, variances: RowValues) -> np.ndarray:
        """Return the (candidates, width) sums of each candidate's squares times ``variances``.

        A candidate that is 0 or 1 is its own square.
        """
        return self.scores(variances)

    def effects(self, mean: np.ndarray) -> Effects:
        """Return the effects with the (candidates, width) coefficients ``mean``."""
        raise NotImplementedError

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        if self.can_fit(fit.expected.shape[1]):
            score, information = self.scores(fit.residuals), self.information(fit.variances)
            evidence, mean = one_of(score.astype(float), information.astype(float), self.size)
            yield Proposal(evidence, self.effects(mean))

    def event_scanner(self, variances: RowValues) -> EventScanner:
        information = self.information(variances)
        return lambda residuals: one_of_by_draw(self.scores(residuals), information, self.size)


class Slope(_OneCandidate):
    """One slope on a scaled column."""

    size = 0.4

    def scores(self, residuals: RowValues) -> np.ndarray:
        return self.regressors.slope_columns.T @ residuals.by_row

    def information(self, variances: RowValues) -> np.ndarray:
        return self.regressors.slope_squares.T @ variances.by_row

    def effects(self, mean: np.ndarray) -> Effects:
        return Effects({("slopes",): mean})


class Step(_OneCandidate):
    """A shift for the rows below a cut, above a cut, or with the number missing."""

    size = 0.8

    def scores(self, residuals: RowValues) -> np.ndarray:
        return self.bins.over_runs(residuals.by_bin(self.bins))

    def effects(self, mean: np.ndarray) -> Effects:
        table = np.zeros((len(self.bins.column), mean.shape[1]))
        for run in np.flatnonzero(mean.any(axis=1)):
            table[self.bins.begin[run] : self.bins.end[run]] += mean[run]
        return self.regressors.tables(table)


class Level(_OneCandidate):
    """A shift for one level of a category."""

    size = 1.0

    def can_scan(self) -> bool:
        return len(self.inputs.category_sizes) > 0

    def scores(self, residuals: RowValues) -> np.ndarray:
        return residuals.by_bin(self.bins)[self.bins.levels]

    def effects(self, mean: np.ndarray) -> Effects:
        return self.regressors.tables(np.pad(mean, ((self.bins.levels.start, 0), (0, 0))))


class Corner(_OneCandidate):
    """A shift for the rows in a corner of two columns."""

    size = 0.8
    _MAX_WORK = 5e6  # rows x pairs of sides x sqrt(width); past it, the trees learn corners

    def can_fit(self, width: int) -> bool:
        return bool(0 < self.regressors.corners.work * np.sqrt(width) <= self._MAX_WORK)

    def can_scan(self) -> bool:
        return 0 < self.regressors.corners.work <= MAX_SCANNED_CORNER_WORK

    def scores(self, residuals: RowValues) -> np.ndarray:
        return self.regressors.corners.sums(residuals.by_row)

    def effects(self, mean: np.ndarray) -> Effects:
        effects = Effects()
        for corner in np.flatnonzero(mean.any(axis=1)):
            first, second, mask = self.regressors.corners.table(int(corner))
            effects.add(Effects({("corner", first, second): mask[:, :, None] * mean[corner]}), 1)
        return effects


class Product(_OneCandidate):
    """The product of two scaled numbers, or a square less 1."""

    size = 0.4
    _MAX_WORK = 1.5e9  # rows x columns^2 x width; past it, the trees learn products
    _MAX_CLASSES = 30

    def __init__(self, regressors: Regressors) -> None:
        super().__init__(regressors)
        self.first, self.second = np.triu_indices(self.inputs.scaled.shape[1])
        self._products: np.ndarray | None = None

    def can_fit(self, width: int) -> bool:
        scaled = self.inputs.scaled
        work = scaled.size * scaled.shape[1] * width
        return work <= self._MAX_WORK and width <= self._MAX_CLASSES

    def can_scan(self) -> bool:
        return self.inputs.scaled.shape[1] <= MAX_SCANNED_PRODUCT_COLUMNS

    def scanner(self, null: Null) -> Scanner | None:
        if self.can_scan():  # with many draws, it pays to hold every product in memory
            self._products = self.inputs.scaled[:, self.first]
            self._products *= self.inputs.scaled[:, self.second]
            self._products[:, self.first == self.second] -= 1
        return super().scanner(null)

    def scores(self, residuals: RowValues) -> np.ndarray:
        if self._products is not None:
            return self._products.T @ residuals.by_row
        score = self._of_pairs(self.inputs.scaled, residuals)
        score[self.first == self.second] -= residuals.by_row.sum(axis=0)
        return score

    def information(self, variances: RowValues) -> np.ndarray:
        squares = self.regressors.slope_squares[:, : self.inputs.scaled.shape[1]]
        information = self._of_pairs(squares, variances)
        information[self.first == self.second] = ((squares - 1) ** 2).T @ variances.by_row
        return information

    def effects(self, mean: np.ndarray) -> Effects:
        used = np.flatnonzero(mean.any(axis=1))
        return Effects(
            {("product", int(self.first[k]), int(self.second[k])): mean[k] for k in used}
        )

    def _of_pairs(self, columns: np.ndarray, values: RowValues) -> np.ndarray:
        """Return the (pairs, width) sums of each product of two columns times ``values``."""
        grams = ((columns.T * of_class) @ columns for of_class in values.by_row.T)
        return np.column_stack([gram[self.first, self.second] for gram in grams])


class Slopes(FeatureFamily):
    """Many small slopes at once, as in ridge regression. Classes share one covariance."""

    sizes = (0.25, 0.7, 2.0)  # of all slopes together; the exact test leaves out the largest

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        scaled, variances = self.inputs.scaled, fit.variances.by_row
        strengths, axes = self._axes(variances.sum(axis=1))
        score = axes.T @ (scaled.T @ fit.residuals.by_row).astype(float)
        sizes = tuple(size / np.sqrt(len(score)) for size in self.sizes)
        evidence, mean = all_of(score, strengths * _class_shares(variances), sizes)
        yield Proposal(evidence, Effects({("slopes",): axes @ mean}))

    def event_scanner(self, variances: RowValues) -> EventScanner:
        scaled, (strengths, axes) = self.inputs.scaled, self._axes(variances.by_row[:, 0])
        sizes = np.array(self.sizes[:-1]) / np.sqrt(len(axes))

        def scan(residuals: RowValues) -> np.ndarray:
            return all_of_by_draw(axes.T @ (scaled.T @ residuals.by_row), strengths, sizes)

        return scan

    def _axes(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues, as a column, and the eigenvectors of the slopes' information."""
        scaled = self.inputs.scaled
        strengths, axes = np.linalg.eigh(((scaled.T * variances) @ scaled).astype(float))
        return strengths[:, None], axes


class Profile(FeatureFamily):
    """Any shape in one column: a shift for each level, or for each range of a number.

    The exact test tries only categories, at one size between the learner's.
    """

    sizes, scanned_size = (0.2, 0.6), 0.35

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        bins = self.bins
        column = bins.column[bins.opens_range]
        score, information = (
            bins.over_ranges(values.by_bin(bins)) for values in (fit.residuals, fit.variances)
        )
        for size in self.sizes:
            log_factors, mean = normal_prior(score, information, size)
            evidence, weights = posterior_weights(np.bincount(column, log_factors.sum(axis=1)))
            table = (weights[column, None] * mean)[np.cumsum(bins.opens_range) - 1]
            evidence -= log(len(self.sizes) * len(bins.sizes))
            yield Proposal(evidence, self.regressors.tables(table))

    def can_scan(self) -> bool:
        return len(self.inputs.category_sizes) > 0

    def event_scanner(self, variances: RowValues) -> EventScanner:
        bins = self.bins
        information = variances.by_bin(bins)[bins.levels]
        firsts = bins.starts[len(bins.edges) :] - bins.levels.start

        def scan(residuals: RowValues) -> np.ndarray:
            score = residuals.by_bin(bins)[bins.levels]
            log_factors = normal_prior(score, information, self.scanned_size)[0]
            return log_mean_exp(np.add.reduceat(log_factors, firsts))

        return scan


class SmoothCurve(FeatureFamily):
    """A smooth curve in one number, for one class. Classes share one covariance."""

    sizes = (0.12, 0.3)

    def __init__(self, regressors: Regressors) -> None:
        super().__init__(regressors)
        self.curves = Curves(self.bins)

    def can_scan(self) -> bool:
        return len(self.curves.columns) > 0

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        if not self.can_scan():
            return
        curves = self.curves
        score, information = (v.by_bin(self.bins) for v in (fit.residuals, fit.variances))
        strengths, axes = curves.axes(information.sum(axis=1))
        strengths = strengths * _class_shares(information)
        fits = [normal_prior(axes @ score[curves.bins], strengths, size) for size in self.sizes]
        evidence, weights = posterior_weights(np.array([f.sum(axis=1) for f, _ in fits]))
        mean = sum(w[:, None] * of_size for w, (_, of_size) in zip(weights, fits, strict=True))
        table = np.zeros_like(score)
        table[curves.bins[curves.is_bin]] = (axes.transpose(0, 2, 1) @ mean)[curves.is_bin]
        yield Proposal(evidence - log(weights.size), self.regressors.tables(table))

    def event_scanner(self, variances: RowValues) -> EventScanner:
        strengths, axes = self.curves.axes(variances.by_bin(self.bins)[:, 0])

        def scan(residuals: RowValues) -> np.ndarray:
            score = axes @ residuals.by_bin(self.bins)[self.curves.bins]
            factors = [normal_prior(score, strengths, size)[0].sum(axis=1) for size in self.sizes]
            return log_mean_exp(np.vstack(factors))

        return scan


class Tokens(FeatureFamily):
    """A shift for one word or level, or for a share of one column's, with even odds."""

    size_of_one = 1.0
    # The share of a column's tokens that matter, and the size of their effects. The grid runs from
    # many small effects to a few large ones.
    shares_and_sizes = (
        (1.0, 0.15),
        (1.0, 0.35),
        (1.0, 0.7),
        (0.1, 0.5),
        (0.1, 1.2),
        (0.01, 1.2),
        (0.001, 1.2),
    )
    _MAX_CELLS = 3_000_000  # tokens x width, which caps the learner's cost

    def can_scan(self) -> bool:
        return self.inputs.tokens is not None

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        tokens, counts = self.inputs.tokens, self.inputs.token_counts
        residuals, variances = fit.residuals.by_row, fit.variances.by_row
        if tokens is None or tokens.shape[1] * residuals.shape[1] > self._MAX_CELLS:
            return
        score, information = ((tokens.T @ v).astype(float) for v in (residuals, variances))
        evidence, mean = one_of(score, information, self.size_of_one)
        yield Proposal(evidence - log(2), Effects({("tokens",): mean.astype(np.float32)}))
        # The common shift is removed, or a text of ten words would count it ten times.
        score -= information * residuals.sum(axis=0) / np.maximum(variances.sum(axis=0), 1e-30)
        for end, count in zip(np.cumsum(counts), counts, strict=True):
            column, table = slice(end - count, end), np.zeros(score.shape, np.float32)
            fits = [some_of(score[column], information[column], *p) for p in self.shares_and_sizes]
            evidence, weights = posterior_weights(np.array([factors.sum() for factors, _ in fits]))
            table[column] = np.tensordot(weights, [mean for _, mean in fits], axes=1)
            is_shrunk = self.shares_and_sizes[int(weights.argmax())][0] > 0.001
            evidence -= log(2 * len(counts) * len(fits))
            yield Proposal(evidence, Effects({("tokens",): table}), is_shrunk)

    def event_scanner(self, variances: RowValues) -> EventScanner:
        tokens = self.inputs.tokens
        information = tokens.T @ variances.by_row
        firsts = np.cumsum([0, *self.inputs.token_counts[:-1]])

        def scan(residuals: RowValues) -> np.ndarray:
            score = tokens.T @ residuals.by_row
            of_one = one_of_by_draw(score, information, self.size_of_one)
            of_some = [
                np.add.reduceat(some_of(score, information, *prior)[0], firsts)
                for prior in self.shares_and_sizes
            ]
            return log_mean_exp([of_one, log_mean_exp(np.vstack(of_some))])

        return scan


class ManySmallEffects(FeatureFamily):
    """Many small curves and interactions on a ``Surface``. Classes share one covariance."""

    sizes = (0.15, 0.25, 0.4, 0.65)  # of the shift in a typical row's logit
    # The axes are recomputed after this relative change in the rows' variances. A larger value
    # trades accuracy for fewer eigendecompositions.
    _STALE = 0.25
    # This share of the mean variance is added to each row's. It guards against huge shifts on rows
    # whose probabilities are near 0 or 1.
    _LEAST_VARIANCE = 0.1

    def __init__(self, regressors: Regressors) -> None:
        super().__init__(regressors)
        self._axes: tuple[np.ndarray, ...] | None = None

    def can_scan(self) -> bool:
        return self.regressors.surface is not None

    def propose(self, fit: CurrentFit) -> Iterator[Proposal]:
        surface, basis = self.regressors.surface, self.regressors.basis
        if surface is None or basis is None:
            return
        variances, cached = fit.variances.by_row, self._axes
        by_row = variances.sum(axis=1)
        if cached is None or np.abs(by_row - cached[0]).sum() > self._STALE * by_row.sum():
            weights = by_row + self._LEAST_VARIANCE * by_row.mean()
            cached = self._axes = (by_row, *surface.axes(basis, weights))
        by_row, strengths, axes = cached
        shares = variances.sum(axis=0) / max(float(by_row.sum()), 1e-30)
        score = axes.T @ (basis.T @ fit.residuals.by_row)
        evidence, mean = all_of(score, strengths[:, None] * shares, self.sizes)
        effects = Effects({SURFACE: (axes @ mean).astype(np.float32)})
        yield Proposal(evidence, effects, is_shrunk=True)

    def event_scanner(self, variances: RowValues) -> EventScanner:
        surface, basis = self.regressors.surface, self.regressors.basis
        assert surface is not None
        assert basis is not None
        strengths, axes = surface.axes(basis, variances.by_row[:, 0])

        def scan(residuals: RowValues) -> np.ndarray:
            score = axes.T @ (basis.T @ residuals.by_row)
            return all_of_by_draw(score, strengths[:, None], self.sizes)

        return scan

    def over_events(self, log_factors: list[np.ndarray]) -> np.ndarray:
        """Average the Bayes factors of a surface for one event and of one for every class.

        With more than two classes, the last event is the first choice, which is no class.
        """
        of_one = log_mean_exp(log_factors)
        if len(log_factors) == 1:
            return of_one
        return log_mean_exp([of_one, np.sum(log_factors[:-1], axis=0)])


def _class_shares(variances: np.ndarray) -> np.ndarray:
    """Return each class's share of the information, from (rows or bins, width) variances."""
    return variances.sum(axis=0) / max(float(variances.sum()), 1e-30)

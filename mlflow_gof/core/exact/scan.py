"""The exact test's statistic: the total Bayes factor of simple departures from the model.

An effect adds ``b * x`` to the model's logit for an event of probability ``p``. With a quadratic
approximation to the log likelihood, and the prior ``b ~ N(0, s^2)``::

    score = sum(x * (y - p))
    information = sum(x^2 * p * (1 - p))
    log Bayes factor = (score^2 / (information + 1 / s^2) - log(1 + s^2 * information)) / 2

A family of effects, such as "a step in one column", averages the factors of its candidates. The
statistic is the log of the sum over families of prior weight times Bayes factor. It is this
project's own, and is computed for many vectors of labels at once.

Nothing that is prepared here looks at a label, so real and redrawn labels are exchangeable. The
approximation, the prior weights and the prior sizes ``s`` (the numbers from 0.2 to 1 in the calls
below) therefore affect only the power of the test, never its level.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import log
from typing import Any

import numpy as np
from scipy import sparse, special

from ...distinguishers.residual import link
from ...distinguishers.residual.binning import Binning
from ...distinguishers.residual.design import Design
from ...distinguishers.residual.evidence import TOKEN_PRIORS, curve_shapes, normal_prior, some_of
from ...distinguishers.residual.shapes import CORNER_SIZE, CURVE_SIZES, Corners, Curves
from ...distinguishers.residual.surface import SIZES, Surface
from ...distinguishers.scaling import Scaler
from ...holdout.holdout import Holdout
from ...stats.sampling import subsample

# Relative prior weights, chosen on the design tables and the random misfits of the benchmarks.
_PRIORS = {
    "overconfident": 0.16,
    "underconfident": 0.17,
    "curve": 0.01,
    "bias": 0.02,
    "slope": 0.22,
    "slopes": 0.01,
    "step": 0.1,
    "level": 0.05,
    "levels": 0.1,
    "product": 0.07,
    "token": 0.03,
    "surface": 0.28,
    "corner": 0.3,
    "smooth": 0.25,
}
# The rest are cost caps, on the rows, the multiplications for one draw, the classes that are tried
# against the features, the columns whose products are tried, the width of a wide table, and the
# multiplications for one draw's corners of one event. Past the last, corners are left to the
# learner.
_MAX_ROWS = 100_000
_MAX_CELLS = 25_000_000
_MAX_CLASSES = 10
_MAX_PRODUCT_COLUMNS = 45
_WIDEST = 300
_MAX_CORNER_WORK = 6_000_000

Evidence = Iterator[tuple[str, np.ndarray]]  # a family, and its log Bayes factor for each draw


class Scan:
    """All that the statistic needs from the features and probabilities of a sample of rows.

    ``work`` estimates the multiplications for one draw, and ``size`` the length of its arrays.
    """

    def __init__(self, holdout: Holdout, rng: np.random.Generator) -> None:
        n_classes, n_columns = len(holdout.classes), holdout.features.n_columns + 1
        is_dense = not sparse.issparse(holdout.features.numbers)
        # Multiplications per row and draw: slopes and bins, then products, for each class tried.
        per_row = 3 * (n_columns if is_dense else min(n_columns, _WIDEST))
        per_row += n_columns**2 // 2 if n_columns <= _MAX_PRODUCT_COLUMNS else 0
        per_row = per_row * (1 if n_classes == 2 else min(n_classes, _MAX_CLASSES)) + 10 * n_classes
        limit = int(np.clip(_MAX_CELLS // per_row, 1000, _MAX_ROWS))
        rows = holdout.take(subsample(np.arange(holdout.n_rows), limit, rng))
        # Classes in an order that their names cannot change, and that depends on no label.
        rows = rows.with_classes_in(np.argsort(-rows.distribution().sum(axis=0), kind="stable"))
        self.labels, self.proba = rows.labels, rows.distribution()
        logits = link.to_logits(self.proba)
        self.inputs = Design.fit(rows.features, logits, np.zeros((rows.n_rows, 1)), rng)[1]
        self.bins = Binning(self.inputs)
        self.surface = Surface.fit(self.inputs, self.bins, rng)
        self.basis = self.surface.basis(self.inputs, self.bins.matrix.T) if self.surface else None
        self.linear = self.inputs.scaled
        if is_dense and n_columns > _WIDEST:  # narrowing could lose the one column that matters
            numbers = rows.features.numbers
            self.linear = np.hstack([self.linear, Scaler.fit(numbers)(numbers)])
        self.products = _products(self.inputs.scaled)
        logs = np.log(np.maximum(self.proba, link.SMALLEST_PROBABILITY))
        self.sharpness = logs - np.einsum("ij,ij->i", self.proba, logs)[:, None]
        classes: list[Any] = [1] if n_classes == 2 else list(range(min(n_classes, _MAX_CLASSES)))
        if n_classes > 2:
            classes.append(self.proba.argmax(axis=1))  # the model's first choice
        corners, self.smooth = Corners(self.bins), Curves(self.bins)
        self.corners = corners if 0 < corners.work <= _MAX_CORNER_WORK else None
        self.events = [_Event(self, label) for label in classes]
        tokens = self.inputs.tokens
        n_tokens = 0 if tokens is None else tokens.shape[1]
        self.work = rows.n_rows * per_row + len(self.events) * 100 * (n_tokens + n_columns * 20)
        self.work += len(self.events) * (0 if self.basis is None else self.basis.size // 3)
        n_corners = 0 if self.corners is None else 4 * len(corners.first)
        self.work += len(self.events) * n_corners * (rows.n_rows // 24 + 50)
        self.size = max(rows.n_rows, n_tokens, len(self.bins.begin), n_classes, n_corners)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(rows, draws) labels from the model."""
        uniforms = rng.random((len(self.proba), count))
        if self.proba.shape[1] == 2:
            return (uniforms < self.proba[:, 1:]).view(np.uint8)
        ends, row = np.cumsum(self.proba, axis=1), np.arange(len(self.proba))[:, None]
        found = np.searchsorted((ends / ends[:, -1:] + row).ravel(), uniforms + row, "right")
        return np.minimum(found - row * self.proba.shape[1], self.proba.shape[1] - 1)

    def statistics(self, labels: np.ndarray) -> np.ndarray:
        """The (draws,) statistics of (rows, draws) ``labels``."""
        terms = [evidence + log(_PRIORS[name]) for name, evidence in self.evidence(labels)]
        return special.logsumexp(terms, axis=0)

    def evidence(self, labels: np.ndarray) -> Evidence:
        """Each family's (draws,) log Bayes factors, averaged over the events."""
        yield from self._overall(labels)
        by_event = [dict(event.evidence(labels)) for event in self.events]
        for name in by_event[0]:
            factors = [own[name] for own in by_event]
            evidence = _mean_of(factors)
            if name == "surface" and len(factors) > 1:  # it may affect all classes at once
                evidence = _mean_of([evidence, np.sum(factors[:-1], axis=0)])
            yield name, evidence

    def _overall(self, labels: np.ndarray) -> Evidence:
        """The effects that use no features: a temperature of either sign, and class biases.

        For a temperature, ``x`` is the centred ``log P`` of the label. Keeping one half of the
        normal prior multiplies the Bayes factor by twice the posterior probability of that sign.
        """
        sharpness, n_classes = self.sharpness, self.proba.shape[1]
        if n_classes == 2:
            score = sharpness[:, 0].sum() + np.diff(sharpness)[:, 0] @ labels
            counts = labels.sum(axis=0, dtype=float)[None]
        else:
            score = np.take_along_axis(sharpness, labels, axis=1).sum(axis=0)
            counts = np.stack([np.bincount(draw, minlength=n_classes) for draw in labels.T], axis=1)
        information = np.einsum("ij,ij,ij->", self.proba, sharpness, sharpness)
        evidence, mean = normal_prior(score, information, 0.3)
        z = mean * np.sqrt(information + 0.3**-2)
        yield "overconfident", evidence + log(2) + special.log_ndtr(-z)
        yield "underconfident", evidence + log(2) + special.log_ndtr(z)
        proba = self.proba[:, -len(counts) :]
        sums = counts - proba.sum(axis=0)[:, None], (proba * (1 - proba)).sum(axis=0)[:, None]
        yield "bias", _mean_of([_one(*sums, 0.5), normal_prior(*sums, 0.3)[0].sum(axis=0)])


class _Event:
    """The effects of the features on one event: a class, or the model's first choice.

    Each ``in_*`` attribute holds the information of a family's candidates, as (candidates, 1).
    """

    def __init__(self, scan: Scan, label: Any) -> None:
        self.label = np.broadcast_to(label, len(scan.proba))[:, None]
        self.chances = np.take_along_axis(scan.proba, self.label, axis=1).astype(np.float32)
        variances = self.chances * (1 - self.chances)
        self.bins, self.inputs, self.basis = scan.bins, scan.inputs, scan.basis
        self.linear, self.products = scan.linear, scan.products
        self.in_bins = (self.bins.matrix @ variances).astype(float)
        self.in_runs = np.maximum(self.bins.over_runs(self.in_bins), 0)
        self.in_slopes = (self.linear**2).T @ variances
        self.in_products = (self.products**2).T @ variances
        self.corners, self.smooth = scan.corners, scan.smooth
        self.in_corners = None if self.corners is None else self.corners.sums(variances)
        self.in_smooth, self.smooth_axes = self.smooth.axes(self.in_bins[:, 0])
        self.in_tokens = None if self.inputs.tokens is None else self.inputs.tokens.T @ variances
        logits = link.to_logits(np.c_[1 - self.chances, self.chances])[:, 0]
        self.curves = np.ascontiguousarray(curve_shapes(logits, binary=True).T)
        self.curve_axes = _axes(self.curves, variances)
        self.slope_axes = _axes(self.inputs.scaled, variances)
        if scan.surface is not None and self.basis is not None:
            strengths, axes = scan.surface.axes(self.basis, variances[:, 0])
            self.surface_axes = strengths[:, None], axes

    def evidence(self, labels: np.ndarray) -> Evidence:
        """Each family's (draws,) log Bayes factors, for (rows, draws) ``labels``."""
        residuals = (labels == self.label) - self.chances
        yield "curve", _all(self.curves.T @ residuals, *self.curve_axes, [0.3])
        slopes, width = self.linear.T @ residuals, self.inputs.scaled.shape[1]
        yield "slope", _one(slopes, self.in_slopes, 0.4)
        yield "slopes", _all(slopes[:width], *self.slope_axes, np.r_[0.25, 0.7] / np.sqrt(width))
        if self.products.shape[1]:
            yield "product", _one(self.products.T @ residuals, self.in_products, 0.4)
        if self.basis is not None:
            yield "surface", _all(self.basis.T @ residuals, *self.surface_axes, SIZES)
        bins, sums = self.bins, self.bins.matrix @ residuals
        yield "step", _one(bins.over_runs(sums), self.in_runs, 0.8)
        if bins.levels.start < len(sums):
            by_level = sums[bins.levels], self.in_bins[bins.levels]
            yield "level", _one(*by_level, 1.0)
            # Every level of one category is a little off.
            firsts = bins.starts[len(bins.edges) :] - bins.levels.start
            yield "levels", _mean_of(np.add.reduceat(normal_prior(*by_level, 0.35)[0], firsts))
        if len(self.smooth.columns):
            score = self.smooth_axes @ sums[self.smooth.bins]
            factors = [normal_prior(score, self.in_smooth, s)[0].sum(axis=1) for s in CURVE_SIZES]
            yield "smooth", _mean_of(np.vstack(factors))
        if self.corners is not None and self.in_corners is not None:
            yield "corner", _one(self.corners.sums(residuals), self.in_corners, CORNER_SIZE)
        if self.in_tokens is not None:
            yield "token", self._tokens(self.inputs.tokens.T @ residuals, self.in_tokens)

    def _tokens(self, score: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Either one token has an effect, or a share of the tokens of one column have."""
        firsts = np.cumsum([0, *self.inputs.token_counts[:-1]])
        some = [np.add.reduceat(some_of(score, information, *p)[0], firsts) for p in TOKEN_PRIORS]
        return _mean_of([_one(score, information, 1.0), _mean_of(np.vstack(some))])


def _products(scaled: np.ndarray) -> np.ndarray:
    """The (rows, pairs) products of standardised columns, with 1 taken from each square."""
    width = scaled.shape[1] if scaled.shape[1] <= _MAX_PRODUCT_COLUMNS else 0
    first, second = np.triu_indices(width)
    products = scaled[:, first]
    products *= scaled[:, second]
    products[:, first == second] -= 1
    return products


def _axes(basis: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (k, 1) eigenvalues and (k, k) eigenvectors of a (rows, k) basis's information matrix."""
    strengths, axes = np.linalg.eigh(((basis * variances).T @ basis).astype(float))
    return strengths[:, None], axes


def _one(score: np.ndarray, information: np.ndarray, size: float) -> np.ndarray:
    """The (draws,) log Bayes factors that one candidate has an effect, from (k, draws) scores."""
    return _mean_of(normal_prior(score, information, size)[0])


def _all(score: np.ndarray, strengths: np.ndarray, axes: np.ndarray, sizes: Any) -> np.ndarray:
    """The (draws,) log Bayes factors that all candidates have effects, from (k, draws) scores.

    Along the eigenvectors of ``_axes`` the factors multiply. The result is averaged over ``sizes``.
    """
    return _mean_of([normal_prior(axes.T @ score, strengths, s)[0].sum(axis=0) for s in sizes])


def _mean_of(log_factors: Any) -> np.ndarray:
    """``log(mean(exp(log_factors)))`` over the first axis, without overflow or underflow."""
    top = np.max(log_factors, axis=0)
    return top + np.log(np.exp(np.maximum(log_factors - top, -60)).mean(axis=0))

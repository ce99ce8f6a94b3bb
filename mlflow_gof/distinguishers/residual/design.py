"""The learner's view of a row: its features, narrowed if there are many, and the model's logits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from ...features.encoding import MAX_NARROW_COLUMNS, Features
from ...stats.relevance import correlations, largest
from ..scaling import Scaler, one_hot

# Cost caps on the learner's columns. Wide input keeps these many principal components,
# and these many columns as they are.
_COMPONENTS = 80
_SCREENED_COLUMNS = 16
# With more classes than this, only the largest logit is a column.
_MAX_LOGIT_COLUMNS = 30
# The most indicators that one category gets among the linear columns.
_MAX_FLAGS = 12


@dataclass(frozen=True)
class Inputs:
    """Some rows as the learner sees them. The last columns of ``numbers`` come from the logits."""

    numbers: np.ndarray  # (rows, columns), with NaN for missing values
    scaled: np.ndarray  # the same, standardised and finite
    categories: np.ndarray  # (rows, categories) codes
    category_sizes: np.ndarray  # (categories,)
    logits: np.ndarray  # (rows, width)
    tokens: Any  # (rows, tokens), sparse, or None
    token_counts: list[int]
    disagreements: Any = None  # (references, rows, width), from `link.disagreements`, or None

    def take(self, rows: np.ndarray) -> Inputs:
        per_row = ("numbers", "scaled", "categories", "logits")
        tokens = None if self.tokens is None else self.tokens[rows]
        disagreements = None if self.disagreements is None else self.disagreements[:, rows]
        taken = {name: getattr(self, name)[rows] for name in per_row}
        return replace(self, tokens=tokens, disagreements=disagreements, **taken)

    @property
    def n_logit_columns(self) -> int:
        """The number of columns, at the end of ``numbers``, that hold logits."""
        return self.logits.shape[1] if self.logits.shape[1] <= _MAX_LOGIT_COLUMNS else 1

    def linear(self) -> np.ndarray:
        """Return the scaled numbers, flags for each category's commonest levels, and a 1."""
        sizes = np.minimum(self.category_sizes, _MAX_FLAGS)
        flags = one_hot(np.minimum(self.categories, sizes - 1), sizes).toarray()
        return np.hstack([self.scaled, flags, np.ones((len(flags), 1), dtype=np.float32)])


@dataclass(frozen=True)
class Narrowing:
    """A map from wide input to its principal components and the columns closest to the misfit.

    It is meant for images and embeddings. The components come from a randomised SVD (Halko,
    Martinsson and Tropp, 2011) of the columns divided by their ranges. The columns that are kept
    are those most correlated with the residuals.
    """

    low: np.ndarray
    high: np.ndarray
    components: np.ndarray
    screened: np.ndarray

    @classmethod
    def fit(cls, numbers: Any, residuals: np.ndarray, rng: np.random.Generator) -> Narrowing:
        """Find the components, and choose the columns to keep.

        ``numbers`` is (rows, columns), dense or sparse, and ``residuals`` is (rows, width).
        """
        sample = numbers[:: max(1, numbers.shape[0] // 4000)]
        if sparse.issparse(numbers):
            high = abs(numbers).max(axis=0).toarray().ravel()
            low, centred, finite = -high, sample, numbers
            squares = np.asarray(numbers.power(2).mean(axis=0)).ravel()
        else:
            scaler = Scaler.fit(sample)
            low = np.fmax(scaler.low, np.fmin.reduce(sample))
            high = np.fmin(scaler.high, np.fmax.reduce(sample))
            centred = scaler(sample) * scaler.scale
            finite, squares = _finite(numbers, low, high), scaler.scale.astype(float) ** 2
        # Scaling by range, not by deviation, keeps an image's blank margins from dominating.
        weights = (1.0 / np.where(high > low, high - low, np.inf)).astype(np.float32)
        weighted = centred.multiply(weights) if sparse.issparse(centred) else centred * weights
        seed = int(rng.integers(2**31))
        basis = randomized_svd(weighted, _COMPONENTS, n_iter=2, random_state=seed)[2]
        screened = largest(correlations(finite, residuals, np.sqrt(squares)), _SCREENED_COLUMNS)
        return cls(low, high, (basis * weights).T.astype(np.float32), screened)

    def __call__(self, numbers: Any) -> np.ndarray:
        kept = numbers[:, self.screened]
        if sparse.issparse(numbers):
            return np.hstack([numbers @ self.components, kept.toarray()])
        return np.hstack([_finite(numbers, self.low, self.high) @ self.components, kept])


@dataclass(frozen=True)
class Design:
    """A fitted map from features and the model's logits to the learner's ``Inputs``."""

    narrowing: Narrowing | None
    scaler: Scaler

    @classmethod
    def fit(
        cls, features: Features, logits: np.ndarray, residuals: np.ndarray, rng: np.random.Generator
    ) -> tuple[Design, Inputs]:
        """Fit the design, and return it with these rows' inputs.

        ``logits`` and ``residuals`` are (rows, width). The residuals choose which columns of wide
        input are kept.
        """
        is_wide = features.numbers.shape[1] > MAX_NARROW_COLUMNS
        narrowing = Narrowing.fit(features.numbers, residuals, rng) if is_wide else None
        numbers = _numbers(narrowing, features, logits)
        design = cls(narrowing, Scaler.fit(numbers))
        return design, design._inputs(numbers, features, logits)

    def __call__(self, features: Features, logits: np.ndarray) -> Inputs:
        return self._inputs(_numbers(self.narrowing, features, logits), features, logits)

    def _inputs(self, numbers: np.ndarray, features: Features, logits: np.ndarray) -> Inputs:
        return Inputs(
            numbers,
            self.scaler(numbers),
            features.categories,
            features.category_sizes,
            logits,
            features.tokens,
            features.token_counts,
        )


def _numbers(narrowing: Narrowing | None, features: Features, logits: np.ndarray) -> np.ndarray:
    """Return the numeric features, narrowed if need be, followed by the logits or their largest."""
    numbers = features.numbers if narrowing is None else narrowing(features.numbers)
    few_classes = logits.shape[1] <= _MAX_LOGIT_COLUMNS
    return np.hstack([numbers, logits if few_classes else logits.max(axis=1, keepdims=True)])


def _finite(numbers: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Clip the numbers to the range, and put missing values at its lower end."""
    clipped = np.fmax(numbers, low)
    return np.fmin(clipped, high, out=clipped)

"""The exact test's statistic: the total Bayes factor of simple departures from the model.

Each family of effects in ``distinguishers.residual.families``, such as "a step in one column", has
a Bayes factor against the model. The statistic is the log of the sum over families of prior weight
times Bayes factor. It is this project's own, and is computed for many vectors of labels at once.

Nothing that is prepared here looks at a label, so real and redrawn labels are exchangeable. The
approximate Bayes factors and the priors therefore affect only the power of the test, never its
level.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import log
from typing import Any

import numpy as np
from scipy import sparse, special

from ...distinguishers.residual import link
from ...distinguishers.residual.design import Design
from ...distinguishers.residual.families import FAMILIES, Families
from ...distinguishers.residual.families.of_features import MAX_SCANNED_PRODUCT_COLUMNS
from ...distinguishers.residual.families.protocol import Draws, Null, NullEvent
from ...distinguishers.residual.families.regressors import Regressors
from ...distinguishers.residual.smoothing import smoothed_model_of, with_smoothed
from ...distinguishers.scaling import Scaler
from ...holdout.holdout import Holdout
from ...stats.sampling import subsample

# Cost caps, on the rows, the multiplications for one draw, the classes that are tried against the
# features, and the width of a wide table.
_MAX_ROWS = 100_000
_MAX_CELLS = 25_000_000
_MAX_CLASSES = 10
_WIDEST = 300


class Scan:
    """All that the statistic needs from the features and probabilities of a sample of rows.

    ``work`` estimates the multiplications for one draw, and ``size`` the length of its arrays.
    """

    def __init__(self, holdout: Holdout, rng: np.random.Generator) -> None:
        n_classes, n_columns = len(holdout.classes), holdout.features.n_columns + 1
        is_dense = not sparse.issparse(holdout.features.numbers)
        # Multiplications per row and draw: slopes and bins, then products, for each class tried.
        per_row = 3 * (n_columns if is_dense else min(n_columns, _WIDEST))
        per_row += n_columns**2 // 2 if n_columns <= MAX_SCANNED_PRODUCT_COLUMNS else 0
        per_row = per_row * (1 if n_classes == 2 else min(n_classes, _MAX_CLASSES)) + 10 * n_classes
        limit = int(np.clip(_MAX_CELLS // per_row, 1000, _MAX_ROWS))
        rows = holdout.take(subsample(np.arange(holdout.n_rows), limit, rng))
        # Classes in an order that their names cannot change, and that depends on no label.
        rows = rows.with_classes_in(np.argsort(-rows.distribution().sum(axis=0), kind="stable"))
        rows = with_smoothed(rows, smoothed_model_of(rows, int(rng.integers(2**31))))
        self.labels, self.proba = rows.labels, rows.distribution()

        logits = link.to_logits(self.proba)
        inputs = Design.fit(rows.features, logits, np.zeros((rows.n_rows, 1)), rng)[1]
        disagreements = link.disagreements(rows.reference_logs(), self.proba)
        inputs, unnarrowed = replace(inputs, disagreements=disagreements), None
        if is_dense and n_columns > _WIDEST:  # narrowing could lose the one column that matters
            unnarrowed = Scaler.fit(rows.features.numbers)(rows.features.numbers)
        self.regressors = regressors = Regressors(inputs, rng, unnarrowed)
        events: list[Any] = [1] if n_classes == 2 else list(range(min(n_classes, _MAX_CLASSES)))
        if n_classes > 2:
            events.append(self.proba.argmax(axis=1))  # the model's first choice
        self.null = Null(self.proba, [NullEvent(self.proba, label) for label in events])
        self.scanners = {
            name: scanner
            for name, family in Families(logits, regressors).by_name.items()
            if (scanner := family.scanner(self.null))
        }

        n_tokens = 0 if inputs.tokens is None else inputs.tokens.shape[1]
        n_corners = 4 * len(regressors.corners.first) if "corner" in self.scanners else 0
        per_event = 100 * (n_tokens + n_columns * 20) + n_corners * (rows.n_rows // 24 + 50)
        per_event += 0 if regressors.basis is None else regressors.basis.size // 3
        self.work = rows.n_rows * per_row + len(events) * per_event
        self.size = max(rows.n_rows, n_tokens, len(regressors.bins.begin), n_classes, n_corners)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``count`` labels for each row from the model, as (rows, draws)."""
        uniforms = rng.random((len(self.proba), count))
        if self.proba.shape[1] == 2:
            return (uniforms < self.proba[:, 1:]).view(np.uint8)
        ends, row = np.cumsum(self.proba, axis=1), np.arange(len(self.proba))[:, None]
        positions = np.searchsorted((ends / ends[:, -1:] + row).ravel(), uniforms + row, "right")
        return np.minimum(positions - row * self.proba.shape[1], self.proba.shape[1] - 1)

    def statistics(self, labels: np.ndarray) -> np.ndarray:
        """Return the (draws,) statistics of (rows, draws) ``labels``."""
        terms = [factors + log(FAMILIES[name].in_scan) for name, factors in self.evidence(labels)]
        return special.logsumexp(terms, axis=0)

    def evidence(self, labels: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each family's name and its (draws,) log Bayes factors."""
        draws = Draws(self.null, labels)
        for name, scanner in self.scanners.items():
            yield name, scanner(draws)

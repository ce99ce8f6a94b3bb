"""Signs that a holdout is not what the test assumes. Each function yields warnings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.frames import as_frame
from ..data.labels import locate
from ..errors import examples
from ..features.encoding import Features
from ..stats.sampling import blocks
from .holdout import Holdout


def about_dropped_rows(count: int) -> Iterator[str]:
    if count:
        yield f"{count:,} rows with a missing or unknown label, or no prediction, were left out."


def about_lacking_classes(own: list[Any], classes: list[Any]) -> Iterator[str]:
    lacking = [label for label, k in zip(classes, locate(classes, own), strict=True) if k < 0]
    if lacking:
        yield f"The model lacks the classes {examples(lacking)}, so it gives them probability 0."


def about_duplicates(holdout: Holdout) -> Iterator[str]:
    """Discrete features repeat by chance. Copies repeat continuous values, or never disagree."""
    features, labels = holdout.features, holdout.labels
    if features.n_columns == 0 or holdout.groups is not None:
        return
    codes, distinct = pd.factorize(_row_hashes(features))
    first = np.empty(len(distinct), dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    repeats = np.flatnonzero(first[codes] != np.arange(len(codes)))
    if len(repeats) < max(5, len(codes) // 200):
        return
    disagreeing = np.count_nonzero(labels[repeats] != labels[first[codes[repeats]]])
    proba = holdout.as_sampled().distribution()
    expected = float((1 - (proba[repeats] ** 2).sum(axis=1)).sum())
    if (expected > 8 and disagreeing < expected / 10) or _is_continuous(
        features.take(first[:2000])
    ):
        yield (
            f"{len(repeats):,} of {len(codes):,} rows look like duplicates of other rows. The test "
            "assumes independent rows, and copies can make a correct model fail. Remove them, or "
            "name the column that ties them together with groups."
        )


def _is_continuous(distinct_rows: Features) -> bool:
    numbers = distinct_rows.numbers
    if sparse.issparse(numbers) or len(numbers) < 30:
        return False
    n_values = (np.diff(np.sort(numbers, axis=0), axis=0) > 0).sum(axis=0) + 1
    return int((n_values > 0.9 * len(numbers)).sum()) >= 2


def _row_hashes(features: Features) -> np.ndarray:
    numbers = features.numbers
    rng = np.random.default_rng(0)
    if sparse.issparse(numbers):
        return numbers @ rng.random(numbers.shape[1])
    multipliers = rng.integers(2**63, size=features.n_columns, dtype=np.uint64) | np.uint64(1)
    # A serial number differs between copies, so it is left out.
    for column in np.flatnonzero((numbers[:1000] == np.rint(numbers[:1000])).all(axis=0)):
        head = numbers[:1000, column]
        if len(np.unique(head)) == len(head) and pd.Index(numbers[:, column]).is_unique:
            multipliers[column] = 0
    if not multipliers.any():
        return np.arange(len(numbers))
    return np.concatenate(
        [
            np.hstack([numbers[block].view(np.uint32), features.categories[block]]) @ multipliers
            for block in blocks(*numbers.shape)
        ]
    )


def about_dates(features: Features) -> Iterator[str]:
    for column in features.encoder.others if features.encoder else ():
        if column.dates is not None and column.dates.is_ambiguous:
            name = as_frame(features.source).columns[column.position]
            yield (
                f"The dates in {name!r} do not show which part is the day, and were read as "
                f"{column.pattern}. Write them as 2025-01-31 to be sure."
            )

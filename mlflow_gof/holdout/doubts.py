"""Signs that a holdout is not what the test assumes. Each function yields warnings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from ..errors import GofError, examples
from ..stats.ranks import pick
from ..stats.sampling import blocks
from .features import Features
from .frames import as_frame
from .labels import covers, locate, words_in_name
from .outputs import Output
from .probabilities import Reading


def about_dropped_rows(count: int) -> Iterator[str]:
    if count:
        yield f"{count:,} rows with a missing or unknown label, or no prediction, were left out."


def about_lacking_classes(own: list[Any], classes: list[Any]) -> Iterator[str]:
    lacking = [label for label, k in zip(classes, locate(classes, own), strict=True) if k < 0]
    if lacking:
        yield f"The model lacks the classes {examples(lacking)}, so it gives them probability 0."


def about_reading(
    reading: Reading,
    output: Output,
    proba: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray | None,
) -> Iterator[str]:
    """``labels`` is negative for a class that the model lacks."""
    rows: Any = slice(None) if labels.min(initial=0) >= 0 else np.flatnonzero(labels >= 0)
    if weights is not None and len(labels[rows]):
        # Each row in proportion to its weight, and at most once, which keeps them independent.
        own, rows = weights[rows], np.arange(len(labels))[rows]
        rows = rows[np.random.default_rng(0).random(len(own)) * np.quantile(own, 0.99) < own]
    yield from output.doubts
    yield from about_class_order(reading, proba[rows], labels[rows])
    yield from _about_lone_column(reading, output, proba[rows], labels[rows])


def _about_lone_column(
    reading: Reading, output: Output, proba: np.ndarray, labels: np.ndarray
) -> Iterator[str]:
    if reading.positive is None:
        return
    name, chances = (output.names or [None])[0], proba[:, reading.positive]
    if reading.kind == "percentages":
        yield "The predictions run past 1, so they were read as percentages."
    if reading.order == "guessed" and words_in_name(name) and not covers([0, 1], reading.classes):
        yield (
            f"The column {name!r} is named for none of the labels, so it was read as the "
            f"probability of the last, {reading.classes[reading.positive]!r}. Set pos_label."
        )
    rate = np.mean(labels == reading.positive) if len(labels) else 1.0
    if len(labels) >= 50 and 0.5 <= chances.min() < 0.6 and rate < chances.mean() - 0.15:
        yield (
            "No score is under 0.5. If each is that of the row's predicted label, this result is "
            "wrong: keep that label beside it, in a column called prediction_label."
        )


def about_class_order(reading: Reading, proba: np.ndarray, labels: np.ndarray) -> Iterator[str]:
    """Unnamed columns that fit the labels far better in another order were probably misread."""
    n_classes = len(reading.classes)
    if reading.order == "named" or len(labels) == 0:
        return
    is_guess = reading.order == "guessed"
    may_start_at_one = is_guess and n_classes > 2 and reading.classes[0] == 0 < labels.min()
    if may_start_at_one:
        yield (
            f"No label is 0, and the columns were read as the classes 0 to {n_classes - 1}. If "
            "they start at 1, pass label_list (classes= in gof_test)."
        )
    if n_classes > 1000 or reading.is_partial:
        return
    sample = slice(None, None, max(1, proba.size // 2_000_000))
    proba, labels = proba[sample], labels[sample]
    mass = np.zeros((n_classes, n_classes))
    np.add.at(mass, labels, proba)
    better = optimize.linear_sum_assignment(mass, maximize=True)[1]
    gain = pick(proba, better[labels]) - pick(proba, labels)
    if gain.mean() < 0.05 + 4 * gain.std() / np.sqrt(len(gain)):
        return
    lone = (
        ""
        if reading.positive is None
        else f" (the column as {reading.classes[reading.positive]!r})"
    )
    message = (
        f"The probabilities were read as the classes {examples(reading.classes)}{lone}, "
        "but they fit the labels far better in another order. Name the class of a lone column "
        "with pos_label, or the order of several with label_list (classes= in gof_test)."
    )
    # Numbers have a conventional order. For words, the alphabet was only a guess.
    if may_start_at_one or (is_guess and any(isinstance(c, str) for c in reading.classes)):
        raise GofError(message)
    yield message


def about_duplicates(features: Features, proba: np.ndarray, labels: np.ndarray) -> Iterator[str]:
    """Discrete features repeat by chance. Copies repeat continuous values, or never disagree."""
    if features.n_columns == 0:
        return
    codes, distinct = pd.factorize(_row_hashes(features))
    first = np.empty(len(distinct), dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    repeats = np.flatnonzero(first[codes] != np.arange(len(codes)))
    if len(repeats) < max(5, len(codes) // 200):
        return
    disagreeing = np.count_nonzero(labels[repeats] != labels[first[codes[repeats]]])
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

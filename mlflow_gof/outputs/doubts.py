"""Signs in the labels that an output was misread. Each function yields warnings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

from ..data.labels import covers
from ..errors import GofError, examples
from ..stats.ranks import pick
from .classes import words_in_name
from .forms import Output
from .reading import Reading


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

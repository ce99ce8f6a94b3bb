"""Words, and levels of large categories, on which the model may be wrong. None is yet confirmed.

Each token gets a shrunken score statistic, over the rows that have it::

    z = sum(y - p) / sqrt(sum(p (1 - p)) + 2)

The search is this project's own. Its constants affect what is proposed, never the level of the
test that confirms it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import log
from typing import Any

import numpy as np

from ...data.frames import as_frame
from ...distinguishers.residual import link
from ...holdout.holdout import Holdout
from ...holdout.identifiers import identifiers
from ...stats.formatting import shortened
from .search import MIN_ROWS

# A word must be in this many rows, or groups, since a rarer one could identify a person.
_COMMON_WORD = 50
# These keep the findings of one column few and short enough to read.
_MAX_WORDS = 3
_LEVELS_NAMED = 5
# This is a prior precision. More of it favours common tokens over rare ones with large effects.
_SHRINKAGE = 2.0


@dataclass(frozen=True)
class Marked:
    """The rows that have a word or one of some levels, and the class that may be wrong on them.

    ``text`` states the condition, and ``rows`` is a mask over all rows.
    """

    column: Any
    text: str
    rows: np.ndarray
    label: int


def marked_rows(
    holdout: Holdout, searched: np.ndarray, logits: np.ndarray, classes: np.ndarray
) -> Iterator[Marked]:
    """Yield candidate findings about tokens, each with a mask over all rows.

    ``searched`` and ``classes`` are indices. ``logits`` are those that ``find_subgroups`` returned
    for the searched rows, so that its effects are not found again.
    """
    features = holdout.features
    if features.encoder is None or features.tokens is None:
        return
    expected = link.expected_targets(logits)
    residuals = link.to_targets(holdout.labels[searched], logits.shape[1]) - expected
    variances = expected * (1 - expected)
    if logits.shape[1] > 1:
        residuals, variances = residuals[:, classes], variances[:, classes]
    ends = np.cumsum(features.token_counts)
    for vocabulary, end in zip(features.encoder.vocabularies, ends, strict=True):
        flags = features.tokens[:, end - len(vocabulary.tokens) : end].tocsc()
        name = as_frame(features.source).columns[vocabulary.position]
        is_words = vocabulary.kind == "words"
        fewest = _COMMON_WORD if is_words else MIN_ROWS
        is_common = _unit_counts(flags, holdout.units.groups) >= fewest
        search = _words if is_words else _levels
        for tokens, column in search(flags[searched], is_common, residuals, variances):
            shown = ", ".join(shortened(vocabulary.tokens[k]) or "missing" for k in tokens)
            if identifiers(holdout, [name]):
                text = f"a few values of {shortened(name)}"
            elif is_words:
                text = f"{shortened(name)} has the word {shown}"
            else:
                text = f"{shortened(name)} {'is one of' if len(tokens) > 1 else '='} {shown}"
            rows = np.asarray(flags[:, tokens].sum(axis=1)).ravel() > 0
            yield Marked(name, text, rows, int(classes[column]))


def _words(
    flags: Any, is_common: np.ndarray, residuals: np.ndarray, variances: np.ndarray
) -> Iterator[tuple[list[int], int]]:
    """Pick words greedily while ``z^2 >= 2 log(candidates) + 2``, each with its class's column.

    ``flags`` is sparse (rows, tokens), and ``is_common`` is (tokens,). ``residuals`` and
    ``variances`` are (rows, classes tried).
    """
    residuals, information = residuals.copy(), flags.T @ variances + _SHRINKAGE
    for _ in range(_MAX_WORDS):
        score = flags.T @ residuals * is_common[:, None]
        gains = score**2 / information
        word, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains.max() < 2 * log(gains.size) + 2:
            return
        yield [int(word)], int(column)
        rows = flags[:, word].indices
        residuals[rows, column] -= (score / information)[word, column] * variances[rows, column]


def _levels(
    flags: Any, is_common: np.ndarray, residuals: np.ndarray, variances: np.ndarray
) -> Iterator[tuple[list[int], int]]:
    """Yield the worst levels in each direction, with their class's column.

    They are taken together, since one has too few rows to confirm. A level needs a z above 2 and
    above 70% of the worst one's. Shapes are as in ``_words``.
    """
    score, information = flags.T @ residuals, flags.T @ variances
    z = score / np.sqrt(information + _SHRINKAGE) * is_common[:, None]
    column = int((z**2).sum(axis=0).argmax())
    for signed in (z[:, column], -z[:, column]):
        worst = np.argsort(-signed)[:_LEVELS_NAMED]
        worst = worst[signed[worst] > max(0.7 * signed.max(), 2.0)]
        if len(worst):
            yield worst.tolist(), column


def _unit_counts(flags: Any, groups: np.ndarray | None) -> np.ndarray:
    """Return the (tokens,) numbers of groups, or else of rows, that have each token."""
    if groups is None:
        return np.diff(flags.indptr)
    rows, tokens = flags.nonzero()
    pairs = np.unique(groups[rows].astype(np.int64) * flags.shape[1] + tokens)
    return np.bincount(pairs % flags.shape[1], minlength=flags.shape[1])

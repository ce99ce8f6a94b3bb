"""Words, and categories with too many levels for a tree: a sparse flag for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .columns import MAX_LEVELS, Column, levels_of

# Cost caps: the tokens of one column, and the rows that words and codes are learned from.
_MAX_TOKENS = 50_000
_MAX_TEXTS = 50_000
# A column of whole numbers is also read as codes if more values than this repeat. With fewer, bins
# and trees can tell them apart.
FEWEST_CODES = 64
# Cost caps: the columns that are read as codes, and the dense columns that one text adds.
_MAX_CODED_COLUMNS = 8
WORD_BUCKETS = 64


@dataclass(frozen=True)
class Vocabulary:
    """The words or levels of the column at ``position`` that each get a flag."""

    position: int
    kind: str  # "words" or "levels"
    tokens: tuple[str, ...]

    def flags(self, series: pd.Series) -> Any:
        """Return a sparse (rows, tokens) matrix with a 1 for each token that a cell has."""
        codes, names = levels_of(series)
        if self.kind == "words":
            return _vectoriser(vocabulary=self.tokens).transform(names)[codes]
        token_of = pd.Index(self.tokens).get_indexer(names)[codes]
        starts = np.r_[0, np.cumsum(token_of >= 0)]
        entries = (np.ones(starts[-1], np.float32), token_of[token_of >= 0], starts)
        return sparse.csr_matrix(entries, shape=(len(series), len(self.tokens)))


def vocabularies(
    frame: pd.DataFrame, others: Sequence[Column], whole_numbers: Sequence[int], fewest: int
) -> list[Vocabulary]:
    """Learn the vocabularies of texts, of categories with many levels, and of numeric codes.

    ``whole_numbers`` are the positions of columns that may be codes, such as a merchant's.
    A token must occur at least ``fewest`` times.
    """
    some = frame.iloc[:: 1 + len(frame) // _MAX_TEXTS]
    repeating = {j: some.iloc[:, j].value_counts().gt(1).sum() for j in whole_numbers}
    likeliest = sorted(repeating, key=lambda j: -repeating[j])[:_MAX_CODED_COLUMNS]
    coded = [_levels(frame.iloc[:, j], j, fewest) for j in likeliest if repeating[j] > FEWEST_CODES]
    learned = [v for v in coded if len(v.tokens) > FEWEST_CODES]
    for column in others:
        series = frame.iloc[:, column.position]
        if column.kind == "text":
            learned.append(_words(series, column.position, fewest))
        if column.kind == "text" or len(column.levels) == MAX_LEVELS:
            learned.append(_levels(series, column.position, fewest))
    return [vocabulary for vocabulary in learned if vocabulary.tokens]


def word_buckets(flags: Any) -> np.ndarray:
    """Fold sparse (rows, words) flags into (rows, WORD_BUCKETS), for trees and the network.

    Word k falls in bucket ``k % WORD_BUCKETS``, which is 1 if the row has any of its words.
    """
    count = flags.shape[1]
    folding = (np.ones(count, np.float32), np.arange(count) % WORD_BUCKETS, np.arange(count + 1))
    buckets = flags @ sparse.csr_matrix(folding, shape=(count, WORD_BUCKETS))
    return np.minimum(buckets.toarray(), 1)


def _levels(series: pd.Series, position: int, fewest: int) -> Vocabulary:
    """Return the vocabulary of a column's commonest values."""
    codes, names = levels_of(series)
    return Vocabulary(position, "levels", _commonest(names, np.bincount(codes), fewest))


def _words(series: pd.Series, position: int, fewest: int) -> Vocabulary:
    """Return the vocabulary of the commonest words in a column's distinct texts."""
    texts = levels_of(series)[1]
    vectoriser = _vectoriser()
    try:
        flags = vectoriser.fit_transform(texts[:: 1 + len(texts) // _MAX_TEXTS])
    except ValueError:  # not one word
        return Vocabulary(position, "words", ())
    counts = np.asarray(flags.sum(axis=0)).ravel()
    return Vocabulary(
        position, "words", _commonest(vectoriser.get_feature_names_out(), counts, fewest)
    )


def _commonest(names: Any, counts: np.ndarray, fewest: int) -> tuple[str, ...]:
    """Return the names that occur at least ``fewest`` times, the commonest first, up to a cap."""
    order = np.argsort(-counts, kind="stable")[:_MAX_TOKENS]
    return tuple(str(names[k]) for k in order if counts[k] >= fewest)


def _vectoriser(**settings: Any) -> Any:
    from sklearn.feature_extraction.text import CountVectorizer

    return CountVectorizer(binary=True, token_pattern=r"\w+", dtype=np.float32, **settings)

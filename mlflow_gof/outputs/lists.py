"""Each row's listed classes and their probabilities, for a model that does not score them all.

A list with probabilities p_1 >= ... >= p_k states the distribution of a coarser label, the rank of
the true class: rank j has probability p_j, and "any other label" has 1 - sum(p). The list depends
on the features alone, so the test applies to that label unchanged. This reduction and the treatment
of tokens are this project's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.labels import MISSING

TOP_LABEL = "top label"
# A cost cap on the width of pooled probabilities. A higher one keeps more rare classes apart.
_MOST_POOLED = 64


@dataclass(frozen=True)
class Lists:
    """The classes that a model lists for each row, with their probabilities."""

    ranks: np.ndarray  # (rows, places): a class, or a negative number where the list has ended
    chances: np.ndarray  # (rows, places): the probabilities, or 0 where the list has ended

    @classmethod
    def of_tokens(cls, codes: np.ndarray, chances: np.ndarray, n_classes: int) -> Lists:
        """Return the lists for a language model's tokens.

        ``codes`` and ``chances``, of shape (rows, places), hold each token's class and probability.
        Spellings of one class are summed, other tokens are dropped, and the rest is rescaled to 1.
        An unlisted class is given the most that it can have had.
        """
        by_class, is_listed = cls(codes, chances)._by_class(n_classes)
        held, n_unlisted = by_class.sum(axis=1), n_classes - is_listed.sum(axis=1)
        is_entry = codes != MISSING
        unseen = np.maximum(1 - chances.sum(axis=1, where=is_entry), 0)
        unlisted = np.minimum(unseen, n_unlisted * chances.min(axis=1, where=is_entry, initial=1))
        # Where the answer is another token, the labels' ratio is known only if all are listed.
        answers = codes[np.arange(len(codes)), np.where(is_entry, chances, -1).argmax(axis=1)]
        is_listed &= ((held > 0) & ((answers >= 0) | (n_unlisted == 0)))[:, None]
        order = np.argsort(-np.where(is_listed, by_class, -1), axis=1, kind="stable")
        order = order[:, : codes.shape[1]]
        is_kept = np.take_along_axis(is_listed, order, axis=1)
        scaled = by_class / np.maximum(held + unlisted, 1e-300)[:, None]
        kept = np.take_along_axis(scaled, order, axis=1) * is_kept
        return cls(np.where(is_kept, order, MISSING), kept)

    @property
    def is_empty(self) -> np.ndarray:
        """Return a mask of shape (rows,) of the rows that list no class."""
        return self.ranks.max(axis=1) < 0

    def take(self, rows: np.ndarray) -> Lists:
        return Lists(self.ranks[rows], self.chances[rows])

    def spread(self, n_classes: int) -> np.ndarray:
        """Return probabilities of shape (rows, classes), sharing the rest among unlisted classes.

        The shares are equal, which is exact for a row that lacks one class.
        """
        proba, is_listed = self._by_class(n_classes)
        rest = np.maximum(1 - proba.sum(axis=1), 0) / np.maximum((~is_listed).sum(axis=1), 1)
        return np.where(is_listed, proba, rest[:, None])

    def pooled(self, labels: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
        """Merge the rarer classes into one, and return labels and approximate probabilities.

        The labels have shape (rows,), and the probabilities (rows, pooled classes).
        """
        if n_classes <= _MOST_POOLED:
            return labels, self.spread(n_classes)
        counts = np.bincount(labels, minlength=n_classes)
        pools = np.full(n_classes, _MOST_POOLED - 1)
        pools[np.argsort(-counts, kind="stable")[:_MOST_POOLED]] = np.arange(_MOST_POOLED)
        ranks = np.where(self.ranks < 0, MISSING, pools[self.ranks])
        proba = Lists(ranks, self.chances)._by_class(_MOST_POOLED)[0]
        shares = np.bincount(pools, counts + 1 / n_classes) / (len(labels) + 1)
        return pools[labels], proba + np.maximum(1 - proba.sum(axis=1), 0)[:, None] * shares

    def by_rank(self, labels: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Return the probabilities, labels and class names of the problem of ranks.

        The labels have shape (rows,), and the probabilities (rows, depth + 1).
        """
        ranks = np.c_[self.ranks, np.full((len(labels), depth), MISSING)][:, :depth]
        listed = np.c_[self.chances, np.zeros((len(labels), depth))][:, :depth]
        order = np.argsort(-listed, axis=1, kind="stable")
        listed, ranks = (np.take_along_axis(values, order, axis=1) for values in (listed, ranks))
        coarse = np.c_[listed, np.maximum(1 - listed.sum(axis=1), 0)]
        codes = np.c_[ranks == labels[:, None], np.ones(len(labels), bool)].argmax(axis=1)
        lower = [f"label of rank {k}" for k in range(2, depth + 1)]
        return coarse, codes, [TOP_LABEL, *lower, "any other label"]

    def _by_class(self, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each class's summed probability and whether it is listed, both (rows, classes)."""
        rows, places = np.nonzero(self.ranks >= 0)
        shape, cells = (len(self.ranks), n_classes), (rows, self.ranks[rows, places])
        proba, is_listed = np.zeros(shape), np.zeros(shape, bool)
        np.add.at(proba, cells, self.chances[rows, places])
        is_listed[cells] = True
        return proba, is_listed
